//! The keys that bootstrapping needs, each cut to the levels that use it.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::ControlFlow;

use vulkhe_host_ref::{Batch, DigitLayout, Shape, Shaped, SwitchKey};
use zeroize::Zeroizing;

use super::dft::{element, factors};
use super::outline::Outline;
use crate::progress::{Meter, unwatched};
use crate::rows::{for_each_row, prefix};
use crate::sampler::Sampler;
use crate::seed::Seed;
use crate::{Parameters, Progress, Result, SecretKey};

/// One of the keys.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Part {
    /// To the sparse secret, over the first prime and the last alone.
    ToSparse(DigitLayout),
    /// An encryption of the sparse secret times the first special prime, over this many primes. A raised
    /// polynomial is small, so it needs no digits.
    FromSparse(usize),
    Relin(DigitLayout),
    /// A Galois key for the levels above the user's, which serves the user's too.
    High(usize, DigitLayout),
    /// A Galois key for the levels below.
    Low(usize, DigitLayout),
}

impl Part {
    fn layout(self) -> Result<DigitLayout, usize> {
        match self {
            Self::ToSparse(layout) | Self::Relin(layout) | Self::High(_, layout) | Self::Low(_, layout) => {
                Ok(layout)
            }
            Self::FromSparse(primes) => Err(primes),
        }
    }

    pub(crate) fn shape(self) -> Shape {
        self.layout().map_or_else(|primes| Shape::new(1, 2, primes), DigitLayout::key_shape)
    }

    pub(crate) fn positions(self) -> Vec<usize> {
        self.layout().map_or_else(prefix, |layout| layout.positions().collect())
    }

    fn rows(self) -> u64 {
        let Shape { items, polys, primes } = self.shape();
        (items * polys * primes) as u64
    }
}

/// Every key, in the order of its file.
pub(crate) fn parts(parameters: &Parameters) -> Result<Vec<Part>> {
    parts_of(Outline::of(parameters)?)
}

/// Their bytes in memory.
pub(super) fn key_bytes(outline: Outline<'_>) -> Result<u64> {
    Ok(parts_of(outline)?.iter().map(|part| 8 * part.rows() * outline.degree as u64).sum())
}

fn parts_of(outline: Outline<'_>) -> Result<Vec<Part>> {
    let Outline { degree, primes, layout: whole, refresh } = outline;
    let [to_coefficients, to_slots] = factors(refresh, degree);

    let (mut low, mut high) = (BTreeMap::new(), BTreeMap::new());
    let conjugation = 2 * degree - 1;
    high.insert(conjugation, whole.cut_to(refresh.reduction_level() + 2)?);
    // From the bottom up, so that a key that serves several levels keeps the highest.
    for factor in to_slots.iter().rev() {
        let layout = factor.layout(outline)?;
        high.extend(factor.terms().steps().map(|step| (element(degree, step), layout)));
    }
    high.extend(refresh.repeat_steps(degree).map(|step| (element(degree, step), whole)));
    let layout = to_coefficients[0].layout(outline)?;
    let terms: Vec<_> = to_coefficients.iter().map(|factor| factor.terms()).collect();
    low.extend(
        terms
            .iter()
            .flat_map(|terms| terms.steps())
            .chain(refresh.repeat_steps(degree).filter(|_| to_coefficients[0].masked))
            .map(|step| (element(degree, step), layout)),
    );

    let first = [
        Part::ToSparse(DigitLayout::new(primes.len(), 1, 1)?.cut_to(1)?),
        Part::FromSparse(refresh.raised_level() + 2),
        Part::Relin(whole.cut_to(refresh.reduction_level() + 1)?),
    ];
    let high = high.into_iter().map(|(element, layout)| Part::High(element, layout));
    Ok(first
        .into_iter()
        .chain(high)
        .chain(low.into_iter().map(|(element, layout)| Part::Low(element, layout)))
        .collect())
}

#[derive(Clone)]
pub(super) enum Words {
    Key(SwitchKey),
    Pair(Batch),
}

/// Everything that an evaluator needs to bootstrap. Clones share their data.
///
/// It includes the keys for relinearization, conjugation and [some rotations](Self::rotation_steps).
#[derive(Clone)]
pub struct BootstrapKeys {
    parameters: Parameters,
    /// With the seed of each digit's second polynomial.
    pub(super) parts: Vec<(Part, Words, Vec<Seed>)>,
}

impl BootstrapKeys {
    pub(crate) fn empty(parameters: &Parameters) -> Self {
        Self { parameters: parameters.clone(), parts: Vec::new() }
    }

    pub(crate) fn push(&mut self, part: Part, batch: Batch, seeds: Vec<Seed>) -> Result<()> {
        let words = match part.layout() {
            Ok(layout) => Words::Key(SwitchKey::new(self.parameters.ring(), layout, batch)?),
            Err(_) => Words::Pair(batch),
        };
        self.parts.push((part, words, seeds));
        Ok(())
    }

    pub(crate) fn batches(&self) -> impl ExactSizeIterator<Item = (&Batch, &[Seed])> {
        self.parts.iter().map(|(_, words, seeds)| match words {
            Words::Key(key) => (key.batch(), &seeds[..]),
            Words::Pair(pair) => (pair, &seeds[..]),
        })
    }

    /// Their parameters.
    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// The rotations that they also have keys for, each as its step nearest zero.
    pub fn rotation_steps(&self) -> Vec<isize> {
        let has = |element| {
            self.parts.iter().any(|(part, ..)| matches!(*part, Part::High(own, _) if own == element))
        };
        self.parameters.steps_of(has)
    }
}

impl PartialEq for BootstrapKeys {
    fn eq(&self, other: &Self) -> bool {
        self.parameters == other.parameters && self.batches().eq(other.batches())
    }
}

impl fmt::Debug for BootstrapKeys {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shapes: Vec<Shape> = self.batches().map(|(batch, _)| batch.shape()).collect();
        formatter
            .debug_struct("BootstrapKeys")
            .field("parameters", &self.parameters)
            .field("shapes", &shapes)
            .finish()
    }
}

impl SecretKey {
    /// The keys for bootstrapping, which take gigabytes and seconds; [`Parameters::bootstrap_report`] has
    /// their size.
    pub fn bootstrap_keys(&self) -> Result<BootstrapKeys> {
        self.bootstrap_keys_with_progress(unwatched)
    }

    /// [`Self::bootstrap_keys`], with reports to a callback.
    pub fn bootstrap_keys_with_progress(
        &self,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<BootstrapKeys> {
        let (parameters, parts) = (&self.parameters, parts(&self.parameters)?);
        let mut meter = Meter::start(parts.iter().map(|part| part.rows()).sum(), &mut progress)?;
        // It lives only as long as this call, and is then wiped.
        let coefficients = Sampler::new()?.sparse(parameters.degree(), parameters.refresh()?.secret_weight);
        let sparse = Self::with_coefficients(parameters, &coefficients)?;
        let mut keys = BootstrapKeys::empty(parameters);
        for part in parts {
            let seeded = match part {
                Part::ToSparse(layout) => sparse.switching_key(&self.words, layout)?,
                Part::Relin(layout) => self.key_from_square(layout)?,
                Part::High(element, layout) | Part::Low(element, layout) => {
                    self.key_from_image(element, layout)?
                }
                Part::FromSparse(primes) => {
                    let mut message = Zeroizing::new(sparse.words[..primes * parameters.degree()].to_vec());
                    for_each_row(parameters.ring(), &mut message, |row, prime, _| {
                        prime.scale(row, parameters.primes()[primes - 1])
                    })?;
                    let pair = self.encrypted(primes, 1.0, Some(&message))?;
                    keys.push(part, pair.batch, pair.seed.into_iter().collect())?;
                    meter.advance(part.rows())?;
                    continue;
                }
            };
            keys.parts.push((part, Words::Key(seeded.key), seeded.seeds.into_iter().flatten().collect()));
            meter.advance(part.rows())?;
        }
        Ok(keys)
    }
}
