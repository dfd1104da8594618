//! The description of a table's columns.

use serde::{Deserialize, Serialize};

use crate::base::allowance::charged;
use crate::ir::interval::Interval;

/// A NaN that no column takes for a missing value. This serves the workspace, and may change in any release.
pub const UNREADABLE: f64 = f64::from_bits(0x7ff8_0000_0bad_ce11);

/// What a client accepts in a column, apart from its range.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rule {
    pub(crate) allows_missing: bool,
    /// Those of the floats in which the model computed with it before a test, or 0.
    pub(crate) float_bits: u8,
    /// Unless there are none, the only values that it may have, in order.
    #[serde(deserialize_with = "charged")]
    pub(crate) only: Vec<f64>,
    /// If it holds text, the categories that its values stand for.
    #[serde(deserialize_with = "charged")]
    pub(crate) categories: Vec<String>,
}

/// A column of a [table](crate::ProgramBuilder::table). All that it says is in the interface, for clients to see.
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct Column {
    pub(crate) name: String,
    pub(crate) range: Interval,
    pub(crate) rule: Rule,
}

impl Column {
    /// A column of numbers, none of which may be missing. If no column of a table has a name, records go by position.
    pub fn new(name: &str) -> Self {
        Self { name: name.into(), range: Interval::ALL, rule: Rule::default() }
    }

    /// Says that it holds text. In a record, a category is its place in this list, and any other text is −1;
    /// [`Interface::code_of`](crate::Interface::code_of) gives that number.
    pub fn categories(mut self, categories: &[impl AsRef<str>]) -> Self {
        self.rule.categories = categories.iter().map(|own| own.as_ref().into()).collect();
        self
    }

    /// Lets its value be missing, which a record says with NaN.
    pub fn allow_missing(mut self) -> Self {
        self.rule.allows_missing = true;
        self
    }

    /// Notes that tests of it follow the rounding of floats of so many bits, for Python to warn of others. This serves the
    /// workspace, and may change in any release.
    #[doc(hidden)]
    pub fn float_bits(mut self, bits: u8) -> Self {
        self.rule.float_bits = bits;
        self
    }

    /// Refuses any value but these.
    pub fn only(mut self, values: &[f64]) -> Self {
        self.rule.only = values.iter().map(|value| value + 0.0).collect();
        self.rule.only.sort_by(f64::total_cmp);
        self
    }

    /// Refuses values outside this range, whose ends may be infinite. If it is finite, the column's number needs no
    /// samples.
    pub fn range(self, low: f64, high: f64) -> Self {
        Self { range: Interval::new(low, high), ..self }
    }
}

impl Rule {
    pub(crate) fn accepts(&self, value: f64, range: Interval) -> bool {
        let is_listed =
            self.only.is_empty() || self.only.binary_search_by(|own| own.total_cmp(&(value + 0.0))).is_ok();
        if value.is_nan() {
            self.allows_missing && value.to_bits() != UNREADABLE.to_bits()
        } else {
            range.contains(value) && is_listed
        }
    }
}
