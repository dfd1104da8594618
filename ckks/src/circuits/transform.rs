//! Encoded diagonals with their baby and giant steps, run as one double-hoisted operation.

use std::collections::BTreeMap;
use std::sync::Arc;

use num_complex::Complex64;
use rayon::prelude::*;
use vulkhe_engine::{Diagonals, DigitLayout, Op, Rotation};

use crate::encoding::{DiagonalEncoding, period_of};
use crate::{DeviceCiphertext, Engine, EngineError, Evaluator, Result};

/// The terms of a transform that are summed before one rotation.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Group {
    /// For each term, the rotation of the input that its diagonal multiplies, in slots. 0 is none.
    pub babies: Vec<isize>,
    /// The rotation of its sum, and the later group that this is added to. Only the last group has none.
    pub link: Option<(isize, usize)>,
}

/// The distinct steps, in order.
fn distinct(steps: impl Iterator<Item = isize>) -> Vec<isize> {
    let mut steps: Vec<isize> = steps.collect();
    steps.sort_unstable();
    steps.dedup();
    steps
}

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
    /// The rotation that takes a group's sum to the next, or to the result.
    fn step_of(&self, giant: isize) -> isize {
        self.stride.map_or(giant, |stride| stride * giant.signum())
    }

    /// The steps that need keys, with repeats.
    pub(crate) fn steps(&self) -> impl Iterator<Item = isize> {
        distinct(self.groups.values().flatten().copied())
            .into_iter()
            .chain(self.groups.keys().map(|&giant| self.step_of(giant)))
            .filter(|&step| step != 0)
    }

    pub(crate) fn count(&self) -> usize {
        self.groups.values().map(Vec::len).sum()
    }

    /// Each group with its giant step. The furthest come first, so that every sum goes to a later group, and the
    /// last is not rotated.
    fn linked(&self) -> (Vec<isize>, Vec<Group>) {
        let mut giants: Vec<isize> =
            self.groups.keys().copied().filter(|&giant| giant != 0).chain([0]).collect();
        giants.sort_by_key(|giant| std::cmp::Reverse(giant.abs()));
        let group = |&giant: &isize| {
            let step = self.step_of(giant);
            let parent = giants.iter().position(|&parent| giant != 0 && parent == giant - step);
            let babies = self.groups.get(&giant).cloned().unwrap_or_default();
            Group { babies, link: parent.map(|parent| (step, parent)) }
        };
        let groups = giants.iter().map(group).collect();
        (giants, groups)
    }
}

#[derive(Debug)]
pub(super) struct EncodedGroup {
    pub(super) diagonals: Diagonals,
    /// Numbers in the transform's list.
    pub(super) babies: Vec<usize>,
    /// The step that takes its sum to a later group, and that group's number.
    pub(super) link: Option<(isize, usize)>,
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
        let (giants, groups) = terms.linked();
        let encode = |(&giant, Group { babies, .. }): (&isize, &Group)| {
            let values: Vec<_> = babies.par_iter().map(|&baby| slots(giant, baby)).collect();
            let period = values.iter().map(|values| period_of(values)).max().unwrap_or(1);
            let fill = |term: usize, own: &mut [Complex64]| own.copy_from_slice(&values[term][..period]);
            let (parameters, is_real) = (evaluator.parameters(), false);
            let diagonals =
                DiagonalEncoding { parameters, layout, scale, period, is_real }.rows(values.len(), fill)?;
            advance(values.len()).map(|()| diagonals)
        };
        let diagonals = giants.iter().zip(&groups).map(encode).collect::<Result<_>>()?;
        Self::from_diagonals(evaluator, &groups, layout, diagonals)
    }

    /// Takes the diagonals of each group, which has `None` if it has no terms.
    pub(crate) fn from_diagonals(
        evaluator: &Evaluator,
        groups: &[Group],
        layout: DigitLayout,
        diagonals: Vec<Option<Diagonals>>,
    ) -> Result<Self> {
        let (ring, mut babies) =
            (evaluator.parameters().ring(), distinct(groups.iter().flat_map(|group| &group.babies).copied()));
        babies.extend(babies.is_empty().then_some(0));
        let group = |(group, diagonals): (&Group, Option<Diagonals>)| {
            let number = |baby: &isize| babies.partition_point(|other| other < baby);
            // The operation wants a term in every group, so an empty one gets a diagonal of zeros.
            let clear = |words: &mut [u64]| -> Result<()> {
                words.fill(0);
                Ok(())
            };
            let (diagonals, babies) = match diagonals {
                Some(diagonals) => (diagonals, group.babies.iter().map(number).collect()),
                None => (Diagonals::from_runs(ring, layout, 1, ring.degree(), clear)?, vec![0]),
            };
            Ok(EncodedGroup { diagonals, babies, link: group.link })
        };
        let groups = groups.iter().zip(diagonals).map(group).collect::<Result<_>>()?;
        Ok(Self { engine: Arc::clone(&evaluator.engine), babies, groups })
    }

    pub(crate) fn check_owner(&self, evaluator: &Evaluator) -> Result<()> {
        if Arc::ptr_eq(&self.engine, &evaluator.engine) {
            Ok(())
        } else {
            Err(EngineError::ForeignBatch.into())
        }
    }

    /// The host memory that its diagonals take.
    pub(crate) fn bytes(&self) -> u64 {
        self.groups.iter().map(|group| size_of_val(group.diagonals.words()) as u64).sum()
    }

    /// The steps that need keys, with repeats.
    pub(crate) fn steps(&self) -> impl Iterator<Item = isize> {
        let giants = self.groups.iter().filter_map(|group| Some(group.link?.0));
        self.babies.iter().copied().filter(|&step| step != 0).chain(giants)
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
            Some(vulkhe_engine::Group { diagonals, babies, giant })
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
