//! The part of a program that a client gets.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use vulkhe::{Format, Parameters};

use crate::inputs::check_records;
use crate::interval::Interval;
use crate::layout::Block;
use crate::schedule::Watch;
use crate::{Error, Result, Tensor};

/// Names a program, or a client's key.
pub(crate) type Id = [u8; 16];

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Input {
    pub(crate) name: String,
    pub(crate) shape: Vec<usize>,
    /// A name for each value, or none.
    pub(crate) columns: Vec<String>,
    /// For each value.
    pub(crate) ranges: Vec<Interval>,
    /// Whether the client brings those to ±1.
    pub(crate) normalized: bool,
}

/// A ciphertext of a request.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct View {
    pub(crate) input: usize,
    pub(crate) cells: Block,
    pub(crate) level: usize,
    pub(crate) scale: f64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Output {
    pub(crate) shape: Vec<usize>,
    pub(crate) range: Interval,
    /// Its ciphertexts in a reply, and each value's lane and ciphertext.
    pub(crate) blocks: usize,
    pub(crate) cells: Vec<(u32, u32)>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Description {
    pub(crate) id: Id,
    /// As their file.
    pub(crate) parameters: Vec<u8>,
    pub(crate) lanes: usize,
    pub(crate) tolerance: f64,
    pub(crate) inputs: Vec<Input>,
    pub(crate) views: Vec<View>,
    pub(crate) outputs: Vec<Output>,
    pub(crate) witnesses: Vec<Watch>,
    pub(crate) reply_level: usize,
    pub(crate) multiplies: bool,
    pub(crate) bootstraps: bool,
    /// In lanes.
    pub(crate) rotations: Vec<usize>,
}

/// All that a client needs: parameters, shapes, ranges, the layout and the keys to make. It holds no weights, though
/// its layout shows which values are combined. Clones are cheap.
#[derive(Clone)]
pub struct Interface {
    pub(crate) description: Arc<Description>,
    pub(crate) parameters: Parameters,
    /// Whether it is secure, or the user has said that it need not be.
    pub(crate) is_trusted: bool,
}

impl Interface {
    /// Names a new program by a hash of all of it, so compiling again gives the same name.
    pub(crate) fn compiled(
        mut description: Description,
        parameters: Parameters,
        body: &impl Serialize,
    ) -> Result<Self> {
        parameters.write_to(&mut description.parameters, Format::new())?;
        description.id = crate::files::digest(&(&description, body))?;
        Ok(Self { description: Arc::new(description), parameters, is_trusted: true })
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

    /// The shape of each output for one record.
    pub fn outputs(&self) -> impl ExactSizeIterator<Item = &[usize]> {
        self.description.outputs.iter().map(|output| &output.shape[..])
    }

    /// The records that share ciphertexts. A request for fewer takes as long.
    pub fn records_per_pack(&self) -> usize {
        self.parameters.slots() / self.description.lanes
    }

    /// Checks records as encryption would, and counts them.
    pub fn check(&self, inputs: &[&Tensor]) -> Result<usize> {
        let names = || self.inputs().map(|(name, _)| format!("`{name}`")).collect::<Vec<_>>().join(", ");
        if inputs.len() != self.description.inputs.len() {
            return Err(Error::argument(
                "the number of inputs",
                inputs.len(),
                format!("give an array for each of {}", names()),
            ));
        }
        let count = |(input, records): (&Input, &&Tensor)| {
            check_records(&input.name, &input.shape, &input.columns, Some(&input.ranges), records)
        };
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

    /// The ciphertexts of a reply's pack.
    pub(crate) fn results(&self) -> usize {
        self.description.outputs.iter().map(|output| output.blocks).sum::<usize>()
            + self.description.witnesses.len()
    }

    /// The slots of a ciphertext, from a function of a lane's number and the record.
    pub(crate) fn slots<T>(
        &self,
        lanes: impl Iterator<Item = (usize, T)>,
        value: impl Fn(&T, usize) -> f64,
    ) -> Vec<f64> {
        let (mut slots, records) = (vec![0.0; self.parameters.slots()], self.records_per_pack());
        for (lane, own) in lanes {
            slots[lane * records..][..records]
                .iter_mut()
                .enumerate()
                .for_each(|(record, slot)| *slot = value(&own, record));
        }
        slots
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
