//! Operations on single rows: one polynomial modulo one prime.

use std::sync::OnceLock;

use crate::error::require;
use crate::simd::{self, InstructionSet, RowKernels, Values};
use crate::{Error, MIN_DEGREE, Modulus, ShoupFactor, ntt};

/// `Z_q[X]/(X^N + 1)` for one prime of a [`Ring`](crate::Ring).
///
/// The methods work in place on the calling thread, copy nothing to the heap and never branch on
/// a row's contents, so they suit secrets. Rows hold `N` residues unless a method says otherwise;
/// any other length is an error.
pub struct PrimeRing {
    modulus: Modulus,
    twiddles: Vec<ShoupFactor>,
    degree_inverse: ShoupFactor,
    kernels: Option<Box<dyn RowKernels>>,
    /// By the logarithm of their degree.
    subrings: Vec<OnceLock<PrimeRing>>,
}

impl PrimeRing {
    pub(crate) fn new(modulus: Modulus, degree: usize, set: Option<&InstructionSet>) -> Self {
        Self::with_twiddles(modulus, ntt::twiddles(&modulus, degree), set)
    }

    fn with_twiddles(modulus: Modulus, twiddles: Vec<ShoupFactor>, set: Option<&InstructionSet>) -> Self {
        let degree_inverse = modulus.shoup(modulus.inverse(twiddles.len() as u64));
        Self {
            kernels: set.and_then(|set| (set.build)(&modulus, &twiddles)),
            subrings: (0..twiddles.len().ilog2()).map(|_| OnceLock::new()).collect(),
            modulus,
            twiddles,
            degree_inverse,
        }
    }

    /// The ring of the polynomials in `X^(N/degree)`, whose tables are made at the first call. Its root is that power
    /// of `ψ`, so its transform has one entry for each run of equal entries in this ring's. It serves this workspace.
    #[doc(hidden)]
    pub fn subring(&self, degree: usize) -> Result<&Self, Error> {
        let whole = self.twiddles.len();
        require!(
            "subring",
            degree.is_power_of_two() && (MIN_DEGREE..=whole).contains(&degree),
            "the degree is {degree}; use a power of two from {MIN_DEGREE} to {whole}"
        );
        let Some(subring) = self.subrings.get(degree.ilog2() as usize) else { return Ok(self) };
        let set = simd::chosen(degree)?.filter(|_| self.kernels.is_some());
        Ok(subring.get_or_init(|| Self::with_twiddles(self.modulus, self.twiddles[..degree].to_vec(), set)))
    }

    /// The prime.
    pub fn modulus(&self) -> &Modulus {
        &self.modulus
    }

    /// `ψ^rev(i)` for each `i < N`, where `ψ` is the smallest root of order `2N`.
    pub fn twiddles(&self) -> &[ShoupFactor] {
        &self.twiddles
    }

    /// Replaces coefficients by values: entry `i` becomes the value at `ψ^(2·rev(i) + 1)`.
    pub fn forward(&self, row: &mut [u64]) -> Result<(), Error> {
        self.check(&[row.len()])?;
        if let Some(kernels) = self.kernels() {
            kernels.forward(row, None);
            return Ok(());
        }
        self.forward_plain(row);
        Ok(())
    }

    /// Undoes [`Self::forward`], the factor `1/N` included.
    pub fn inverse(&self, row: &mut [u64]) -> Result<(), Error> {
        self.check(&[row.len()])?;
        if let Some(kernels) = self.kernels() {
            kernels.inverse(row, Values::InPlace, false);
            return Ok(());
        }
        self.inverse_plain(row);
        Ok(())
    }

    /// `row += addend`.
    pub fn add(&self, row: &mut [u64], addend: &[u64]) -> Result<(), Error> {
        self.check(&[row.len(), addend.len()])?;
        if let Some(kernels) = self.kernels() {
            kernels.add(row, None, addend, false);
            return Ok(());
        }
        row.iter_mut().zip(addend).for_each(|(x, &y)| *x = self.modulus.add(*x, y));
        Ok(())
    }

    /// `row = −row`.
    pub fn negate(&self, row: &mut [u64]) -> Result<(), Error> {
        self.check(&[row.len()])?;
        row.iter_mut().for_each(|x| *x = self.modulus.negate(*x));
        Ok(())
    }

    /// `row += left · right`, entry by entry.
    pub fn multiply_add(&self, row: &mut [u64], left: &[u64], right: &[u64]) -> Result<(), Error> {
        self.check(&[row.len(), left.len(), right.len()])?;
        if let Some(kernels) = self.kernels() {
            kernels.multiply_add(row, left, right);
            return Ok(());
        }
        for ((x, &a), &b) in row.iter_mut().zip(left).zip(right) {
            *x = self.modulus.mad(a, b, *x);
        }
        Ok(())
    }

    /// `row += addend · factor`, for a public `factor`.
    pub fn scale_add(&self, row: &mut [u64], addend: &[u64], factor: u64) -> Result<(), Error> {
        self.check(&[row.len(), addend.len()])?;
        let factor = self.modulus.shoup(factor);
        for (x, &y) in row.iter_mut().zip(addend) {
            *x = self.modulus.add(*x, self.modulus.mul_shoup(y, factor));
        }
        Ok(())
    }

    /// `row *= factor`, for a public `factor`.
    pub fn scale(&self, row: &mut [u64], factor: u64) -> Result<(), Error> {
        self.check(&[row.len()])?;
        if let Some(kernels) = self.kernels() {
            kernels.scale(row, None, self.modulus.reduce(factor));
            return Ok(());
        }
        let factor = self.modulus.shoup(factor);
        row.iter_mut().for_each(|x| *x = self.modulus.mul_shoup(*x, factor));
        Ok(())
    }

    /// Fills `row` with the residues of `values`, which may be any signed words.
    pub fn set_signed(&self, row: &mut [u64], values: &[i64]) -> Result<(), Error> {
        self.check(&[row.len(), values.len()])?;
        if let Some(kernels) = self.kernels() {
            kernels.set_signed(row, values);
            return Ok(());
        }
        row.iter_mut().zip(values).for_each(|(x, &value)| *x = self.modulus.reduce_signed(value));
        Ok(())
    }

    pub(crate) fn kernels(&self) -> Option<&dyn RowKernels> {
        self.kernels.as_deref()
    }

    pub(crate) fn forward_plain(&self, row: &mut [u64]) {
        ntt::forward(&self.modulus, &self.twiddles, row);
    }

    pub(crate) fn inverse_plain(&self, row: &mut [u64]) {
        ntt::inverse(&self.modulus, &self.twiddles, self.degree_inverse, row);
    }

    fn check(&self, lengths: &[usize]) -> Result<(), Error> {
        let expected = self.twiddles.len();
        match lengths.iter().find(|&&length| length != expected) {
            Some(&found) => Err(Error::Length { expected, found }),
            None => Ok(()),
        }
    }
}

impl std::fmt::Debug for PrimeRing {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.modulus.value().fmt(formatter)
    }
}
