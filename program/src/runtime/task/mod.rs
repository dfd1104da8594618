//! What an interface is for, with the layouts of those that have no program.

mod search;
mod sums;

use serde::{Deserialize, Serialize};

pub(crate) use self::search::{DIGIT_BITS, Layout, Threshold};
pub(crate) use self::sums::{Grid, Kind, Series, Sums};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) enum Task {
    #[default]
    Records,
    Totals(Sums),
    Search(Layout),
}

impl Task {
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::Records => "a program's records",
            Self::Totals(_) => "totals",
            Self::Search(_) => "a search",
        }
    }
}
