//! Runs a program's steps on an evaluator, one pack at a time.

use std::collections::BTreeMap;
use std::ops::Range;

use vulkhe::backend::{Cut, Replays, repeat};
use vulkhe::{DeviceCiphertext, Download, Evaluator};

use super::blinding::Blinding;
use super::pack::Pack;
use super::program::Program;
use super::weights::{Kept, Room, TERMS_AT_ONCE};
use crate::Result;
use crate::ir::code::{Factors, Instruction, LABEL, Step};

/// What a device needs for one client.
pub(crate) struct Keyed {
    /// By the special primes of their cut keys. The one at 0 has all the other keys.
    pub(crate) evaluators: BTreeMap<usize, Evaluator>,
    pub(crate) replays: Replays,
}

/// Gives one of a pack's ciphertexts on the device.
type Inputs<'a> = &'a dyn Fn(usize) -> vulkhe::Result<DeviceCiphertext>;

/// Steps that are done together.
struct Run {
    steps: Range<usize>,
    /// Of the keys that they switch with.
    special_primes: usize,
    kept: Kept,
    /// Roughly, for reports of progress.
    work: usize,
}

/// What depends on the program alone.
pub(crate) struct Runner {
    pub(crate) program: Program,
    releases: Vec<Vec<usize>>,
    runs: Vec<Run>,
}

fn work(Step { instruction, level }: &Step) -> usize {
    (level + 4)
        * match instruction {
            Instruction::Bootstrap(_) => 1024,
            Instruction::Transform(_, own, _) => 8 * own.0.len() + 2 * own.diagonals().count(),
            Instruction::Rotate(..) | Instruction::Rescale(_) | Instruction::Relinearize(_) => 12,
            _ => 1,
        }
}

/// The registers of one run.
struct Registers<'a> {
    evaluator: &'a Evaluator,
    values: Vec<Option<DeviceCiphertext>>,
}

impl Registers<'_> {
    fn get(&self, register: usize) -> &DeviceCiphertext {
        self.values[register].as_ref().expect("a register is released after its last reader")
    }

    fn at(&self, register: usize, level: usize) -> vulkhe::Result<DeviceCiphertext> {
        self.evaluator.mod_switch_to(self.get(register), level)
    }
}

impl Runner {
    /// Encodes as many of the weights as are worth their memory, calling `advance` after each step.
    pub(crate) fn new(
        program: &Program,
        evaluator: &Evaluator,
        mut advance: impl FnMut() -> Result<()>,
    ) -> Result<Self> {
        let (interface, code, mut runs, mut room) =
            (&program.interface, &program.body.code, Vec::new(), Room::new(program, evaluator)?);
        for steps in code.runs() {
            let (all, step) = (&code.steps[steps.clone()], &code.steps[steps.start]);
            let special_primes = interface.special_primes_for(all).unwrap_or(0);
            let kept = room.keep(interface, evaluator, step, special_primes)?;
            steps.clone().try_for_each(|_| advance())?;
            runs.push(Run { steps, special_primes, kept, work: all.iter().map(work).sum() });
        }
        Ok(Self { program: program.clone(), releases: code.releases(), runs })
    }

    /// What [`Self::start`] reports of a pack, in all.
    pub(crate) fn work(&self) -> usize {
        self.runs.iter().map(|run| run.work).sum()
    }

    /// Some of a step's plaintexts, on the device.
    fn uploaded(
        &self,
        evaluator: &Evaluator,
        run: &Run,
        which: Range<usize>,
    ) -> vulkhe::Result<Vec<vulkhe::DevicePlaintext>> {
        let step = &self.program.body.code.steps[run.steps.start];
        run.kept.plaintexts(&self.program.interface, evaluator, step, which)
    }

    fn weigh(
        &self,
        registers: &Registers<'_>,
        run: &Run,
        terms: &[(usize, Factors)],
    ) -> vulkhe::Result<DeviceCiphertext> {
        let e = registers.evaluator;
        let part = |first: usize| {
            let plaintexts = self.uploaded(e, run, first..terms.len().min(first + TERMS_AT_ONCE))?;
            e.dot(
                &terms[first..]
                    .iter()
                    .map(|&(term, _)| registers.get(term))
                    .zip(&plaintexts)
                    .collect::<Vec<_>>(),
            )
        };
        (TERMS_AT_ONCE..terms.len())
            .step_by(TERMS_AT_ONCE)
            .try_fold(part(0)?, |sum, first| e.add(&sum, &part(first)?))
    }

    /// The result of each step. `switcher` has the keys that they switch with.
    fn results(
        &self,
        registers: &Registers<'_>,
        switcher: &Evaluator,
        own: &Run,
        inputs: Inputs<'_>,
    ) -> vulkhe::Result<Vec<DeviceCiphertext>> {
        let (e, interface) = (registers.evaluator, &self.program.interface);
        let run = &self.program.body.code.steps[own.steps.clone()];
        let level = run[0].level;
        Ok(vec![match &run[0].instruction {
            Instruction::Input(input) => inputs(*input)?,
            Instruction::Combine { terms, constant } => {
                let terms: Vec<_> =
                    terms.iter().map(|&(term, weight)| (registers.get(term), weight)).collect();
                e.linear_combination(&terms, constant / LABEL, LABEL, level)?
            }
            Instruction::Weigh(terms) => self.weigh(registers, own, terms)?,
            Instruction::Offset(operand, _) => {
                e.add(&registers.at(*operand, level)?, &self.uploaded(e, own, 0..1)?[0])?
            }
            Instruction::Multiply(pairs) => {
                // One factor at the step's level brings the whole sum down to it.
                let factor = |(number, &(_, right)): (usize, &(usize, usize))| match number {
                    0 => registers.at(right, level)?.with_scale(1.0),
                    _ => registers.get(right).with_scale(1.0),
                };
                let factors = pairs.iter().enumerate().map(factor).collect::<Result<Vec<_>, _>>()?;
                e.dot(&pairs.iter().map(|&(left, _)| registers.get(left)).zip(&factors).collect::<Vec<_>>())?
            }
            Instruction::Relinearize(operand) => switcher.relinearize(&registers.at(*operand, level)?)?,
            Instruction::Rescale(operand) => switcher.lin_rs(&registers.at(*operand, level + 1)?)?,
            Instruction::Rotate(operand, lanes) if run.len() == 1 => {
                switcher.rotate(&registers.at(*operand, level)?, interface.step(*lanes))?
            }
            Instruction::Rotate(operand, _) => {
                let step = |step: &Step| {
                    if let Instruction::Rotate(_, lanes) = step.instruction {
                        interface.step(lanes)
                    } else {
                        0
                    }
                };
                let operand = registers
                    .at(*operand, run.iter().fold(level, |highest, step| highest.max(step.level)))?;
                return switcher.rotate_many(&operand, &run.iter().map(step).collect::<Vec<_>>());
            }
            Instruction::Transform(operand, transform, scale) => {
                let (operand, cut) =
                    (registers.at(*operand, level)?, Cut { level, special_primes: own.special_primes });
                own.kept.transform(interface, switcher, (transform, *scale), cut, &operand)?
            }
            Instruction::Bootstrap(_) => {
                let parameters = &interface.parameters;
                let spent = |step: &Step| {
                    registers
                        .at(step.instruction.operands()[0], parameters.lowest_level())?
                        .with_scale(parameters.scale())
                };
                let fresh =
                    e.bootstrap_real(&e.concat(&run.iter().map(spent).collect::<Result<Vec<_>, _>>()?)?)?;
                return (0..run.len()).map(|item| e.select(&fresh, item..item + 1)).collect();
            }
        }])
    }

    /// All the steps, and their results as one batch.
    fn record(
        &self,
        evaluators: &BTreeMap<usize, Evaluator>,
        inputs: Inputs<'_>,
        mut advance: impl FnMut(usize) -> Result<()>,
    ) -> Result<DeviceCiphertext> {
        let (code, evaluator) = (&self.program.body.code, &evaluators[&0]);
        let mut registers = Registers { evaluator, values: Vec::new() };
        for run in &self.runs {
            for value in self.results(&registers, &evaluators[&run.special_primes], run, inputs)? {
                registers.values.push(Some(value.with_scale(LABEL)?));
            }
            self.releases[run.steps.clone()]
                .iter()
                .flatten()
                .for_each(|&register| registers.values[register] = None);
            advance(run.work)?;
        }
        let level = self.program.interface.description.reply_level;
        let bare = code.results.iter().map(|&(register, _)| registers.at(register, level));
        Ok(evaluator.concat(&bare.collect::<Result<Vec<_>, _>>()?)?)
    }

    /// [`Self::record`], unless a GPU can replay an earlier pack's commands.
    fn record_or_replay(
        &self,
        Keyed { evaluators, replays }: &Keyed,
        pack: &Pack,
        mut advance: impl FnMut(usize) -> Result<()>,
    ) -> Result<DeviceCiphertext> {
        let (evaluator, count) = (&evaluators[&0], pack.ciphertexts.len());
        let upload = |input: usize| evaluator.upload(&pack.ciphertexts[input]);
        let bytes = pack.ciphertexts.iter().map(|input| size_of_val(input.residues()) as u64).sum();
        if !evaluator.engine().can_replay(bytes) {
            return self.record(evaluators, &upload, advance);
        }
        let (inputs, mut is_replayed) = ((0..count).map(upload).collect::<Result<_, _>>()?, true);
        let results = repeat(evaluator, replays, (inputs, LABEL), |inputs| {
            is_replayed = false;
            self.record(evaluators, &|input| Ok(inputs[input].clone()), &mut advance)
        })?;
        is_replayed.then(|| advance(self.work())).transpose().map(|_| results)
    }

    /// Gives a pack's work to the device, telling `advance` of it. On a GPU, nothing waits for that work yet.
    pub(crate) fn start(
        &self,
        keyed: &Keyed,
        blinding: Option<&Blinding>,
        pack: &Pack,
        advance: impl FnMut(usize) -> Result<()>,
    ) -> Result<Running> {
        let (code, evaluator) = (&self.program.body.code, &keyed.evaluators[&0]);
        let level = self.program.interface.description.reply_level;
        let mut results = self.record_or_replay(keyed, pack, advance)?;
        if let Some(blinding) = blinding {
            // The device works while the host makes these.
            evaluator.engine().flush().map_err(vulkhe::Error::from)?;
            let zeros = blinding.zeros(&pack.ciphertexts, code.results.len(), level)?;
            results = evaluator.add(&results, &evaluator.upload_batch(&zeros)?)?;
        }
        let are_public = !self.program.interface.description.scales.is_empty();
        let reply = Pack {
            records: pack.records,
            place: pack.place,
            notes: pack.notes.clone(),
            scales: code.results.iter().map(|&(_, scale)| scale).filter(|_| !are_public).collect(),
            ciphertexts: Vec::new(),
        };
        Ok(Running { reply, results: evaluator.start_download(&results)? })
    }
}

/// A pack's reply, whose ciphertexts are on their way.
pub(crate) struct Running {
    reply: Pack,
    results: Download,
}

impl Running {
    pub(crate) fn finish(self) -> Result<Pack> {
        Ok(Pack { ciphertexts: self.results.wait()?, ..self.reply })
    }
}
