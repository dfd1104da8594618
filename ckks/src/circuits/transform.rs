//! Encoded diagonals with their baby and giant steps, run as one double-hoisted operation.

use std::collections::BTreeMap;
use std::sync::Arc;

use num_complex::Complex64;
use rayon::prelude::*;
use vulkhe_engine::{Batch, Diagonals, DigitLayout, Group, Op, Rotation, Shape};

use crate::{DeviceCiphertext, Engine, EngineError, Evaluator, Result, encoding};

/// Which diagonals there are. That at offset `giant + baby` multiplies the baby rotation of the input, and
/// is then rotated by `giant`.
#[derive(Debug, Clone)]
pub(crate) struct Terms {
    /// For each giant step, its baby steps.
    pub(crate) groups: BTreeMap<isize, Vec<isize>>,
    /// With a stride, giant steps are its consecutive multiples, and go by Horner's rule, which takes one
    /// key in each direction.
    pub(crate) stride: Option<isize>,
}

impl Terms {
    /// The distinct baby steps, in order.
    fn babies(&self) -> Vec<isize> {
        let mut babies: Vec<isize> = self.groups.values().flatten().copied().collect();
        babies.sort_unstable();
        babies.dedup();
        babies
    }

    /// The rotation that takes a group's sum to the next, or to the result.
    fn step_of(&self, giant: isize) -> isize {
        self.stride.map_or(giant, |stride| stride * giant.signum())
    }

    /// The steps that need keys, with repeats.
    pub(crate) fn steps(&self) -> impl Iterator<Item = isize> {
        self.babies()
            .into_iter()
            .chain(self.groups.keys().map(|&giant| self.step_of(giant)))
            .filter(|&step| step != 0)
    }

    pub(crate) fn count(&self) -> usize {
        self.groups.values().map(Vec::len).sum()
    }
}

#[derive(Debug)]
pub(super) struct EncodedGroup {
    pub(super) giant: isize,
    pub(super) diagonals: Diagonals,
    /// Numbers in the transform's list.
    pub(super) babies: Vec<usize>,
    /// The step that takes its sum to a later group, and that group's number.
    link: Option<(isize, usize)>,
}

/// Its diagonals reach a device when they are first used, and leave when it is dropped.
#[derive(Debug)]
pub(crate) struct EncodedTransform {
    engine: Arc<Engine>,
    pub(super) babies: Vec<isize>,
    pub(super) groups: Vec<EncodedGroup>,
}

impl EncodedTransform {
    /// Encodes `slots(giant, baby)` for each term, for operands up to the last data prime of `layout`.
    /// `advance` hears how many are done, after each group.
    pub(crate) fn new(
        evaluator: &Evaluator,
        terms: &Terms,
        layout: DigitLayout,
        scale: f64,
        slots: impl Fn(isize, isize) -> Vec<Complex64> + Sync,
        mut advance: impl FnMut(usize) -> Result<()>,
    ) -> Result<Self> {
        let (parameters, positions) = (evaluator.parameters(), layout.positions().collect::<Vec<_>>());
        let (ring, babies) = (parameters.ring(), terms.babies());
        // The furthest come first, so that every sum goes to a later group, and the last is not rotated.
        let mut giants: Vec<isize> =
            terms.groups.keys().copied().filter(|&giant| giant != 0).chain([0]).collect();
        giants.sort_by_key(|giant| std::cmp::Reverse(giant.abs()));
        let group = |&giant: &isize| {
            let own = terms.groups.get(&giant).map_or(&[][..], |own| own);
            // A group with no terms of its own gets a diagonal of zeros.
            let mut batch = Batch::zeros(ring, Shape::new(own.len().max(1), 1, positions.len()))?;
            batch.words_mut().par_chunks_exact_mut(positions.len() * ring.degree()).zip(own).try_for_each(
                |(rows, &baby)| {
                    encoding::encode_into(
                        parameters,
                        &slots(giant, baby),
                        scale,
                        layout.kept_primes() - 1,
                        &positions,
                        rows,
                    )
                },
            )?;
            advance(own.len())?;
            let step = terms.step_of(giant);
            Ok(EncodedGroup {
                giant,
                diagonals: Diagonals::new(ring, layout, &batch)?,
                babies: if own.is_empty() {
                    vec![0]
                } else {
                    own.iter().map(|baby| babies.partition_point(|other| other < baby)).collect()
                },
                link: giants
                    .iter()
                    .position(|&parent| giant != 0 && parent == giant - step)
                    .map(|parent| (step, parent)),
            })
        };
        let groups = giants.iter().map(group).collect::<Result<_>>()?;
        Ok(Self { engine: Arc::clone(&evaluator.engine), babies, groups })
    }

    pub(super) fn check_owner(&self, evaluator: &Evaluator) -> Result<()> {
        if Arc::ptr_eq(&self.engine, &evaluator.engine) {
            Ok(())
        } else {
            Err(EngineError::ForeignBatch.into())
        }
    }

    /// The result, declared to have `scale`, or `None` if the evaluator lacks the key for a step's `element`.
    pub(crate) fn apply(
        &self,
        evaluator: &Evaluator,
        input: &DeviceCiphertext,
        element: impl Fn(isize) -> Option<usize>,
        rescale: bool,
        scale: f64,
    ) -> Option<Result<DeviceCiphertext>> {
        let rotation = |step: isize| -> Option<Rotation<'_>> { evaluator.rotation(element(step)?) };
        let babies =
            self.babies.iter().map(|&step| if step == 0 { Some(None) } else { rotation(step).map(Some) });
        let groups = self.groups.iter().map(|EncodedGroup { diagonals, babies, link, .. }| {
            let giant = match *link {
                Some((step, parent)) => Some((rotation(step)?, parent)),
                None => None,
            };
            Some(Group { diagonals, babies, giant })
        });
        let (babies, groups) = (&babies.collect::<Option<Vec<_>>>()?, &groups.collect::<Option<Vec<_>>>()?);
        Some(evaluator.run(&Op::Transform { input: &input.batch, babies, groups, rescale }, scale))
    }
}

// It never changes, and holds its engine only to hand memory back.
impl std::panic::RefUnwindSafe for EncodedTransform {}

impl Drop for EncodedTransform {
    fn drop(&mut self) {
        self.groups.iter().for_each(|group| self.engine.forget_diagonals(&group.diagonals));
    }
}
