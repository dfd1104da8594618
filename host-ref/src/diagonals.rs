//! The clear side of a linear transform: its diagonals, and the groups that they are summed in.

use std::sync::Arc;

use crate::aligned::AlignedWords;
use crate::batch::Storage;
use crate::error::require;
use crate::key::new_id;
use crate::{Batch, DigitLayout, Error, Ring, Rotation, Shape, Shaped};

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
    /// By diagonal, row and run.
    storage: Arc<Storage>,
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
        let mut storage = Self::allocate(ring, layout, count, run)?;
        fill(&mut storage.words)?;
        Ok(Self { id: new_id(), layout, degree: ring.degree(), run, storage: Arc::new(storage) })
    }

    fn allocate(ring: &Ring, layout: DigitLayout, count: usize, run: usize) -> Result<Storage, Error> {
        let (degree, rows) = (ring.degree(), layout.key_shape().primes);
        layout.check_ring(ring, NAME)?;
        Shape::new(count, 1, rows).check(ring, degree, NAME)?;
        require!(
            NAME,
            run.is_power_of_two() && run <= degree,
            "a run has {run} entries; use a power of two up to {degree}"
        );
        Storage::allocate(ring, count as u128 * (rows * (degree / run)) as u128, false)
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
        crate::rows::for_each_row(&mut batch, |at, row| {
            row.chunks_exact_mut(self.run)
                .zip(self.row(at.item, at.prime))
                .for_each(|(run, &word)| run.fill(word))
        });
        Ok(batch)
    }
}

impl Shaped for Diagonals {
    fn shape(&self) -> Shape {
        let rows = self.layout.key_shape().primes;
        Shape::new(self.words().len() / (rows * (self.degree / self.run)), 1, rows)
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
