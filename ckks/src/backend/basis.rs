//! Series in the clear: their bases, and division by a basis polynomial.

/// The polynomials `B_k` that a series is a sum of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Basis {
    /// `x^k`.
    Power,
    /// `T_k(x)`.
    Chebyshev,
}

/// The coefficients up to the last that is not zero, or a single zero.
pub fn trimmed(coefficients: &[f64]) -> &[f64] {
    let last = coefficients.iter().rposition(|&c| c != 0.0).unwrap_or(0);
    coefficients.get(..=last).unwrap_or(&[0.0])
}

impl Basis {
    /// Writes a series as `quotient · B_n + remainder`, and gives those two, [`trimmed`].
    pub fn divide(self, coefficients: &[f64], n: usize) -> (Vec<f64>, Vec<f64>) {
        let mut remainder = coefficients.to_vec();
        if self == Self::Chebyshev && n > 0 {
            // T_(n+j) = 2·T_n·T_j − T_|n−j|.
            for j in (1..remainder.len().saturating_sub(n)).rev() {
                remainder[n.abs_diff(j)] -= remainder[n + j];
                remainder[n + j] *= 2.0;
            }
        }
        let (remainder, quotient) = remainder.split_at(n.min(remainder.len()));
        (trimmed(quotient).to_vec(), trimmed(remainder).to_vec())
    }
}
