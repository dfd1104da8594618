//! How a table's record becomes one input of a program's graph.

use serde::{Deserialize, Serialize};

use crate::base::allowance::charged;
use crate::ir::interval::Interval;
use crate::ir::table::Reading;

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct View {
    /// Each with its range.
    #[serde(deserialize_with = "charged")]
    pub(crate) readings: Vec<(Reading, Interval)>,
    /// Whether the client brings those to ±1.
    pub(crate) normalized: bool,
}

impl View {
    /// With no record, it is some value in range.
    pub(crate) fn value(&self, index: usize, record: Option<&[f64]>) -> f64 {
        let (reading, range) = self.readings[index];
        let value = record.map_or(range.centre(), |record| reading.of(record));
        if self.normalized { range.to_unit(value) } else { value }
    }
}
