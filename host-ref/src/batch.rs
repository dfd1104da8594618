//! Polynomials in host memory.

use std::sync::{Arc, Weak};

use zeroize::Zeroize;

use crate::aligned::AlignedWords;
use crate::error::require;
use crate::recycler::Recycler;
use crate::{Error, MAX_POLYS, Ring};

/// The dimensions of a batch, apart from the ring degree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    /// Independent items.
    pub items: usize,
    /// Polynomials in each item.
    pub polys: usize,
    /// Rows in each polynomial: one for each of the ring's first primes.
    pub primes: usize,
}

impl Shape {
    /// A shape of `items × polys × primes` rows.
    pub const fn new(items: usize, polys: usize, primes: usize) -> Self {
        Self { items, polys, primes }
    }

    /// The item, polynomial and prime of a row, counting rows in storage order.
    pub fn locate_row(self, row: usize) -> (usize, usize, usize) {
        let (primes, polys) = (self.primes.max(1), self.polys.max(1));
        (row / primes / polys, row / primes % polys, row % primes)
    }

    pub(crate) fn check(self, ring: &Ring, degree: usize, operation: &'static str) -> Result<(), Error> {
        let Self { items, polys, primes } = self;
        let (ring_degree, chain) = (ring.degree(), ring.primes().len());
        require!(
            operation,
            degree == ring_degree,
            "an operand has degree {degree}, the ring {ring_degree}; use the ring that made it"
        );
        require!(operation, items > 0, "the batch is empty; give it at least one item");
        require!(
            operation,
            (1..=MAX_POLYS).contains(&polys),
            "an item would have {polys} polynomials; use 1 to {MAX_POLYS}"
        );
        require!(
            operation,
            (1..=chain).contains(&primes),
            "{primes} primes were asked of a chain of {chain}; use 1 to {chain}"
        );
        Ok(())
    }
}

/// A back end's batch, as far as checking operands needs to know it.
pub trait Shaped {
    /// The batch's dimensions.
    fn shape(&self) -> Shape;
    /// The degree of its ring.
    fn degree(&self) -> usize;
}

/// Words that return to their ring when dropped, if it still exists.
#[derive(Clone)]
pub(crate) struct Storage {
    pub(crate) words: AlignedWords,
    home: Weak<Recycler>,
    wipes: bool,
}

impl Storage {
    /// Unless it `clears` them, the words may be those of a dropped batch.
    pub(crate) fn allocate(ring: &Ring, count: u128, clears: bool) -> Result<Self, Error> {
        let mut recycled = usize::try_from(count).ok().and_then(|count| ring.recycler.take(count));
        recycled.iter_mut().filter(|_| clears).for_each(|words| words.fill(0));
        let words = recycled.map_or_else(|| AlignedWords::zeros(count), Ok)?;
        Ok(Self { words, home: Arc::downgrade(&ring.recycler), wipes: false })
    }

    /// Words that return to the system instead.
    pub(crate) fn homeless(words: AlignedWords) -> Self {
        Self { words, home: Weak::new(), wipes: false }
    }
}

impl Drop for Storage {
    fn drop(&mut self) {
        if self.wipes {
            self.words.iter_mut().zeroize();
        }
        if let Some(recycler) = self.home.upgrade() {
            recycler.keep(std::mem::take(&mut self.words));
        }
    }
}

/// Residues laid out by item, polynomial, prime and coefficient. Clones share their words until
/// one is changed.
#[derive(Clone)]
pub struct Batch {
    shape: Shape,
    degree: usize,
    storage: Arc<Storage>,
}

impl Batch {
    fn allocate(ring: &Ring, shape: Shape, clears: bool) -> Result<Self, Error> {
        let degree = ring.degree();
        shape.check(ring, degree, "batch")?;
        let count = shape.items as u128 * (shape.polys * shape.primes * degree) as u128;
        Ok(Self { shape, degree, storage: Arc::new(Storage::allocate(ring, count, clears)?) })
    }

    /// A batch of zero polynomials.
    pub fn zeros(ring: &Ring, shape: Shape) -> Result<Self, Error> {
        Self::allocate(ring, shape, true)
    }

    /// A batch of zero polynomials whose words are wiped when it is dropped.
    pub fn secret_zeros(ring: &Ring, shape: Shape) -> Result<Self, Error> {
        Ok(Self::zeros(ring, shape)?.into_secret())
    }

    /// The same batch, to be wiped when it is dropped. So are the copies that [`Op::Truncate`] and
    /// [`Op::Gather`] make of it.
    ///
    /// [`Op::Truncate`]: crate::Op::Truncate
    /// [`Op::Gather`]: crate::Op::Gather
    #[must_use]
    pub fn into_secret(mut self) -> Self {
        if !self.is_secret() {
            Arc::make_mut(&mut self.storage).wipes = true;
        }
        self
    }

    /// Whether its words are wiped when it is dropped.
    pub fn is_secret(&self) -> bool {
        self.storage.wipes
    }

    /// A batch whose every word the caller will overwrite.
    pub(crate) fn unfilled(ring: &Ring, shape: Shape) -> Result<Self, Error> {
        Self::allocate(ring, shape, false)
    }

    /// Copies `words`, checking their number and that each is below its prime.
    pub fn from_words(ring: &Ring, shape: Shape, words: &[u64]) -> Result<Self, Error> {
        shape.check(ring, ring.degree(), "batch")?;
        let expected = shape.items.saturating_mul(shape.polys * shape.primes * ring.degree());
        if words.len() != expected {
            return Err(Error::Length { expected, found: words.len() });
        }
        let mut batch = Self::unfilled(ring, shape)?;
        batch.words_mut().copy_from_slice(words);
        ring.check_residues(&batch)?;
        Ok(batch)
    }

    /// All residues.
    pub fn words(&self) -> &[u64] {
        &self.storage.words
    }

    /// All residues, to change. Operations on words that are not below their primes give
    /// meaningless results; [`Ring::check_residues`] finds them.
    pub fn words_mut(&mut self) -> &mut [u64] {
        &mut Arc::make_mut(&mut self.storage).words
    }

    /// One row of a checked operand. A batch of one stands for every item.
    pub(crate) fn row(&self, item: usize, poly: usize, prime: usize) -> &[u64] {
        let item = if self.shape.items == 1 { 0 } else { item };
        let row = (item * self.shape.polys + poly) * self.shape.primes + prime;
        &self.words()[row * self.degree..][..self.degree]
    }

    /// Like [`Self::row`], with `None` for a polynomial that the batch lacks and that counts as zero.
    pub(crate) fn row_if_present(&self, item: usize, poly: usize, prime: usize) -> Option<&[u64]> {
        (poly < self.shape.polys).then(|| self.row(item, poly, prime))
    }
}

impl Shaped for Batch {
    fn shape(&self) -> Shape {
        self.shape
    }

    fn degree(&self) -> usize {
        self.degree
    }
}

impl PartialEq for Batch {
    fn eq(&self, other: &Self) -> bool {
        self.shape == other.shape && self.words() == other.words()
    }
}

impl Eq for Batch {}

impl std::fmt::Debug for Batch {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_struct("Batch")
            .field("shape", &self.shape)
            .field("degree", &self.degree)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_secret_is_wiped_before_its_memory_is_reused() {
        let (ring, shape) = (Ring::new(16, &[97]).unwrap(), Shape::new(1, 1, 1));
        for (mut batch, left) in
            [(Batch::zeros(&ring, shape).unwrap(), 7), (Batch::secret_zeros(&ring, shape).unwrap(), 0)]
        {
            batch.words_mut().fill(7);
            drop(batch);
            assert_eq!(Batch::unfilled(&ring, shape).unwrap().words(), [left; 16]);
        }
    }
}
