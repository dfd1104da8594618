//! A plaintext matrix times an encrypted vector, by diagonals, with baby and giant steps
//! (Halevi and Shoup, Crypto 2018).
//!
//! The product is `Σ diagonal_d · rotate(x, d)`. Writing `d = giant + baby`, the baby rotations of
//! `x` are hoisted, and each giant rotation is applied once, to a partial sum; see `transform`.
//!
//! A matrix smaller than the slots would have `rows + columns − 1` diagonals. Folding cuts that to
//! `rows`: an entry's product may land a multiple of the period away from its row, and a strided
//! slot sum then gathers each row's parts.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use num_complex::Complex64;
use vulkhe_engine::Op;

use super::{Circuit, EncodedTransform, SlotSum, Terms};
use crate::{DeviceCiphertext, Error, Evaluator, ObjectKind, Parameters, Result};

/// A diagonal's non-zero entries, by slot of the product.
type Diagonal = Vec<(usize, Complex64)>;

/// A giant step has transforms of its own, and costs about this many baby steps.
const GIANT_COST: usize = 4;

/// Which rotations a product makes.
#[derive(Debug, Clone)]
struct Steps {
    /// Offsets are split into a multiple of this and a remainder with its sign.
    giant_stride: isize,
    babies: Vec<isize>,
    giants: Vec<isize>,
    fold: SlotSum,
}

fn baby_step(offset: isize, giant_stride: isize) -> isize {
    (offset * giant_stride.signum()).rem_euclid(giant_stride.abs()) * giant_stride.signum()
}

impl Steps {
    /// The cheapest split, if a giant step costs so many others, and among those the one with the fewest giants.
    fn choose(offsets: &BTreeSet<isize>, fold: SlotSum, slots: usize, giant_cost: usize) -> Self {
        let spacing = offsets
            .iter()
            .filter(|&&offset| offset != 0)
            .map(|offset| 1 << offset.trailing_zeros())
            .min()
            .unwrap_or(1);
        let near_root = 1..=2 * offsets.len().isqrt() as isize + 2;
        let strides = near_root.map(|count| count * spacing).chain((0..slots.ilog2()).map(|log| 1 << log));
        let strides =
            strides.filter(|&stride| stride <= slots as isize / 2).flat_map(|stride| [stride, -stride]);
        let split = |giant_stride: isize| {
            let (babies, giants): (BTreeSet<_>, BTreeSet<_>) = offsets
                .iter()
                .map(|&offset| (baby_step(offset, giant_stride), offset - baby_step(offset, giant_stride)))
                .unzip();
            Self {
                giant_stride,
                babies: babies.into_iter().collect(),
                giants: giants.into_iter().collect(),
                fold,
            }
        };
        strides
            .map(split)
            .min_by_key(|steps| {
                (steps.all().count() + (giant_cost - 1) * steps.giants.len(), steps.giants.len())
            })
            .unwrap_or_else(|| split(1))
    }

    /// One for each rotation made.
    fn all(&self) -> impl Iterator<Item = isize> {
        self.babies
            .iter()
            .chain(&self.giants)
            .copied()
            .filter(|&step| step != 0)
            .chain(self.fold.rotation_steps())
    }

    fn distinct(&self) -> Vec<isize> {
        self.all().collect::<BTreeSet<_>>().into_iter().collect()
    }
}

/// A real or complex matrix in the clear, to multiply encrypted vectors by.
///
/// The input's first `columns` slots are the vector, and its others are ignored. The result's first
/// `rows` slots are the product, and its others hold partial sums, unless you ask for
/// [`Self::with_clean_slots`]. A product spends one level.
#[derive(Debug, Clone)]
pub struct Matrix {
    parameters: Parameters,
    rows: usize,
    columns: usize,
    /// A product lands in its row's slot, or a multiple of this further on.
    period: usize,
    diagonals: BTreeMap<isize, Diagonal>,
    steps: Steps,
}

impl Matrix {
    /// A dense or rectangular matrix from its entries, row after row. Zeros cost nothing where they
    /// fill whole diagonals.
    pub fn dense<T: Copy + Into<Complex64>>(
        parameters: &Parameters,
        rows: usize,
        columns: usize,
        entries: &[T],
    ) -> Result<Self> {
        if Some(entries.len()) != rows.checked_mul(columns) {
            return Err(Error::argument(
                "the number of entries",
                entries.len(),
                format!("give {rows} × {columns}"),
            ));
        }
        Self::new(
            parameters,
            rows,
            columns,
            entries.iter().enumerate().map(|(at, &value)| (at / columns, at % columns, value.into())),
            true,
        )
    }

    /// A square matrix from some of its diagonals. Entry `i` of the diagonal at `offset` lies in row
    /// `i` and column `(i + offset) mod size`. Diagonals with the same offset add up.
    pub fn from_diagonals<T: Copy + Into<Complex64>>(
        parameters: &Parameters,
        size: usize,
        diagonals: &[(isize, impl AsRef<[T]>)],
    ) -> Result<Self> {
        if let Some((offset, values)) = diagonals.iter().find(|(_, values)| values.as_ref().len() != size) {
            return Err(Error::argument(
                "a diagonal's length",
                values.as_ref().len(),
                format!("give {size} entries at offset {offset}"),
            ));
        }
        let entries = diagonals.iter().flat_map(|(offset, values)| {
            let column = move |row: usize| (row + offset.rem_euclid(size as isize) as usize) % size;
            values.as_ref().iter().enumerate().map(move |(row, &value)| (row, column(row), value.into()))
        });
        Self::new(parameters, size, size, entries, true)
    }

    /// The same matrix, with zeros in the slots of its result beyond the first `rows`. Partial sums
    /// there can overflow a polynomial, and show the weights to whoever decrypts.
    ///
    /// This spends no level. It takes up to `rows + columns − 1` diagonals in place of `rows`, and
    /// other rotation keys. For a very wide matrix, a product by `rows` ones is cheaper, for a level.
    pub fn with_clean_slots(&self) -> Result<Self> {
        let slots = self.parameters.slots() as isize;
        let entries = self.diagonals.iter().flat_map(|(&offset, entries)| {
            let column = move |slot: usize| (slot as isize + offset).rem_euclid(slots) as usize;
            entries.iter().map(move |&(slot, value)| (slot % self.period, column(slot), value))
        });
        Self::new(&self.parameters, self.rows, self.columns, entries, false)
    }

    /// The same matrix, split for the least work in place of the fewest keys. It has twice the baby steps and half
    /// the giant steps, which takes about half the transforms, and other rotation keys, a quarter more.
    ///
    /// Call it after [`Self::with_clean_slots`], which splits anew.
    #[must_use]
    pub fn with_fewer_giant_steps(&self) -> Self {
        let offsets = self.diagonals.keys().copied().collect();
        Self {
            steps: Steps::choose(&offsets, self.steps.fold, self.parameters.slots(), GIANT_COST),
            ..self.clone()
        }
    }

    fn new(
        parameters: &Parameters,
        rows: usize,
        columns: usize,
        entries: impl Iterator<Item = (usize, usize, Complex64)> + Clone,
        may_fold: bool,
    ) -> Result<Self> {
        let slots = parameters.slots();
        if !(1..=slots).contains(&rows) || !(1..=slots).contains(&columns) {
            return Err(Error::argument(
                "a matrix's rows and columns",
                (rows, columns),
                format!("use 1 to {slots}, the number of slots, for each"),
            ));
        }
        if let Some((row, column, value)) = entries.clone().find(|(_, _, value)| !value.is_finite()) {
            return Err(Error::argument(
                "a matrix entry",
                value,
                format!("make the one in row {row}, column {column} finite"),
            ));
        }
        let entries = entries.filter(|&(_, _, value)| value != Complex64::ZERO);

        // The fold must not wrap around the slots, unless its period divides them.
        let parts = |period: usize| (columns + period - 1).div_ceil(period).next_power_of_two();
        let folded = if parts(rows) * rows <= slots { rows } else { rows.next_power_of_two() };
        let offset = |period: usize, row: usize, column: usize| {
            let behind = (row as isize - column as isize).rem_euclid(period as isize);
            // With no fold, the offsets nearest zero keep a band together.
            if period == slots && behind > slots as isize / 2 { slots as isize - behind } else { -behind }
        };
        let plan = |period: usize| {
            let mut offsets: BTreeSet<isize> =
                entries.clone().map(|(row, column, _)| offset(period, row, column)).collect();
            offsets.extend(offsets.is_empty().then_some(0));
            (
                period,
                Steps::choose(
                    &offsets,
                    SlotSum::strided(parts(period).min(slots / period), period),
                    slots,
                    1,
                ),
            )
        };
        let (period, steps) = match may_fold {
            true => std::cmp::min_by_key(plan(slots), plan(folded), |(_, steps)| steps.all().count()),
            false => plan(slots),
        };

        let mut diagonals = BTreeMap::<isize, Diagonal>::new();
        for (row, column, value) in entries {
            let offset = offset(period, row, column);
            diagonals
                .entry(offset)
                .or_default()
                .push(((column as isize - offset).rem_euclid(slots as isize) as usize, value));
        }
        // The zero matrix keeps one diagonal, so that it too spends its level.
        diagonals.extend(diagonals.is_empty().then_some((0, Vec::new())));
        Ok(Self { parameters: parameters.clone(), rows, columns, period, diagonals, steps })
    }

    /// The levels that a product spends: one.
    pub fn depth(&self) -> usize {
        1
    }

    /// The steps that need keys; see [`Circuit::rotation_steps`].
    pub fn rotation_steps(&self) -> Vec<isize> {
        self.steps.distinct()
    }

    /// The rotations that a product makes.
    pub fn rotations(&self) -> usize {
        self.steps.all().count()
    }

    /// Encodes the diagonals, once, for inputs of this scale and level. Like keys, they reach a device
    /// when they are first used.
    ///
    /// A higher input is first brought down to them. Any other input gives the right values too, but
    /// at a scale that a [`Managed`](crate::Managed) sum may then spend a level to match.
    pub fn prepare(&self, evaluator: &Evaluator, scale: f64, level: usize) -> Result<PreparedMatrix> {
        evaluator.parameters().check_same(&self.parameters, ObjectKind::Plaintext)?;
        self.parameters.check_level(level)?;
        let factor_scale = evaluator.factor_scale(scale, level, None)?;
        evaluator.bearable_rescaled(scale * factor_scale, level)?;
        let slots = self.parameters.slots();
        let mut terms = Terms { groups: BTreeMap::new(), stride: None };
        for &offset in self.diagonals.keys() {
            let baby = baby_step(offset, self.steps.giant_stride);
            terms.groups.entry(offset - baby).or_default().push(baby);
        }
        // Moved right by the giant step, which the partial sum's rotation undoes.
        let diagonal = |giant: isize, baby: isize| {
            let mut values = vec![Complex64::ZERO; slots];
            self.diagonals[&(giant + baby)].iter().for_each(|&(slot, value)| {
                values[(slot as isize + giant).rem_euclid(slots as isize) as usize] += value
            });
            values
        };
        let layout = self.parameters.layout()?.cut_to(level + 1)?;
        let transform =
            Arc::new(EncodedTransform::new(evaluator, &terms, layout, factor_scale, diagonal, |_| Ok(()))?);
        Ok(PreparedMatrix { steps: self.steps.clone(), transform, scale, factor_scale, level })
    }
}

/// A [`Matrix`] encoded for an evaluator's device, ready to be applied any number of times.
#[derive(Debug, Clone)]
pub struct PreparedMatrix {
    steps: Steps,
    transform: Arc<EncodedTransform>,
    /// Of the inputs, and of the diagonals.
    scale: f64,
    factor_scale: f64,
    level: usize,
}

impl PreparedMatrix {
    /// The product through whole rotations, for steps that must be composed from other keys.
    fn step_by_step(
        &self,
        evaluator: &Evaluator,
        input: &DeviceCiphertext,
        scale: f64,
    ) -> Result<DeviceCiphertext> {
        let (babies, engine) = (evaluator.rotate_many(input, &self.transform.babies)?, evaluator.engine());
        let mut sum = None;
        for group in &self.transform.groups {
            let all = group.diagonals.to_batch(engine.ring())?;
            let upload = |term: usize| {
                Ok(engine.upload(&engine.ring().run(&Op::Gather(vec![(&all, term..term + 1)]))?)?)
            };
            let diagonals = (0..group.babies.len()).map(upload).collect::<Result<Vec<_>>>()?;
            let pairs = group.babies.iter().map(|&baby| &babies[baby].batch).zip(&diagonals).collect();
            sum = Some(evaluator.rotate_add(
                &evaluator.run(&Op::Dot(pairs), scale)?,
                group.link.map_or(0, |(giant, _)| giant),
                sum.as_ref(),
            )?);
        }
        Ok(sum.expect("every transform has a group"))
    }
}

impl Circuit for PreparedMatrix {
    fn depth(&self) -> usize {
        1
    }

    fn rotation_steps(&self) -> Vec<isize> {
        self.steps.distinct()
    }

    fn apply(&self, evaluator: &Evaluator, input: &DeviceCiphertext) -> Result<DeviceCiphertext> {
        let evaluator = &evaluator.guarded();
        evaluator.check_pair("a matrix product", input)?;
        self.transform.check_owner(evaluator)?;
        let level = input.level().min(self.level);
        evaluator.parameters().check_depth(level, 1)?;
        let input = evaluator.lowered(input, self.scale, level)?;
        let scale = input.scale * self.factor_scale;
        let rescaled = evaluator.bearable_rescaled(scale, level)?;
        if self.transform.babies != [0] {
            evaluator.check_switch_noise(level, input.scale, true)?;
        }

        // Folding before the rescale divides the rotations' noise away.
        let folds = !self.steps.fold.rotation_steps().is_empty();
        let element = |step| evaluator.parameters().rotation_element(step).ok();
        let sum = match self.transform.apply(
            evaluator,
            &input,
            element,
            !folds,
            if folds { scale } else { rescaled },
        ) {
            Some(product) if !folds => return product,
            Some(sum) => sum?,
            None => self.step_by_step(evaluator, &input, scale)?,
        };
        evaluator.rescale(&self.steps.fold.apply(evaluator, &sum)?)
    }
}
