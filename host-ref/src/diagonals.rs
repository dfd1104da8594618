//! The clear side of a linear transform: its diagonals, and the groups that they are summed in.

use std::sync::Arc;

use rayon::prelude::*;

use crate::aligned::AlignedWords;
use crate::batch::Storage;
use crate::error::require;
use crate::key::new_id;
use crate::{Batch, DigitLayout, Error, MIN_DEGREE, Ring, Rotation, Shape, Shaped};

const NAME: &str = "diagonals";

/// Transformed polynomials over the primes of a key, special ones included. Clones share their words.
///
/// A vector that repeats along the slots has a transform that is constant in aligned runs. Each run is
/// stored once.
#[derive(Clone)]
pub struct Diagonals {
    id: u64,
    layout: DigitLayout,
    degree: usize,
    run: usize,
    /// By diagonal, row and run, unless they are compact.
    storage: Arc<Storage>,
    expansion: Option<Expansion>,
}

/// When a device makes the rows of compact diagonals. It serves this workspace.
#[doc(hidden)]
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Expansion {
    /// At their first use, after which it keeps them like a key.
    Once,
    /// At each use.
    Always,
}

/// The longest aligned runs that every row is constant in.
fn common_run(words: &[u64], degree: usize) -> usize {
    let mut run = degree;
    for row in words.chunks_exact(degree) {
        while !row.chunks_exact(run).all(|run| run.iter().all(|&word| word == run[0])) {
            run /= 2;
        }
        if run == 1 {
            break;
        }
    }
    run
}

impl Diagonals {
    /// Takes a batch of single polynomials with a row for each of [`DigitLayout::positions`], checking its
    /// residues.
    pub fn new(ring: &Ring, layout: DigitLayout, batch: &Batch) -> Result<Self, Error> {
        layout.check_ring(ring, NAME)?;
        let (found, rows) = (batch.shape(), layout.key_shape().primes);
        require!(
            NAME,
            (found.polys, found.primes) == (1, rows),
            "the batch has {found:?}; give it one polynomial of {rows} rows in an item"
        );
        ring.check_rows(batch, &layout.positions().collect::<Vec<_>>())?;
        let run = common_run(batch.words(), ring.degree());
        let mut words = AlignedWords::zeros((batch.words().len() / run) as u128)?;
        words.iter_mut().zip(batch.words().iter().step_by(run)).for_each(|(stored, &word)| *stored = word);
        Ok(Self {
            id: new_id(),
            layout,
            degree: ring.degree(),
            run,
            storage: Arc::new(Storage::homeless(words)),
            expansion: None,
        })
    }

    /// `count` diagonals in runs of `run` entries. `fill` must overwrite all the [stored words](Self::words) with
    /// residues, which is not checked. It serves this workspace.
    #[doc(hidden)]
    pub fn from_runs<E: From<Error>>(
        ring: &Ring,
        layout: DigitLayout,
        count: usize,
        run: usize,
        fill: impl FnOnce(&mut [u64]) -> Result<(), E>,
    ) -> Result<Self, E> {
        let (degree, rows) = (ring.degree(), Self::check(ring, layout, count, run)?);
        let mut storage = Storage::allocate(ring, count as u128 * (rows * (degree / run)) as u128, false)?;
        fill(&mut storage.words)?;
        Ok(Self { id: new_id(), layout, degree, run, storage: Arc::new(storage), expansion: None })
    }

    /// Compact diagonals, with real slots. Each is a polynomial in `X^run` with `n = N/run` coefficients, of which
    /// `c[n − k] = −c[k]`, so the first half tell all. They are below 2^62 in size. It serves this workspace.
    #[doc(hidden)]
    pub fn compact(
        ring: &Ring,
        layout: DigitLayout,
        run: usize,
        halves: &[i64],
        expansion: Expansion,
    ) -> Result<Self, Error> {
        let (degree, half) = (ring.degree(), ring.degree().checked_div(run).unwrap_or(0) / 2);
        require!(
            NAME,
            2 * half >= MIN_DEGREE
                && halves.len().is_multiple_of(half)
                && halves.iter().all(|own| own.unsigned_abs() >> 62 == 0),
            "{} coefficients do not suit runs of {run}; give {half} to a diagonal, at least 8, each below 2^62",
            halves.len()
        );
        Self::check(ring, layout, halves.len() / half, run)?;
        let mut words = AlignedWords::zeros(halves.len() as u128)?;
        words.copy_from_slice(bytemuck::cast_slice(halves));
        let storage = Arc::new(Storage::homeless(words));
        Ok(Self { id: new_id(), layout, degree, run, storage, expansion: Some(expansion) })
    }

    /// It returns the rows of a diagonal.
    fn check(ring: &Ring, layout: DigitLayout, count: usize, run: usize) -> Result<usize, Error> {
        let (degree, rows) = (ring.degree(), layout.key_shape().primes);
        layout.check_ring(ring, NAME)?;
        Shape::new(count, 1, rows).check(ring, degree, NAME)?;
        require!(
            NAME,
            run.is_power_of_two() && run <= degree,
            "a run has {run} entries; use a power of two up to {degree}"
        );
        Ok(rows)
    }

    /// `None` unless they are [compact](Self::compact), when the stored words are their signed coefficients.
    #[doc(hidden)]
    pub fn expansion(&self) -> Option<Expansion> {
        self.expansion
    }

    /// The same diagonals with all their rows, made by the portable code if `is_plain`.
    #[doc(hidden)]
    pub fn expanded(&self, ring: &Ring, is_plain: bool) -> Result<Self, Error> {
        if self.expansion.is_none() {
            return Ok(self.clone());
        }
        let (length, positions) = (self.degree / self.run, self.layout.positions().collect::<Vec<_>>());
        let expand = |(rows, half): (&mut [u64], &[u64])| {
            let half: &[i64] = bytemuck::cast_slice(half);
            let mirrored = half[1..].iter().rev().map(|&own| -own);
            let all: Vec<i64> = half.iter().copied().chain([0]).chain(mirrored).collect();
            rows.chunks_exact_mut(length).zip(&positions).try_for_each(|(row, &position)| {
                let prime = ring.primes()[position].subring(length)?;
                if !is_plain {
                    return prime.set_signed(row, &all).and_then(|()| prime.forward(row));
                }
                row.iter_mut().zip(&all).for_each(|(word, &own)| *word = prime.modulus().reduce_signed(own));
                prime.forward_plain(row);
                Ok(())
            })
        };
        self.shape().check(ring, self.degree, NAME)?;
        Self::from_runs(ring, self.layout, self.shape().items, self.run, |words| {
            let halves = self.words().par_chunks_exact(length / 2);
            words.par_chunks_exact_mut(positions.len() * length).zip(halves).try_for_each(expand)
        })
    }

    /// A number that it shares only with its clones, and with no key, for back ends that keep copies.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// The layout whose primes it has rows for.
    pub fn layout(&self) -> DigitLayout {
        self.layout
    }

    /// The entries that each stored word stands for.
    pub fn run(&self) -> usize {
        self.run
    }

    /// The stored words, by diagonal, row and run.
    pub fn words(&self) -> &[u64] {
        &self.storage.words
    }

    /// The stored words of one diagonal, for the prime at this position in the chain.
    pub(crate) fn row(&self, diagonal: usize, position: usize) -> &[u64] {
        let length = self.degree / self.run;
        &self.words()[(diagonal * self.shape().primes + self.layout.row_of(position)) * length..][..length]
    }

    /// The diagonals over their data primes alone, as an ordinary batch.
    pub fn to_batch(&self, ring: &Ring) -> Result<Batch, Error> {
        self.shape().check(ring, self.degree, NAME)?;
        let mut batch = Batch::zeros(ring, Shape::new(self.shape().items, 1, self.layout.kept_primes()))?;
        let expanded = self.expanded(ring, false)?;
        crate::rows::for_each_row(&mut batch, |at, row| {
            row.chunks_exact_mut(self.run)
                .zip(expanded.row(at.item, at.prime))
                .for_each(|(run, &word)| run.fill(word))
        });
        Ok(batch)
    }
}

impl Shaped for Diagonals {
    fn shape(&self) -> Shape {
        let (rows, length) = (self.layout.key_shape().primes, self.degree / self.run);
        let words = if self.expansion.is_some() { length / 2 } else { rows * length };
        Shape::new(self.words().len() / words, 1, rows)
    }

    fn degree(&self) -> usize {
        self.degree
    }
}

impl std::fmt::Debug for Diagonals {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Diagonals")
            .field("shape", &self.shape())
            .field("run", &self.run)
            .finish_non_exhaustive()
    }
}

/// The terms of an [`Op::Transform`](crate::Op::Transform) that share a giant step.
#[derive(Debug, Clone, Copy)]
pub struct Group<'a> {
    /// One for each term.
    pub diagonals: &'a Diagonals,
    /// For each term, the number of its baby step.
    pub babies: &'a [usize],
    /// The rotation of its sum, and the later group that this is added to. The last group has none.
    pub giant: Option<(Rotation<'a>, usize)>,
}
