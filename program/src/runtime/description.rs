//! What an interface says.

use serde::{Deserialize, Serialize};

use super::input::Input;
use super::task::Task;
use super::view::View;
use crate::analysis::inputs::Role;
use crate::base::allowance::charged;
use crate::base::id::Id;
use crate::ir::contract::Watch;
use crate::ir::flooding::Flooding;
use crate::ir::forest::Link;
use crate::ir::interval::Interval;
use crate::ir::keys::Key;
use crate::ir::placement::Block;

/// A ciphertext that the steps read. With a table, it is of a view or of `DIGITS`, and not of an input.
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
    /// If results may be shared.
    pub(crate) flooding: Option<Flooding>,
    pub(crate) task: Task,
}

impl Description {
    /// The one input, if it is a table's record.
    pub(crate) fn table(&self) -> Option<&Input> {
        self.inputs.first().filter(|input| !input.rules.is_empty())
    }

    pub(crate) fn inputs_of(&self, role: Role) -> &[Input] {
        let [start, end] = [false, true]
            .map(|is_end| self.inputs.partition_point(|own| own.role < role || is_end && own.role == role));
        &self.inputs[start..end]
    }

    /// An encryption of zero comes with the request.
    pub(crate) fn role_of(&self, ciphertext: &InputCiphertext) -> Role {
        let input = self.inputs.get(ciphertext.input).filter(|_| !ciphertext.cells.is_empty());
        input.map_or(Role::Sent, |own| own.role)
    }

    pub(crate) fn ciphertexts_of(&self, role: Role) -> impl Iterator<Item = &InputCiphertext> + Clone {
        self.ciphertexts.iter().filter(move |own| self.role_of(own) == role)
    }

    /// The ciphertexts of a reply's pack.
    pub(crate) fn results(&self) -> usize {
        self.outputs.iter().map(|output| output.blocks).sum::<usize>() + self.witnesses.len()
    }
}
