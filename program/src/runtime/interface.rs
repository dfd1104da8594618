//! The part of a program that a client gets.

use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use vulkhe::{Format, Parameters, Security};

use crate::analysis::inputs::{Source, count_records};
use crate::base::allowance::charged;
use crate::base::id::{Id, digest};
use crate::frontend::table::Rule;
use crate::ir::code::{Instruction, Step};
use crate::ir::contract::Watch;
use crate::ir::forest::Link;
use crate::ir::interval::Interval;
use crate::ir::keys::{Key, special_primes_for};
use crate::ir::placement::Block;
use crate::ir::shape;
use crate::ir::table::{DIGITS, Digit, Reading};
use crate::ir::tensor::Tensor;
use crate::runtime::key_parts::Part;
use crate::runtime::view::View;
use crate::{Error, Refusals, Result};

/// Of a program's files.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Version {
    First = 1,
    Second,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Input {
    pub(crate) name: String,
    #[serde(deserialize_with = "charged")]
    pub(crate) shape: Vec<usize>,
    /// A name for each value, or none.
    #[serde(deserialize_with = "charged")]
    pub(crate) columns: Vec<String>,
    /// For each value.
    #[serde(deserialize_with = "charged")]
    pub(crate) ranges: Vec<Interval>,
    /// Whether the client brings those to ±1.
    pub(crate) normalized: bool,
    pub(crate) is_whole: bool,
    /// For each value if it is a table's record, and otherwise none.
    #[serde(deserialize_with = "charged")]
    pub(crate) rules: Vec<Rule>,
}

impl Input {
    /// An array's, with its values as they are.
    pub(crate) fn of(name: &str, shape: &[usize], source: &Source, ranges: Vec<Interval>) -> Self {
        let (columns, is_whole) = (source.columns.clone(), source.is_whole);
        Self { name: name.into(), shape: shape.to_vec(), columns, ranges, is_whole, ..Self::default() }
    }

    /// The first of a record's values that it does not accept.
    pub(crate) fn first_flaw(&self, values: &[f64]) -> Option<usize> {
        values.iter().zip(&self.ranges).enumerate().position(|(index, (&value, &range))| {
            match self.rules.get(index) {
                Some(rule) => !rule.accepts(value, range),
                None => !value.is_finite() || !range.contains(value) || self.is_whole && value.fract() != 0.0,
            }
        })
    }

    pub(crate) fn flaw_error(&self, record: usize, index: usize, value: f64) -> Error {
        let (input, position, column) =
            (self.name.clone(), shape::position(&self.shape, index), self.columns.get(index).cloned());
        let range @ Interval { low, high } = self.ranges[index];
        let reason = match self.is_whole {
            _ if !value.is_finite() => return Error::NotFinite { input, record, position, column, value },
            _ if !range.contains(value) => {
                return Error::InputRange { input, record, position, column, value, low, high };
            }
            true => {
                "and the program takes it for a whole number; round it, or unless it is a mask, compile with samples that are floats"
            }
            false => {
                "which is none of that column's categories; drop it, or use a model that takes unknown ones"
            }
        };
        Error::NotAllowed { input, record, position, column, value, reason }
    }
}

/// A ciphertext of a request. With a table, it is of a view or of `DIGITS`, and not of an input.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct InputCiphertext {
    pub(crate) input: usize,
    #[serde(deserialize_with = "charged")]
    pub(crate) cells: Block,
    pub(crate) level: usize,
    pub(crate) scale: f64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Output {
    #[serde(deserialize_with = "charged")]
    pub(crate) shape: Vec<usize>,
    pub(crate) range: Interval,
    /// Its ciphertexts in a reply, and each value's lane and ciphertext.
    pub(crate) blocks: usize,
    #[serde(deserialize_with = "charged")]
    pub(crate) cells: Vec<(u32, u32)>,
    pub(crate) finish: Finish,
}

/// What the client does to an output's values.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Finish {
    Nothing,
    /// They are whole numbers.
    Round,
    /// It divides them by the number first.
    Link(Link, f64),
}

impl Output {
    /// A record's results, from its decrypted values.
    pub(crate) fn finished(&self, values: &[f64]) -> Vec<f64> {
        match self.finish {
            Finish::Nothing => values.to_vec(),
            Finish::Round => values.iter().map(|value| value.round() + 0.0).collect(),
            Finish::Link(link, slope) => link.apply(values.iter().map(|value| value / slope)),
        }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Description {
    pub(crate) id: Id,
    /// As their file.
    pub(crate) parameters: Vec<u8>,
    pub(crate) lanes: usize,
    pub(crate) tolerance: f64,
    #[serde(deserialize_with = "charged")]
    pub(crate) inputs: Vec<Input>,
    #[serde(deserialize_with = "charged")]
    pub(crate) ciphertexts: Vec<InputCiphertext>,
    #[serde(deserialize_with = "charged")]
    pub(crate) outputs: Vec<Output>,
    pub(crate) witnesses: Vec<Watch>,
    /// Of a reply's ciphertexts.
    #[serde(deserialize_with = "charged")]
    pub(crate) scales: Vec<f64>,
    /// While no witness of a range is above this many thresholds, a refused record has spoiled no other.
    pub(crate) harmless: f64,
    pub(crate) reply_level: usize,
    /// Whether it takes a whole relinearization key, as only version 1 does.
    #[serde(skip)]
    pub(crate) multiplies: bool,
    pub(crate) bootstraps: bool,
    /// Sorted. Those of version 1 are whole keys, and count as having no special primes and every level.
    #[serde(deserialize_with = "charged")]
    pub(crate) keys: Vec<Key>,
    /// If the input is a table's record, the graph's first inputs.
    #[serde(deserialize_with = "charged")]
    pub(crate) views: Vec<View>,
    /// How a client makes the inputs from texts or images, if it does. Only the Python package reads it.
    #[serde(deserialize_with = "charged")]
    pub(crate) recipe: Vec<u8>,
}

impl Description {
    /// The one input, if it is a table's record.
    pub(crate) fn table(&self) -> Option<&Input> {
        self.inputs.first().filter(|input| !input.rules.is_empty())
    }

    /// The ciphertexts of a reply's pack.
    pub(crate) fn results(&self) -> usize {
        self.outputs.iter().map(|output| output.blocks).sum::<usize>() + self.witnesses.len()
    }
}

/// Whether they meet the Security Guidelines' bound, as compiled ones do.
pub(crate) fn is_secure(parameters: &Parameters) -> bool {
    let bits: f64 = parameters.primes().iter().map(|&prime| (prime as f64).log2()).sum();
    bits <= Security::Bits128.guideline_modulus_bits(parameters.degree()).into()
}

/// Why encryption refuses a record.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Flaw {
    /// The first value at fault, counted through all the inputs.
    pub(crate) value: usize,
    pub(crate) is_finite: bool,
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

    /// Each input's name, and the shape of a record.
    pub fn inputs(&self) -> impl ExactSizeIterator<Item = (&str, &[usize])> {
        self.description.inputs.iter().map(|input| (&input.name[..], &input.shape[..]))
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
            !table.rules[own].allows_missing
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
        self.slots / self.description.lanes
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
        let Some(level) = self.blinding_level() else { return Vec::new() };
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
        let names = || self.inputs().map(|(name, _)| format!("`{name}`")).collect::<Vec<_>>().join(", ");
        if inputs.len() != self.description.inputs.len() {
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
