//! Runs a program's steps on an evaluator, one pack at a time.

use rayon::prelude::*;
use vulkhe::{Ciphertext, DeviceCiphertext, Evaluator, Plaintext};

use crate::blinding::Blinding;
use crate::choose::KEPT_PLAINTEXTS;
use crate::code::{Factors, Instruction, LABEL, Step};
use crate::messages::Pack;
use crate::{Program, Result};

/// The plaintexts of a sum that are on the device at once.
const TERMS_AT_ONCE: usize = 16;

/// What depends on the program alone.
pub(crate) struct Runner {
    pub(crate) program: Program,
    releases: Vec<Vec<usize>>,
    /// Of the first steps, as many as are worth their memory.
    plaintexts: Vec<Vec<Plaintext>>,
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
    /// Encodes the weights, calling `advance` after each step.
    pub(crate) fn new(program: &Program, mut advance: impl FnMut() -> Result<()>) -> Result<Self> {
        let mut runner =
            Self { program: program.clone(), releases: program.body.code.releases(), plaintexts: Vec::new() };
        let mut bytes = 0;
        for step in &program.body.code.steps {
            let factors = step.instruction.plaintexts();
            bytes += factors.len() * 8 * (step.level + 1) * program.interface.parameters.degree();
            if bytes <= KEPT_PLAINTEXTS {
                runner.plaintexts.push(runner.encode(step, &factors)?);
            }
            advance()?;
        }
        Ok(runner)
    }

    fn encode(&self, step: &Step, factors: &[&Factors]) -> vulkhe::Result<Vec<Plaintext>> {
        let (interface, scale) = (
            &self.program.interface,
            if let Instruction::Offset(..) = step.instruction { LABEL } else { 1.0 },
        );
        let one = |factors: &&Factors| {
            Plaintext::encode_at(
                &interface.parameters,
                &interface.slots(factors.values(), |value, _| value / scale),
                scale,
                step.level,
            )
        };
        factors.par_iter().map(one).collect()
    }

    /// Some of a step's plaintexts, on the device.
    fn uploaded(
        &self,
        evaluator: &Evaluator,
        number: usize,
        which: std::ops::Range<usize>,
    ) -> vulkhe::Result<Vec<vulkhe::DevicePlaintext>> {
        let step = &self.program.body.code.steps[number];
        let kept = self.plaintexts.get(number).map(|kept| Ok(kept[which.clone()].to_vec()));
        let plaintexts = kept.unwrap_or_else(|| self.encode(step, &step.instruction.plaintexts()[which]))?;
        plaintexts.iter().map(|plaintext| evaluator.upload(plaintext)).collect()
    }

    fn weigh(
        &self,
        registers: &Registers<'_>,
        number: usize,
        terms: &[(usize, Factors)],
    ) -> vulkhe::Result<DeviceCiphertext> {
        let e = registers.evaluator;
        let part = |first: usize| {
            let plaintexts = self.uploaded(e, number, first..terms.len().min(first + TERMS_AT_ONCE))?;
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

    /// The results of the step with this number, and of those that are done together with it.
    fn step(
        &self,
        registers: &Registers<'_>,
        number: usize,
        inputs: &[Ciphertext],
    ) -> vulkhe::Result<Vec<DeviceCiphertext>> {
        let (e, interface, code) = (registers.evaluator, &self.program.interface, &self.program.body.code);
        let (run, level) = (&code.steps[number..number + code.run_length(number)], code.steps[number].level);
        Ok(vec![match &run[0].instruction {
            Instruction::Input(view) => e.upload(&inputs[*view])?,
            Instruction::Combine { terms, constant } => {
                let terms: Vec<_> =
                    terms.iter().map(|&(term, weight)| (registers.get(term), weight)).collect();
                e.linear_combination(&terms, constant / LABEL, LABEL, level)?
            }
            Instruction::Weigh(terms) => self.weigh(registers, number, terms)?,
            Instruction::Offset(operand, _) => {
                e.add(&registers.at(*operand, level)?, &self.uploaded(e, number, 0..1)?[0])?
            }
            Instruction::Multiply(pairs) => {
                let factors = pairs
                    .iter()
                    .map(|&(_, right)| registers.get(right).with_scale(1.0))
                    .collect::<Result<Vec<_>, _>>()?;
                e.dot(&pairs.iter().map(|&(left, _)| registers.get(left)).zip(&factors).collect::<Vec<_>>())?
            }
            Instruction::Relinearize(operand) => e.relinearize(&registers.at(*operand, level)?)?,
            Instruction::Rescale(operand) => e.lin_rs(&registers.at(*operand, level + 1)?)?,
            Instruction::Rotate(operand, lanes) if run.len() == 1 => {
                e.rotate(&registers.at(*operand, level)?, interface.step(*lanes))?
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
                return e.rotate_many(&operand, &run.iter().map(step).collect::<Vec<_>>());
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

    /// Runs a pack, telling `advance` of the steps done.
    pub(crate) fn run(
        &self,
        evaluator: &Evaluator,
        blinding: Option<&Blinding>,
        pack: &Pack,
        mut advance: impl FnMut(usize) -> Result<()>,
    ) -> Result<Pack> {
        let (code, mut registers) = (&self.program.body.code, Registers { evaluator, values: Vec::new() });
        while let first = registers.values.len()
            && first < code.steps.len()
        {
            for value in self.step(&registers, first, &pack.ciphertexts)? {
                registers.values.push(Some(value.with_scale(LABEL)?));
            }
            let done = first..registers.values.len();
            self.releases[done.clone()]
                .iter()
                .flatten()
                .for_each(|&register| registers.values[register] = None);
            advance(done.len())?;
        }
        let level = self.program.interface.description.reply_level;
        let zeros =
            blinding.map(|own| own.zeros(&pack.ciphertexts, code.results.len(), level)).transpose()?;
        let result = |(number, &(register, _)): (usize, &(usize, f64))| {
            let bare = registers.at(register, level)?;
            match &zeros {
                Some(zeros) => evaluator.download(&evaluator.add(&bare, &evaluator.upload(&zeros[number])?)?),
                None => evaluator.download(&bare),
            }
        };
        let are_public = !self.program.interface.description.scales.is_empty();
        Ok(Pack {
            records: pack.records,
            place: pack.place,
            notes: pack.notes.clone(),
            scales: code.results.iter().map(|&(_, scale)| scale).filter(|_| !are_public).collect(),
            ciphertexts: code.results.iter().enumerate().map(result).collect::<Result<_, _>>()?,
        })
    }
}
