//! A convolution's weights. A model's numbers are held once, in 32 bits if that loses nothing. What passes fold into
//! them is kept apart, as a factor for each channel.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use crate::base::shared::Shared;

/// By output, input of its group, and the taps of each axis.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
enum Numbers {
    Single(Vec<f32>),
    Double(Vec<f64>),
}

#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Summary {
    /// The most weights of one output that are not zero.
    pub(crate) longest_row: usize,
    /// Infinite for NaN.
    pub(crate) largest: f64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Filters {
    numbers: Shared<Numbers>,
    /// One for each channel, or none.
    by_output: Vec<f64>,
    by_input: Vec<f64>,
    #[serde(skip)]
    summary: OnceLock<Summary>,
}

impl PartialEq for Filters {
    fn eq(&self, other: &Self) -> bool {
        (&self.by_output, &self.by_input, &self.numbers)
            == (&other.by_output, &other.by_input, &other.numbers)
    }
}

impl From<Vec<f64>> for Filters {
    fn from(all: Vec<f64>) -> Self {
        let numbers = match all.iter().all(|&own| f64::from(own as f32) == own) {
            true => Numbers::Single(all.iter().map(|&own| own as f32).collect()),
            false => Numbers::Double(all),
        };
        Self {
            numbers: Shared::new(numbers),
            by_output: Vec::new(),
            by_input: Vec::new(),
            summary: OnceLock::new(),
        }
    }
}

impl Filters {
    pub(crate) fn count(&self) -> usize {
        match &*self.numbers {
            Numbers::Single(all) => all.len(),
            Numbers::Double(all) => all.len(),
        }
    }

    /// Tells its numbers from those of others, and their bytes.
    pub(crate) fn footprint(&self) -> (usize, usize) {
        let each = if let Numbers::Single(_) = *self.numbers { size_of::<f32>() } else { size_of::<f64>() };
        (self.numbers.address(), each * self.count())
    }

    /// The one with this number, without its channels' factors.
    pub(crate) fn number(&self, number: usize) -> f64 {
        match &*self.numbers {
            Numbers::Single(all) => all[number].into(),
            Numbers::Double(all) => all[number],
        }
    }

    /// Those of an output channel and of an input channel.
    pub(crate) fn factor(&self, output: usize, input: usize) -> f64 {
        self.by_output.get(output).unwrap_or(&1.0) * self.by_input.get(input).unwrap_or(&1.0)
    }

    /// Whether it has factors for so many channels, which one from a file may not.
    pub(super) fn has_channels(&self, outputs: usize, inputs: usize) -> bool {
        [0, outputs].contains(&self.by_output.len()) && [0, inputs].contains(&self.by_input.len())
    }

    /// With further factors. An empty list has none.
    pub(super) fn scaled(&self, by_output: &[f64], by_input: &[f64]) -> Self {
        let times = |old: &[f64], new: &[f64]| {
            let product =
                |channel: usize| old.get(channel).unwrap_or(&1.0) * new.get(channel).unwrap_or(&1.0);
            let all: Vec<f64> = (0..old.len().max(new.len())).map(product).collect();
            if all.iter().all(|&own| own == 1.0) { Vec::new() } else { all }
        };
        Self {
            numbers: self.numbers.clone(),
            by_output: times(&self.by_output, by_output),
            by_input: times(&self.by_input, by_input),
            summary: OnceLock::new(),
        }
    }
}

/// What is taken of each weight.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Part {
    Whole,
    Size,
    Positive,
    Negative,
}

impl Filters {
    /// Those of some output channels. Each has `length`, with `taps` for each input channel that is `read_by` it.
    pub(super) fn of_outputs(
        &self,
        outputs: Range<usize>,
        (length, taps): (usize, usize),
        read_by: impl Fn(usize) -> Range<usize>,
        part: Part,
    ) -> Cow<'_, [f64]> {
        let Self { numbers, by_output, by_input, .. } = self;
        let span = outputs.start * length..outputs.end * length;
        let mut all = match &**numbers {
            Numbers::Single(all) => all[span].iter().map(|&own| f64::from(own)).collect(),
            Numbers::Double(all) => Cow::Borrowed(&all[span]),
        };
        if !(by_output.is_empty() && by_input.is_empty()) {
            for (output, filter) in outputs.zip(all.to_mut().chunks_mut(length)) {
                let own = *by_output.get(output).unwrap_or(&1.0);
                match (by_input.get(read_by(output)), taps) {
                    (None, _) => filter.iter_mut().for_each(|weight| *weight *= own),
                    (Some(others), 1) => {
                        filter.iter_mut().zip(others).for_each(|(weight, other)| *weight *= own * other);
                    }
                    (Some(others), taps) => {
                        for (weights, other) in filter.chunks_mut(taps).zip(others) {
                            weights.iter_mut().for_each(|weight| *weight *= own * other);
                        }
                    }
                }
            }
        }
        match part {
            Part::Whole => {}
            Part::Size => all.to_mut().iter_mut().for_each(|weight| *weight = weight.abs()),
            Part::Positive => all.to_mut().iter_mut().for_each(|weight| *weight = weight.max(0.0)),
            Part::Negative => all.to_mut().iter_mut().for_each(|weight| *weight = weight.min(0.0)),
        }
        all
    }

    /// From each output channel's weights, which are read only the first time.
    pub(super) fn summary<'a>(&self, each: impl Iterator<Item = Cow<'a, [f64]>>) -> Summary {
        let add = |all: Summary, filter: Cow<'_, [f64]>| {
            let larger =
                |most: f64, own: &f64| if own.is_nan() { f64::INFINITY } else { most.max(own.abs()) };
            Summary {
                longest_row: all.longest_row.max(filter.iter().filter(|&&weight| weight != 0.0).count()),
                largest: filter.iter().fold(all.largest, larger),
            }
        };
        *self.summary.get_or_init(|| each.fold(Summary::default(), add))
    }
}
