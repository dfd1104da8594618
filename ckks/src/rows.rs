//! Runs the client's work over the rows of a polynomial.

use rayon::prelude::*;
use vulkhe_host_ref::{PrimeRing, Ring};

use crate::{Result, RingError};

/// A task with fewer words costs more to hand to another thread than to do.
const WORDS_IN_TASK: usize = 1 << 15;

/// The fewest runs of `words` words that are worth a task of their own. With one thread, all the
/// work stays on the caller's.
pub(crate) fn runs_in_task(words: usize) -> usize {
    if rayon::current_num_threads() == 1 { usize::MAX } else { WORDS_IN_TASK.div_ceil(words) }
}

/// Calls `fill` with each row of `poly`, its prime, and the range of words that it covers.
pub(crate) fn for_each_row(
    ring: &Ring,
    poly: &mut [u64],
    fill: impl Fn(&mut [u64], &PrimeRing, std::ops::Range<usize>) -> Result<(), RingError> + Sync,
) -> Result<()> {
    let degree = ring.degree();
    let rows =
        poly.par_chunks_exact_mut(degree).zip(ring.primes()).enumerate().with_min_len(runs_in_task(degree));
    Ok(rows.try_for_each(|(number, (row, prime))| fill(row, prime, number * degree..(number + 1) * degree))?)
}
