//! The part of a program that a client gets.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use vulkhe::{Format, Parameters, Plaintext, Security};

use crate::analysis::inputs::{Role, count_records};
use crate::base::id::{Id, digest};
use crate::frontend::table::Rule;
use crate::ir::code::{Instruction, LABEL, Step};
use crate::ir::forest::Link;
use crate::ir::interval::Interval;
use crate::ir::keys::special_primes_for;
use crate::ir::shape;
use crate::ir::table::{DIGITS, Digit, Reading};
use crate::ir::tensor::Tensor;
use crate::runtime::description::{Description, Finish, InputCiphertext};
use crate::runtime::input::{Flaw, Input};
use crate::runtime::key_parts::Part;
use crate::runtime::notes;
use crate::runtime::task::Task;
use crate::{Error, Refusals, Result};

/// Of a program's files.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Version {
    First = 1,
    Second,
}

/// Whether they meet the Security Guidelines' bound, as compiled ones do.
pub(crate) fn is_secure(parameters: &Parameters) -> bool {
    let bits: f64 = parameters.primes().iter().map(|&prime| (prime as f64).log2()).sum();
    bits <= Security::Bits128.guideline_modulus_bits(parameters.degree()).into()
}

/// All that a client needs: parameters, shapes, ranges, the layout and the keys to make. It holds no weights but a
/// text model's embeddings, though its layout shows which values are combined. Clones are cheap.
#[derive(Clone)]
pub struct Interface {
    pub(crate) description: Arc<Description>,
    pub(crate) parameters: Parameters,
    /// Those of a pack, which repeat along the ring's.
    pub(crate) slots: usize,
    /// Whether it is secure, or the user has said that it need not be.
    pub(crate) is_trusted: bool,
    /// Whether it came from a file.
    pub(crate) is_foreign: bool,
    /// Its section, if that had version 1. Its keys and messages then do too, so that old releases read them.
    pub(crate) version1: Option<Arc<Vec<u8>>>,
}

impl Interface {
    /// A program is named by a hash of its interface alone, so the name says nothing more about the weights.
    pub(crate) fn compiled(mut description: Description, parameters: Parameters) -> Result<Self> {
        parameters.write_to(&mut description.parameters, Format::new())?;
        description.id = digest(&description)?;
        Ok(Self::new(description, parameters))
    }

    pub(crate) fn new(description: Description, parameters: Parameters) -> Self {
        let slots = parameters.bootstrap_report().map_or(parameters.slots(), |report| report.slots);
        Self {
            description: Arc::new(description),
            parameters,
            slots,
            is_trusted: true,
            is_foreign: false,
            version1: None,
        }
    }

    pub(crate) fn version(&self) -> Version {
        if self.version1.is_some() { Version::First } else { Version::Second }
    }

    /// Lets a client use an interface from a file though it has no security.
    #[must_use]
    pub fn allow_insecure(self) -> Self {
        Self { is_trusted: true, ..self }
    }

    /// The scheme's parameters.
    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// The absolute error that results are within.
    pub fn tolerance(&self) -> f64 {
        self.description.tolerance
    }

    pub(crate) fn named(&self, role: Role) -> impl ExactSizeIterator<Item = (&str, &[usize])> {
        self.description.inputs_of(role).iter().map(|input| (&input.name[..], &input.shape[..]))
    }

    /// The name of each input that a request has, and the shape of a record.
    pub fn inputs(&self) -> impl ExactSizeIterator<Item = (&str, &[usize])> {
        self.named(Role::Sent)
    }

    /// The name and shape of each input that is [encrypted once](crate::ProgramBuilder::stored).
    pub fn stored_inputs(&self) -> impl ExactSizeIterator<Item = (&str, &[usize])> {
        self.named(Role::Stored)
    }

    /// The name and shape of each input that is [the server's own](crate::ProgramBuilder::clear).
    pub fn clear_inputs(&self) -> impl ExactSizeIterator<Item = (&str, &[usize])> {
        self.named(Role::Clear)
    }

    /// The records whose results one secret key may decrypt, if those [may be shared](crate::ProgramBuilder::shareable).
    pub fn shareable(&self) -> Option<u64> {
        self.description.flooding.map(|own| own.decryptions)
    }

    /// Checks one value for each input that is stored, or clear.
    pub(crate) fn check_values(&self, role: Role, values: &[&Tensor]) -> Result<()> {
        let inputs = self.description.inputs_of(role);
        if inputs.len() != values.len() {
            let name = if role == Role::Stored {
                "the number of stored inputs"
            } else {
                "the number of clear inputs"
            };
            let remedy = match inputs {
                [] => "the program has none; declare them when you compile it".into(),
                _ => format!("give a value for each of {}", self.names(role)),
            };
            return Err(Error::argument(name, values.len(), remedy));
        }
        inputs.iter().zip(values).try_for_each(|(input, value)| input.check_value(value))
    }

    pub(crate) fn names(&self, role: Role) -> String {
        self.named(role).map(|(name, _)| format!("`{name}`")).collect::<Vec<_>>().join(", ")
    }

    /// The refusal of a call that is for `wanted`, which this is not.
    pub(crate) fn not_for(&self, wanted: &'static str) -> Error {
        Error::OtherTask { found: self.description.task.name(), wanted }
    }

    /// The names of the values of the input with this number, if it was given any.
    pub fn columns(&self, input: usize) -> &[String] {
        self.description.inputs.get(input).map_or(&[], |input| &input.columns)
    }

    /// The categories of a table's column with this number, if it holds text.
    pub fn categories(&self, column: usize) -> &[String] {
        self.rule(column).map_or(&[], |rule| &rule.categories)
    }

    /// What stands for a text in a record, in the table's column with this number: its place among the categories, or −1.
    pub fn code_of(&self, column: usize, text: &str) -> f64 {
        self.categories(column).iter().position(|own| own == text).map_or(-1.0, |place| place as f64)
    }

    /// Whether a table's column takes this value, which is NaN for a missing one.
    pub fn accepts(&self, column: usize, value: f64) -> bool {
        self.rule(column).is_some_and(|rule| rule.accepts(value, self.description.inputs[0].ranges[column]))
    }

    /// If its input is a table's record, the numbers of the columns that it reads or checks, in order.
    pub fn columns_read(&self) -> Option<Vec<usize>> {
        let (table, description) = (self.description.table()?, &self.description);
        let checked = (0..table.rules.len()).filter(|&own| {
            description.task != Task::Records
                || !table.rules[own].allows_missing
                || !table.rules[own].only.is_empty()
                || table.ranges[own] != Interval::ALL
        });
        let digits =
            description.ciphertexts.iter().filter(|own| own.input == DIGITS).flat_map(|own| &own.cells);
        let readings =
            description.views.iter().flat_map(|view| &view.readings).map(|(reading, _)| reading.column());
        let all: BTreeSet<usize> = digits
            .map(|&(_, index)| Digit::from_index(index).column)
            .chain(readings)
            .chain(checked)
            .collect();
        Some(all.into_iter().collect())
    }

    /// See `Column::float_bits`. This serves the workspace, and may change in any release.
    #[doc(hidden)]
    pub fn float_bits(&self, column: usize) -> u8 {
        self.rule(column).map_or(0, |rule| rule.float_bits)
    }

    /// Each vector that a client takes from a table's record. This serves the workspace, and may change in any release.
    #[doc(hidden)]
    pub fn readings(&self) -> Vec<Vec<Reading>> {
        self.description.views.iter().map(|view| view.readings.iter().map(|own| own.0).collect()).collect()
    }

    fn rule(&self, column: usize) -> Option<&Rule> {
        self.description.table()?.rules.get(column)
    }

    /// The shape of each output for one record.
    pub fn outputs(&self) -> impl ExactSizeIterator<Item = &[usize]> {
        self.description.outputs.iter().map(|output| match output.finish {
            Finish::Link(Link::TwoClasses, _) => &[2],
            _ => &output.shape[..],
        })
    }

    /// The records that share ciphertexts. A request for fewer takes as long.
    pub fn records_per_pack(&self) -> usize {
        match &self.description.task {
            Task::Totals(own) => own.most_records as usize,
            _ => self.slots / self.description.lanes,
        }
    }

    /// The length of the notes of a pack that has any.
    pub(crate) fn notes_bytes(&self, records: usize) -> usize {
        if let Task::Totals(_) = self.description.task {
            size_of::<Id>()
        } else {
            notes::sealed_length(records)
        }
    }

    /// The most that a client's evaluation keys take in memory. Their file takes at most half.
    pub fn key_bytes(&self) -> u64 {
        let (description, parameters) = (&self.description, &self.parameters);
        if self.version() > Version::First {
            return self.key_parts().into_iter().map(|part| part.bytes(parameters)).sum();
        }
        let special_primes = parameters.hybrid().map_or(1, |(special, _)| special);
        let whole = Part::Cut { step: 0, level: parameters.top_level(), special_primes }.bytes(parameters);
        let count = description.keys.len() + usize::from(description.multiplies && !description.bootstraps);
        count as u64 * whole + u64::from(description.bootstraps) * Part::Bootstrap.bytes(parameters)
    }

    /// In the order of their file. Version 1 has none of these.
    pub(crate) fn key_parts(&self) -> Vec<Part> {
        let level = match (&self.description.task, self.blinding_level()) {
            (Task::Totals(_), _) | (_, None) => return Vec::new(),
            (Task::Search(own), _) => return own.key_parts(&self.parameters),
            (Task::Records, Some(level)) => level,
        };
        let cut = self.description.keys.iter().map(|key| Part::Cut {
            step: self.step(key.step),
            level: key.level,
            special_primes: key.special_primes,
        });
        let bootstrap = self.description.bootstraps.then_some(Part::Bootstrap);
        [Part::Public { level }].into_iter().chain(bootstrap).chain(cut).collect()
    }

    /// The name of its whole set of keys. With version 1, that is the program's.
    pub(crate) fn keys_name(&self) -> Result<Id> {
        match self.version() {
            Version::First => Ok(self.description.id),
            Version::Second => digest(&(&self.description.parameters, self.key_parts())),
        }
    }

    pub(crate) fn check_keys(&self, name: Id) -> Result<()> {
        if name == self.keys_name()? { Ok(()) } else { Err(Error::OtherProgram { object: "set of keys" }) }
    }

    /// Of the key that blinds replies, if they are blinded.
    pub(crate) fn blinding_level(&self) -> Option<usize> {
        (self.version() > Version::First)
            .then(|| self.parameters.top_level().min(self.description.reply_level + 1))
    }

    /// What a pack of a request takes in memory.
    pub(crate) fn pack_bytes(&self) -> u64 {
        let rows: u64 = self.description.ciphertexts.iter().map(|own| own.level as u64 + 1).sum();
        16 * self.parameters.degree() as u64 * rows
    }

    /// Checks records as encryption would, and counts them. The error is the first bad record's.
    pub fn check(&self, inputs: &[&Tensor]) -> Result<usize> {
        let flaws = self.flaws(inputs)?;
        self.refusals(inputs, &flaws).next().map_or(Ok(flaws.len()), |(_, reason)| Err(reason))
    }

    /// Every record that encryption would refuse.
    pub fn check_each(&self, inputs: &[&Tensor]) -> Result<Refusals> {
        Ok(self.refusals(inputs, &self.flaws(inputs)?).collect())
    }

    /// For each record.
    pub(crate) fn flaws(&self, inputs: &[&Tensor]) -> Result<Vec<Option<Flaw>>> {
        let flaw = |record: usize| {
            let mut before = 0;
            self.description.inputs.iter().zip(inputs).find_map(|(input, records)| {
                let (values, first) = (records.row(record), before);
                before += values.len();
                let index = input.first_flaw(values)?;
                Some(Flaw { value: first + index, is_finite: values[index].is_finite() })
            })
        };
        Ok((0..self.count(inputs)?).map(flaw).collect())
    }

    /// The number of the input that has the value at fault, and its index there.
    fn locate(&self, flaw: Flaw) -> Option<(usize, usize)> {
        let mut rest = flaw.value;
        self.description.inputs.iter().enumerate().find_map(|(number, input)| {
            let index = rest;
            rest = rest.saturating_sub(input.ranges.len());
            (index < input.ranges.len()).then_some((number, index))
        })
    }

    pub(crate) fn refusals(
        &self,
        inputs: &[&Tensor],
        flaws: &[Option<Flaw>],
    ) -> impl Iterator<Item = (usize, Error)> {
        flaws.iter().enumerate().filter_map(|(record, flaw)| {
            let (number, index) = self.locate((*flaw)?)?;
            let (input, value) = (&self.description.inputs[number], inputs[number].row(record)[index]);
            Some((record, input.flaw_error(record, index, value)))
        })
    }

    /// The reason that a pack's notes give.
    pub(crate) fn noted(&self, record: usize, flaw: Flaw) -> Error {
        let (number, index) = self.locate(flaw).unwrap_or_default();
        let input = &self.description.inputs[number];
        Error::NotEncrypted {
            input: input.name.clone(),
            record,
            position: shape::position(&input.shape, index),
            column: input.columns.get(index).cloned(),
            is_finite: flaw.is_finite,
        }
    }

    fn count(&self, inputs: &[&Tensor]) -> Result<usize> {
        if let Task::Search(_) = self.description.task {
            return Err(self.not_for("records"));
        }
        let names = || self.names(Role::Sent);
        if inputs.len() != self.inputs().len() {
            return Err(Error::argument(
                "the number of inputs",
                inputs.len(),
                format!("give an array for each of {}", names()),
            ));
        }
        let count = |(input, records): (&Input, &&Tensor)| count_records(&input.name, &input.shape, records);
        match self.description.inputs.iter().zip(inputs).map(count).collect::<Result<Vec<_>>>()?[..] {
            [first, ref rest @ ..] if rest.iter().all(|&count| count == first) => Ok(first),
            ref counts => Err(Error::argument(
                "the numbers of records",
                counts,
                format!("give as many of each of {}", names()),
            )),
        }
    }

    pub(crate) fn check_same(&self, id: Id, object: &'static str) -> Result<()> {
        if id == self.description.id { Ok(()) } else { Err(Error::OtherProgram { object }) }
    }

    /// The plaintext of one of the steps' inputs, from its value with each index in each record.
    pub(crate) fn encode(
        &self,
        layout: &InputCiphertext,
        value: impl Fn(u32, usize) -> f64,
    ) -> Result<Plaintext> {
        let slots = self.slots(|slots| {
            for &(lane, index) in &layout.cells {
                let own = self.lane(slots, lane as usize).iter_mut().enumerate();
                own.for_each(|(record, slot)| *slot = layout.scale / LABEL * value(index, record));
            }
        });
        Ok(Plaintext::encode_at(&self.parameters, &slots, LABEL, layout.level)?)
    }

    /// A lane's slots, one for each record.
    pub(crate) fn lane<'a>(&self, slots: &'a mut [f64], lane: usize) -> &'a mut [f64] {
        let records = self.records_per_pack();
        &mut slots[lane * records..][..records]
    }

    /// The slots of a ciphertext, from those of a pack as `fill` leaves them.
    pub(crate) fn slots(&self, fill: impl FnOnce(&mut [f64])) -> Vec<f64> {
        let mut slots = vec![0.0; self.slots];
        fill(&mut slots);
        if self.slots < self.parameters.slots() {
            slots.repeat(self.parameters.slots() / self.slots)
        } else {
            slots
        }
    }

    /// Those of the keys for steps that are done together, or 0 if they need no keys. `None` if one is missing.
    pub(crate) fn special_primes_for(&self, run: &[Step]) -> Option<usize> {
        let keys = &self.description.keys;
        if let Step { instruction: own @ (Instruction::Rescale(_) | Instruction::Relinearize(_)), level } =
            &run[0]
        {
            // Not every rescale relinearizes, and the evaluator refuses one that lacks its key.
            return special_primes_for(
                keys,
                &[0],
                level + usize::from(matches!(own, Instruction::Rescale(_))),
            )
            .or(Some(0));
        }
        let steps: Vec<usize> = run.iter().flat_map(|step| step.instruction.rotations()).collect();
        let level = run.iter().fold(0, |highest, step| step.level.max(highest));
        if steps.is_empty() { Some(0) } else { special_primes_for(keys, &steps, level) }
    }

    /// A rotation by lanes, in slots.
    pub(crate) fn step(&self, lanes: usize) -> isize {
        (lanes * self.records_per_pack()) as isize
    }
}

impl fmt::Debug for Interface {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Interface")
            .field("inputs", &self.inputs().collect::<Vec<_>>())
            .field("outputs", &self.outputs().collect::<Vec<_>>())
            .field("tolerance", &self.tolerance())
            .field("degree", &self.parameters.degree())
            .finish_non_exhaustive()
    }
}
