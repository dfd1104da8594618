//! The ring operations, as data.

mod check;

use std::ops::Range;

pub use check::hoisted_shape;

use crate::{Group, SwitchKey};

/// The most polynomials in an item.
pub const MAX_POLYS: usize = 16;

/// One operation on batches of a back end's type `V`.
///
/// Unless a variant says otherwise: operands are in transformed form; a batch of one is broadcast
/// against a larger one; a missing polynomial counts as zero; and the result has as many primes as
/// the operand with the fewest. Items multiply as polynomials in a second variable, so product
/// `n` is `Σ left[i] · right[n − i]`.
#[derive(Debug)]
#[non_exhaustive]
#[allow(missing_docs)] // Each variant's text covers its fields.
pub enum Op<'a, V> {
    /// The negacyclic NTT of every row.
    Forward(&'a V),
    /// The inverse NTT of every row, the factor `1/N` included.
    Inverse(&'a V),
    /// The sum.
    Add(&'a V, &'a V),
    /// The first minus the second.
    Sub(&'a V, &'a V),
    /// The negation.
    Negate(&'a V),
    /// The first `primes` rows of every polynomial.
    Truncate { input: &'a V, primes: usize },
    /// The given items of batches with equal polynomials and primes, in order.
    Gather(Vec<(&'a V, Range<usize>)>),
    /// `left · right + addend`. With one polynomial in each, this is `mad_mod`.
    Multiply { left: &'a V, right: &'a V, addend: Option<&'a V> },
    /// The sum of the pairs' products.
    Dot(Vec<(&'a V, &'a V)>),
    /// `Σ term · factor`, plus `constant` in every entry of the first polynomial. A factor or
    /// constant is one residue for each prime, and limits the result's primes like an operand.
    Linear { terms: Vec<(&'a V, &'a [u64])>, constant: Option<&'a [u64]> },
    /// `left · right + addend` for row-major matrices of items, where `left` has `inner` columns
    /// and `right` has `inner` rows. Only the addend is broadcast.
    MatMul { left: &'a V, right: &'a V, addend: Option<&'a V>, inner: usize },
    /// `X → X^element` in every polynomial, for an odd element below `2N`.
    Automorphism { input: &'a V, element: usize },
    /// Division by the last prime, rounded to the nearest integer, which removes that prime.
    DivideRound(&'a V),
    /// Takes polynomials `(c0, c1, t)` from `input` and cuts `t` into digits `d_j`. The result is
    /// `(c0, c1) + round(Σ d_j · key_j / P)`, where `P` is the product of the special primes. With
    /// `rescale`, [`Op::DivideRound`] follows. `addend`, a pair with at least the result's primes,
    /// is added last.
    KeySwitch { input: SwitchInput<'a, V>, key: &'a SwitchKey, rescale: bool, addend: Option<&'a V> },
    /// [`Op::KeySwitch`], with a rescale, of a pair's square or with `doubles` twice that. `constant` is then added as
    /// in [`Op::Linear`], and has at least the result's primes. This doubles the degree of a Chebyshev polynomial.
    Square { input: &'a V, key: &'a SwitchKey, doubles: bool, constant: &'a [u64] },
    /// Polynomial `poly` of each item, taken modulo the first prime alone as the integers nearest zero,
    /// over `primes` primes.
    Raise { input: &'a V, poly: usize, primes: usize },
    /// A double-hoisted linear transform of pairs (Bossuat et al., Eurocrypt 2021), which works modulo
    /// the special primes too, and takes centred digits.
    ///
    /// A baby step is `P` times the rotated pair, as a key switch leaves it before its division; `None`
    /// is `P` times the pair itself. A group sums its diagonals times their baby steps. Its giant step
    /// divides the second polynomial by `P`, rotates likewise, and adds the result to a later group.
    /// The last group's sum is divided by `P`, and with `rescale` by the last prime too.
    Transform { input: &'a V, babies: &'a [Option<Rotation<'a>>], groups: &'a [Group<'a>], rescale: bool },
}

/// Where [`Op::KeySwitch`] takes its three polynomials `(c0, c1, t)`.
#[derive(Debug)]
#[non_exhaustive]
pub enum SwitchInput<'a, V> {
    /// The three polynomials of each item.
    Triple(&'a V),
    /// The product of two pairs.
    Product(&'a V, &'a V),
    /// `(σ(a0), 0, σ(a1))` for a pair `a` and the automorphism `σ` of this element.
    Automorphism(&'a V, usize),
}

impl<V> Clone for SwitchInput<'_, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<V> Copy for SwitchInput<'_, V> {}

/// An automorphism's element, and the key that switches its result back.
pub type Rotation<'a> = (usize, &'a SwitchKey);

impl<'a, V> Op<'a, V> {
    /// A short name for messages.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Forward(_) => "ntt",
            Self::Inverse(_) => "inverse_ntt",
            Self::Add(..) => "add",
            Self::Sub(..) => "sub",
            Self::Negate(_) => "negate",
            Self::Truncate { .. } => "truncate",
            Self::Gather(_) => "gather",
            Self::Multiply { .. } => "multiply",
            Self::Dot(_) => "dot",
            Self::Linear { .. } => "linear",
            Self::MatMul { .. } => "matmul",
            Self::Automorphism { .. } => "automorphism",
            Self::DivideRound(_) => "divide_round",
            Self::KeySwitch { .. } => "key_switch",
            Self::Square { .. } => "square",
            Self::Raise { .. } => "raise",
            Self::Transform { .. } => "transform",
        }
    }

    /// The same operation on other batches, such as another back end's copies.
    pub fn try_map<W, E>(&self, mut to: impl FnMut(&'a V) -> Result<&'a W, E>) -> Result<Op<'a, W>, E> {
        Ok(match *self {
            Self::Forward(input) => Op::Forward(to(input)?),
            Self::Inverse(input) => Op::Inverse(to(input)?),
            Self::Add(left, right) => Op::Add(to(left)?, to(right)?),
            Self::Sub(left, right) => Op::Sub(to(left)?, to(right)?),
            Self::Negate(input) => Op::Negate(to(input)?),
            Self::Truncate { input, primes } => Op::Truncate { input: to(input)?, primes },
            Self::Gather(ref parts) => Op::Gather(
                parts.iter().map(|(part, items)| Ok((to(part)?, items.clone()))).collect::<Result<_, E>>()?,
            ),
            Self::Multiply { left, right, addend } => {
                Op::Multiply { left: to(left)?, right: to(right)?, addend: addend.map(to).transpose()? }
            }
            Self::Dot(ref pairs) => Op::Dot(
                pairs.iter().map(|&(left, right)| Ok((to(left)?, to(right)?))).collect::<Result<_, E>>()?,
            ),
            Self::Linear { ref terms, constant } => Op::Linear {
                terms: terms
                    .iter()
                    .map(|&(term, factor)| Ok((to(term)?, factor)))
                    .collect::<Result<_, E>>()?,
                constant,
            },
            Self::MatMul { left, right, addend, inner } => {
                Op::MatMul { left: to(left)?, right: to(right)?, addend: addend.map(to).transpose()?, inner }
            }
            Self::Automorphism { input, element } => Op::Automorphism { input: to(input)?, element },
            Self::DivideRound(input) => Op::DivideRound(to(input)?),
            Self::Square { input, key, doubles, constant } => {
                Op::Square { input: to(input)?, key, doubles, constant }
            }
            Self::Raise { input, poly, primes } => Op::Raise { input: to(input)?, poly, primes },
            Self::Transform { input, babies, groups, rescale } => {
                Op::Transform { input: to(input)?, babies, groups, rescale }
            }
            Self::KeySwitch { input, key, rescale, addend } => {
                let input = match input {
                    SwitchInput::Triple(triple) => SwitchInput::Triple(to(triple)?),
                    SwitchInput::Product(left, right) => SwitchInput::Product(to(left)?, to(right)?),
                    SwitchInput::Automorphism(pair, element) => SwitchInput::Automorphism(to(pair)?, element),
                };
                Op::KeySwitch { input, key, rescale, addend: addend.map(to).transpose()? }
            }
        })
    }
}
