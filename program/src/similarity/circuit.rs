//! What is computed of one block.

use std::io::Read;

use rayon::prelude::*;
use vulkhe::backend::relabelled;
use vulkhe::{Circuit, Complex64, DeviceCiphertext, DevicePlaintext, Evaluator, Plaintext};

use super::block::{Geometry, Piece};
use super::catalogue::Block;
use super::clear::ClearBlock;
use super::query::Wanted;
use super::rows::read_group;
use super::step::{rough, sharpener};
use crate::Result;

/// A block's file.
pub(super) enum Source<'a> {
    Clear(ClearBlock),
    Encrypted(Box<dyn Read + 'a>),
}

enum Factors {
    Clear(Vec<DevicePlaintext>),
    Encrypted(Vec<DeviceCiphertext>),
}

impl Factors {
    /// The sum of those from `first` on, times the `others`.
    fn dot(
        &self,
        e: &Evaluator,
        first: usize,
        others: &[DeviceCiphertext],
    ) -> vulkhe::Result<DeviceCiphertext> {
        match self {
            Self::Clear(all) => e.dot(&others.iter().zip(&all[first..]).collect::<Vec<_>>()),
            Self::Encrypted(all) => e.dot(&others.iter().zip(&all[first..]).collect::<Vec<_>>()),
        }
    }
}

pub(super) struct Blockwise<'a> {
    pub(super) geometry: Geometry<'a>,
    /// With the keys for the whole chain, and with those for the last two levels.
    pub(super) high: &'a Evaluator,
    pub(super) low: &'a Evaluator,
    pub(super) babies: Vec<DeviceCiphertext>,
    pub(super) wanted: Wanted,
}

impl Blockwise<'_> {
    /// A query's rotations. Each is one key switch from an earlier one, and few from the query.
    pub(super) fn rotations(
        geometry: Geometry<'_>,
        e: &Evaluator,
        query: DeviceCiphertext,
    ) -> Result<Vec<DeviceCiphertext>> {
        let (count, mut all) = (geometry.layout.babies.min(geometry.layout.pairs()), vec![query]);
        while all.len() < count {
            let (step, earlier) = (all.len() as isize, &all[..all.len().min(count - all.len())]);
            all.extend(earlier.par_iter().map(|own| e.rotate(own, step)).collect::<Result<Vec<_>, _>>()?);
        }
        Ok(all)
    }

    fn factors(
        &self,
        source: &mut Source<'_>,
        block: &Block,
        slots: &[usize],
        pieces: &[Piece],
    ) -> Result<Factors> {
        let (geometry, e) = (self.geometry, self.high);
        let scale = pieces.first().map_or(1.0, |&own| geometry.scale_at(geometry.level_of(own)));
        Ok(match source {
            Source::Clear(rows) => {
                let upload = |&own: &Piece| {
                    Ok(e.upload(&relabelled(geometry.plaintext(own, &rows.run(), slots)?, scale))?)
                };
                Factors::Clear(pieces.par_iter().map(upload).collect::<Result<_>>()?)
            }
            Source::Encrypted(file) => {
                let all = read_group(geometry, pieces, block.has_seeds, file)?;
                Factors::Encrypted(
                    all.par_iter().map(|own| e.upload(own)?.with_scale(scale)).collect::<Result<_, _>>()?,
                )
            }
        })
    }

    /// A plaintext at a level, with the scale that products there have.
    fn uploaded(&self, slots: &[Complex64], level: usize) -> vulkhe::Result<DevicePlaintext> {
        self.low.upload(&Plaintext::encode_at(
            self.geometry.parameters,
            slots,
            self.geometry.scale_at(level),
            level,
        )?)
    }

    /// At the lowest level, the scores. Or with a threshold, each row's step `s` and `s·(1 − s)`, and for matches, with `s`
    /// times the block's number beside the first, `s` times each pair of digits after them.
    pub(super) fn results(&self, block: &Block, mut source: Source<'_>) -> Result<Vec<DeviceCiphertext>> {
        let (geometry, e, low) = (self.geometry, self.high, self.low);
        let (slots, mut groups, mut sum) = (geometry.slots(block.number), geometry.groups(), None);
        for pieces in groups.by_ref().take(geometry.giants()) {
            let part =
                e.lin_rs(&self.factors(&mut source, block, &slots, &pieces)?.dot(e, 0, &self.babies)?)?;
            let giant = |sum| e.add(&e.rotate(&sum, geometry.layout.babies as isize)?, &part);
            sum = Some(sum.map_or_else(|| Ok(part.clone()), giant)?);
        }
        let half = sum.expect("a vector has a value");
        let scores = e.add(&half, &e.conjugate(&half)?)?;
        let Some(threshold) = &geometry.layout.threshold else { return Ok(vec![scores]) };

        let step = sharpener()?.apply(e, &rough(&threshold.sign)?.apply(e, &scores)?)?;
        let mut mask = vec![Complex64::ZERO; geometry.parameters.slots()];
        block.live.rows().for_each(|row| mask[slots[row]] = Complex64::ONE);
        // The mask's scale takes up whatever the polynomials' has drifted.
        let scale = geometry.scale_at(2).powi(2) / step.scale();
        let mask = e.upload(&Plaintext::encode_at(geometry.parameters, &mask, scale, 2)?)?;
        let step = low.rescale(&low.multiply(&step, &mask)?)?.with_scale(geometry.scale_at(1))?;

        let number = if self.wanted == Wanted::Matches { block.number as f64 } else { 0.0 };
        let label = self.uploaded(&vec![Complex64::new(1.0, number); geometry.parameters.slots()], 1)?;
        let rest = low.add_constant(&low.negate(&step)?, 1.0)?;
        let mut products = vec![low.multiply(&step, &label)?, low.multiply(&step, &rest)?];
        if let Some(pieces) = groups.next().filter(|_| self.wanted == Wanted::Matches) {
            let carriers = self.factors(&mut source, block, &slots, &pieces)?;
            for number in 0..pieces.len() {
                products.push(carriers.dot(low, number, std::slice::from_ref(&step))?);
            }
        }
        Ok(products.par_iter().map(|own| low.lin_rs(own)).collect::<Result<_, _>>()?)
    }
}
