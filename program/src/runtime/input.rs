//! What a program takes, and why a record may be refused.

use serde::{Deserialize, Serialize};

use crate::analysis::inputs::{Role, Source};
use crate::base::allowance::charged;
use crate::frontend::table::Rule;
use crate::ir::interval::Interval;
use crate::ir::shape;
use crate::ir::tensor::Tensor;
use crate::{Error, Result};

/// Why encryption refuses a record.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Flaw {
    /// The first value at fault, counted through all the inputs.
    pub(crate) value: usize,
    pub(crate) is_finite: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub(crate) struct Input {
    pub(crate) name: String,
    pub(crate) role: Role,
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
        let (columns, is_whole, role) = (source.columns.clone(), source.is_whole, source.role);
        Self { name: name.into(), role, shape: shape.to_vec(), columns, ranges, is_whole, ..Self::default() }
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

    /// A value as its program takes it. With no record, it is some value in range.
    pub(crate) fn value(&self, index: usize, record: Option<&[f64]>) -> f64 {
        let range = self.ranges[index];
        let value = record.map_or(range.centre(), |record| record[index]);
        if self.normalized { range.to_unit(value) } else { value }
    }

    /// For one that is not sent, whose value has no axis of records.
    pub(crate) fn check_value(&self, given: &Tensor) -> Result<()> {
        let refusal = |reason| Err(Error::Operands { operation: format!("input `{}`", self.name), reason });
        if given.shape != self.shape {
            let (found, shape) = (&given.shape, &self.shape);
            return refusal(format!(
                "it has shape {found:?}; give one value of shape {shape:?}, which serves all records"
            ));
        }
        let Some(index) = self.first_flaw(&given.values) else { return Ok(()) };
        let (value, position) = (given.values[index], shape::position(&self.shape, index));
        let (Interval { low, high }, numbers) =
            (self.ranges[index], if self.is_whole { "whole numbers" } else { "numbers" });
        refusal(format!(
            "it is {value} at {position:?}, and takes {numbers} from {low} to {high}; mend it, or compile with a wider range"
        ))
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
