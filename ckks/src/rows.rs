//! Runs the client's work over the rows of a polynomial.

use std::ops::Range;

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
    fill: impl Fn(&mut [u64], &PrimeRing, Range<usize>) -> Result<(), RingError> + Sync,
) -> Result<()> {
    for_each_row_of(ring, &prefix(poly.len() / ring.degree()), poly, |row, prime, words, _| {
        fill(row, prime, words)
    })
}

/// The positions of the chain's first primes.
pub(crate) fn prefix(primes: usize) -> Vec<usize> {
    (0..primes).collect()
}

/// The same for rows of the primes at `positions`. `fill` also gets the words that its row would cover
/// in a polynomial over the whole chain.
pub(crate) fn for_each_row_of(
    ring: &Ring,
    positions: &[usize],
    poly: &mut [u64],
    fill: impl Fn(&mut [u64], &PrimeRing, Range<usize>, Range<usize>) -> Result<(), RingError> + Sync,
) -> Result<()> {
    let degree = ring.degree();
    let words = |row: usize| row * degree..(row + 1) * degree;
    let rows =
        poly.par_chunks_exact_mut(degree).zip(positions).enumerate().with_min_len(runs_in_task(degree));
    Ok(rows.try_for_each(|(number, (row, &position))| {
        fill(row, &ring.primes()[position], words(number), words(position))
    })?)
}
