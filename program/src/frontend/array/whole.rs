//! Whole numbers, which compare exactly.

use std::sync::Arc;

use super::{Array, Built, Operation, operation};
use crate::ir::function::Function;
use crate::ir::interval::Interval;
use crate::ir::tensor::Tensor;

/// Whole numbers are a half from a step's edge, less their errors.
const GAP: f64 = 0.45;
/// Each entry of a table, or of a set, takes a comparison.
const MOST_ENTRIES: usize = 1024;

impl Array {
    /// [`Self::input`], for integers. Comparisons of these with one another or with whole numbers are exact, and so are
    /// those of their sums, products and extremes. If a result relies on that, encryption refuses other values.
    #[track_caller]
    pub fn whole_input(name: &str, shape: &[usize]) -> Self {
        Self::any_input(name, shape, true)
    }

    pub(super) fn is_whole(&self) -> bool {
        self.0.as_ref().is_ok_and(|own| own.is_whole)
    }

    pub(super) fn whole_within(&self, range: Interval) -> Built {
        let expression = self.expression()?;
        Ok(match self.clear_values() {
            Some(_) => self.clone(),
            None => {
                Self::new(expression.shape.clone(), Operation::Whole(range), vec![Arc::clone(expression)])
            }
        })
    }

    /// The same array, which the caller knows to be whole if the whole inputs are. If a result `relies` on that,
    /// encryption sees to it. This serves the workspace, and may change in any release.
    #[doc(hidden)]
    #[track_caller]
    pub fn known_whole(&self, relies: bool) -> Self {
        operation("a whole number", || {
            if self.is_whole() && !relies { Ok(self.clone()) } else { self.whole_within(Interval::ALL) }
        })
    }

    /// 1 where it is positive, 0 where it is negative, and `at_zero` between if it is whole or clear.
    pub(super) fn step(&self, at_zero: bool) -> Built {
        if let Some(values) = self.clear_values() {
            let steps = values.iter().map(|&value| f64::from(value > 0.0 || at_zero && value == 0.0));
            return Self::of_values(self.shape()?.to_vec(), steps.collect());
        }
        let sign = if self.is_whole() {
            (self.whole_within(Interval::ALL)? + if at_zero { 0.5 } else { -0.5 })
                .applied(Function::Sign(Some(GAP)))?
        } else {
            self.sign()
        };
        ((sign + 1.0) / 2.0).known_in(Interval::new(0.0, 1.0))?.flagged_whole()
    }

    /// For a new array that is whole for a reason that its operation does not show.
    pub(super) fn flagged_whole(mut self) -> Built {
        if let Some(own) = self.0.as_mut().ok().and_then(Arc::get_mut) {
            own.is_whole = true;
        }
        Ok(self)
    }

    fn require_whole(&self) -> Built {
        self.shape()?;
        let remedy =
            "its operands are not known to be whole numbers; use `whole_input`, or compare their distance";
        if self.is_whole() || self.clear_values().is_some() {
            Ok(self.clone())
        } else {
            Err(String::from(remedy).into())
        }
    }

    /// 1 where two whole numbers are equal, and otherwise 0.
    #[track_caller]
    pub fn equal(&self, other: impl Into<Self>) -> Self {
        operation("equal", || (self - other).steps_at(&[(0.0, 1.0)])?.known_in(Interval::new(0.0, 1.0)))
    }

    /// For each whole number, its value in a list of whole numbers and values, or else 0.
    fn steps_at(&self, entries: &[(f64, f64)]) -> Built {
        if entries.len() > MOST_ENTRIES {
            return Err(format!("it has {} entries, and at most {MOST_ENTRIES} fit", entries.len()).into());
        }
        let mut jumps: Vec<(f64, f64)> =
            entries.iter().flat_map(|&(at, value)| [(at, value), (at + 1.0, -value)]).collect();
        jumps.sort_by(|a, b| a.0.total_cmp(&b.0));
        let merged =
            jumps.chunk_by(|a, b| a.0 == b.0).map(|own| (own[0].0, own.iter().map(|own| own.1).sum::<f64>()));
        self.require_whole()?.stepped(merged.filter(|own| own.1 != 0.0).unzip())
    }

    /// The sum of the heights whose edges it reaches.
    fn stepped(&self, (edges, heights): (Vec<f64>, Vec<f64>)) -> Built {
        let shape = self.shape()?;
        if edges.is_empty() {
            return Ok(self * 0.0);
        }
        let steps = (self.reshape(&[self.count()?, 1]) - edges).step(true)?;
        Ok((steps * heights).sum_along(&[1]).reshape(shape))
    }

    /// 1 where a whole number is one of these, and otherwise 0.
    #[track_caller]
    pub fn is_in(&self, members: &[f64]) -> Self {
        operation("isin", || {
            if let Some(values) = self.clear_values() {
                return Self::of_values(
                    self.shape()?.to_vec(),
                    values.iter().map(|own| members.contains(own).into()).collect(),
                );
            }
            let mut entries: Vec<_> =
                members.iter().filter(|own| own.fract() == 0.0).map(|own| (own + 0.0, 1.0)).collect();
            entries.sort_by(|a, b| a.0.total_cmp(&b.0));
            entries.dedup();
            self.steps_at(&entries)?.known_in(Interval::new(0.0, 1.0))
        })
    }

    /// The table's entry at each of these whole numbers, which count from 0. Encryption refuses an input that is an
    /// index outside the table. Any other index must be known to stay inside, as after [`Self::clip`].
    #[track_caller]
    pub fn look_up(&self, table: impl Into<Tensor>) -> Self {
        let Tensor { shape, values } = table.into();
        operation("the look-up", || {
            if shape.len() != 1 || !(1..=MOST_ENTRIES).contains(&values.len()) {
                return Err(format!(
                    "the table has shape {shape:?}; give a vector of 1 to {MOST_ENTRIES} entries"
                )
                .into());
            }
            let places = Interval::new(0.0, (values.len() - 1) as f64);
            let stray = self
                .clear_values()
                .into_iter()
                .flatten()
                .find(|own| !places.contains(**own) || own.fract() != 0.0);
            if let Some(index) = stray {
                return Err(format!("the index {index} is not one of the table's, which are {places}").into());
            }
            let jumps = (1..).zip(values.windows(2)).map(|(at, pair)| (f64::from(at), pair[1] - pair[0]));
            let found = self
                .require_whole()?
                .whole_within(places)?
                .stepped(jumps.filter(|own| own.1 != 0.0).unzip())?;
            (found + values[0]).known_in(Interval::of(values.iter().copied()))
        })
    }
}
