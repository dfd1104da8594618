//! Switching keys and the way they divide the chain.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::error::require;
use crate::{Batch, Error, Ring, Shape, Shaped};

/// How key switching divides a chain: the last primes are special, and the others, the data
/// primes, are grouped from the first into digits.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct DigitLayout {
    chain: usize,
    special_primes: usize,
    digit_primes: usize,
    /// The data primes that keys have rows for.
    kept_primes: usize,
}

impl DigitLayout {
    /// A layout for a chain of `chain` primes. One special prime and one prime to a digit is
    /// SEAL's method.
    pub fn new(chain: usize, special_primes: usize, digit_primes: usize) -> Result<Self, Error> {
        const NAME: &str = "digit layout";
        crate::ring::check_prime_count(chain)?;
        require!(
            NAME,
            (1..chain).contains(&special_primes),
            "{special_primes} of {chain} primes are special; at least one must be special and at least one not"
        );
        let data = chain - special_primes;
        require!(
            NAME,
            (1..=data).contains(&digit_primes),
            "a digit has {digit_primes} primes; use 1 to {data}, the number of data primes"
        );
        Ok(Self { chain, special_primes, digit_primes, kept_primes: data })
    }

    /// The layout of keys that serve only operands of up to `primes` primes, and have no rows for the
    /// data primes beyond.
    pub fn cut_to(self, primes: usize) -> Result<Self, Error> {
        let data = self.special().start;
        require!(
            "digit layout",
            (1..=data).contains(&primes),
            "keys cannot be cut to {primes} primes; use 1 to {data}"
        );
        Ok(Self { kept_primes: primes, ..self })
    }

    /// The most primes that an operand may have: all the data primes, unless the layout is cut.
    pub fn kept_primes(self) -> usize {
        self.kept_primes
    }

    /// The same layout for keys over the whole chain.
    #[must_use]
    pub fn uncut(self) -> Self {
        Self { kept_primes: self.special().start, ..self }
    }

    /// The position in the chain of each row of a key's polynomial.
    pub fn positions(self) -> impl Iterator<Item = usize> + Clone {
        (0..self.kept_primes).chain(self.special())
    }

    /// How many of a key's rows come before this position in the chain.
    pub fn row_of(self, position: usize) -> usize {
        position.min(self.kept_primes) + position.saturating_sub(self.special().start)
    }

    /// Positions of the special primes in the chain. Its start is the number of data primes.
    pub fn special(self) -> Range<usize> {
        self.chain - self.special_primes..self.chain
    }

    /// Primes in a whole digit.
    pub fn digit_primes(self) -> usize {
        self.digit_primes
    }

    /// Digits of a polynomial with `primes` rows.
    pub fn digit_count(self, primes: usize) -> usize {
        primes.div_ceil(self.digit_primes)
    }

    /// The rows in one digit of a polynomial with `primes` rows.
    pub fn digit(self, digit: usize, primes: usize) -> Range<usize> {
        let start = digit.saturating_mul(self.digit_primes).min(primes);
        start..primes.min(start.saturating_add(self.digit_primes))
    }

    /// Whether digits are the integers nearest zero, which adds less noise. SEAL's method takes
    /// them from `[0, q)` instead.
    pub fn centres_digits(self) -> bool {
        (self.special_primes, self.digit_primes) != (1, 1) || self != self.uncut()
    }

    /// The shape of a key: a pair of polynomials for each digit, with a row for each of [`Self::positions`].
    pub fn key_shape(self) -> Shape {
        Shape::new(self.digit_count(self.kept_primes), 2, self.kept_primes + self.special_primes)
    }

    pub(crate) fn check_ring(self, ring: &Ring, operation: &'static str) -> Result<(), Error> {
        let (own, chain) = (self.chain, ring.primes().len());
        require!(
            operation,
            own == chain,
            "the key has {own} primes, the ring {chain}; use a key made for this ring"
        );
        Ok(())
    }
}

/// A number that no other key or set of diagonals has.
pub(crate) fn new_id() -> u64 {
    static NEXT_ID: AtomicU64 = AtomicU64::new(0);
    NEXT_ID.fetch_add(1, Ordering::Relaxed)
}

/// A switching key in transformed form. Clones share its words.
#[derive(Debug, Clone)]
pub struct SwitchKey {
    id: u64,
    layout: DigitLayout,
    batch: Batch,
}

impl SwitchKey {
    /// Wraps a batch of [`DigitLayout::key_shape`], checking its residues.
    pub fn new(ring: &Ring, layout: DigitLayout, batch: Batch) -> Result<Self, Error> {
        let (found, expected) = (batch.shape(), layout.key_shape());
        require!(
            "switching key",
            found == expected,
            "the batch has {found:?}; this layout needs {expected:?}"
        );
        if layout != layout.uncut() {
            layout.check_ring(ring, "switching key")?;
        }
        ring.check_rows(&batch, &layout.positions().collect::<Vec<_>>())?;
        Ok(Self { id: new_id(), layout, batch })
    }

    /// A number that this key shares only with its clones, for back ends that keep copies.
    pub fn id(&self) -> u64 {
        self.id
    }

    /// How the key divides the chain.
    pub fn layout(&self) -> DigitLayout {
        self.layout
    }

    /// The key's polynomials; an item is a digit.
    pub fn batch(&self) -> &Batch {
        &self.batch
    }

    /// One row, by its prime's position in the chain.
    pub(crate) fn row(&self, digit: usize, half: usize, position: usize) -> &[u64] {
        self.batch.row(digit, half, self.layout.row_of(position))
    }
}

impl PartialEq for SwitchKey {
    fn eq(&self, other: &Self) -> bool {
        self.layout == other.layout && self.batch == other.batch
    }
}

impl Eq for SwitchKey {}
