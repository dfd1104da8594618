//! Shares a batch's rows among threads.

use rayon::prelude::*;

use crate::{Batch, Shaped};

/// A task with fewer words costs more to hand to another thread than to do.
const WORDS_IN_TASK: usize = 1 << 15;

/// Where a row lies in its batch.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub(crate) item: usize,
    pub(crate) poly: usize,
    pub(crate) prime: usize,
}

pub(crate) fn for_each_row(output: &mut Batch, fill: impl Fn(Place, &mut [u64]) + Sync) {
    let (shape, degree) = (output.shape(), output.degree());
    // With one thread, the work stays on the caller's instead of moving to the pool's.
    let least = if rayon::current_num_threads() == 1 { usize::MAX } else { WORDS_IN_TASK.div_ceil(degree) };
    let rows = output.words_mut().par_chunks_exact_mut(degree).with_min_len(least);
    rows.enumerate().for_each(|(number, row)| {
        let (item, poly, prime) = shape.locate_row(number);
        fill(Place { item, poly, prime }, row);
    });
}
