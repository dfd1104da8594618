//! The room that a plan leaves for its model's successors, where that costs little.

use super::choice::Choice;

/// A request, and keys in their file, may grow by half up to these sizes. Larger ones may grow only by the factors.
const SMALL_REQUEST: f64 = (4 << 20) as f64;
const SMALL_KEYS: f64 = (48 << 20) as f64;
const REQUEST_GROWTH: f64 = 1.02;
const KEY_GROWTH: f64 = 1.04;
const RUN_GROWTH: f64 = 1.02;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Room {
    /// In requests and keys, for a longer series or deeper trees.
    pub(super) levels: usize,
    /// In bits: for a model that magnifies noise more, and for larger results.
    pub(super) precision: u32,
    pub(super) headroom: u32,
}

impl Room {
    /// The largest first. Only a model that `can_deepen` has a use for a level.
    pub(super) fn all(can_deepen: bool) -> impl Iterator<Item = Self> {
        let all = [(1, 2, 3), (1, 1, 2), (1, 0, 2), (0, 2, 3), (0, 1, 2), (0, 0, 2), (0, 0, 1)].into_iter();
        all.map(|(levels, precision, headroom)| Self { levels, precision, headroom })
            .filter(move |own| can_deepen || own.levels == 0)
    }
}

/// For a request of so many packs.
pub(super) fn is_affordable(roomy: &Choice, tight: &Choice, packs: usize) -> bool {
    let (new, old) = (&roomy.estimate, &tight.estimate);
    let most = |bytes: f64, growth: f64, small: f64| (growth * bytes).max(small.min(1.5 * bytes));
    new.request_bytes <= most(old.request_bytes, REQUEST_GROWTH, SMALL_REQUEST / packs as f64)
        && new.key_file_bytes <= most(old.key_file_bytes, KEY_GROWTH, SMALL_KEYS)
        && new.run <= RUN_GROWTH * old.run
}
