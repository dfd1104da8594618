//! Mixed-radix digits, and what a kernel needs to lift them to its prime.

use smallvec::SmallVec;

use super::field::Weight;

/// Mixed-radix digits of a polynomial's coefficients; see `plain::conversion`.
#[derive(Clone, Copy)]
pub(crate) struct Digits<'a> {
    /// A [`Run`](super::field::Run) for each radix, then the next run of each, and so on.
    pub(super) words: &'a [u64],
    pub(super) radices: &'a [u64],
    pub(super) centred: bool,
}

/// The constants of a lift to one prime.
#[derive(Default)]
pub(crate) struct Lift {
    pub(super) weights: SmallVec<[Weight; 16]>,
    /// A residue to add to every coefficient.
    pub(super) offset: u64,
}

/// One of a row's equal parts, each some columns of the first pass, and one of the primes that are lifted to.
/// Those share the fetching of the next part.
#[derive(Clone, Copy)]
pub(crate) struct Part {
    pub(super) number: usize,
    pub(super) parts: usize,
    pub(super) target: usize,
    pub(super) targets: usize,
}
