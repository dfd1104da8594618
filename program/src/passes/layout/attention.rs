//! A product of matrices on [cycles](super::cycles).

use std::rc::Rc;

use super::cycles::{Cycles, Form};
use super::emit::{Slider, Wrap};
use super::moves::Moves;
use super::placer::Placer;
use super::route::LEVEL;
use super::spread::Spread;
use crate::ir::matrices::Dimensions;

/// A term of the sum, in rotations: three that are hoisted, two masks and a product.
const TERM: f64 = 2.2;

/// Cycles, with the moves that their operands take.
pub(super) struct Cycled {
    cycles: Cycles,
    moves: [Moves; 2],
    pub(super) cost: f64,
    /// Whether the operands are computed ones, and need nothing but the skew.
    pub(super) is_at_home: bool,
}

impl Cycled {
    pub(super) fn new(
        placer: &mut Placer<'_>,
        operands: [usize; 2],
        form: Form,
        whole: Dimensions,
    ) -> Option<Self> {
        let cycles = Cycles::new(form, whole, placer.lanes)?;
        let (left, plain, skewed) = (cycles.left(), cycles.right(0), cycles.right(1));
        let is_at_home = [&left, &plain].into_iter().zip(operands).all(|(spread, operand)| {
            let own = placer.held.get(&operand).and_then(|held| held.placement.relabelled(&spread.sources));
            own.is_some_and(|own| own == *spread.placement)
        });
        let left = Moves::direct(placer, operands[0], left)?;
        let mut numbers = vec![0; plain.sources.len()];
        plain.sources.iter().enumerate().for_each(|(number, &value)| numbers[value] = number);
        let sources = skewed.sources.iter().map(|&value| numbers[value]).collect();
        let second = Spread { placement: Rc::clone(&skewed.placement), sources };
        let right = Moves::cheaper(placer, operands[1], [plain, skewed, second])?;
        let sliding = (TERM * cycles.tokens.min(cycles.channels) as f64 + LEVEL) * left.blocks() as f64;
        Some(Self { cycles, cost: left.cost + right.cost + sliding, moves: [left, right], is_at_home })
    }

    /// Its partial sums, and their vectors.
    pub(super) fn emit(&self, placer: &mut Placer<'_>, node: usize) -> Option<(Spread, Vec<usize>)> {
        let Cycles { form, tokens, channels, .. } = self.cycles;
        let (stride, [left, right]) =
            (self.cycles.stride(), self.moves.each_ref().map(|own| own.emit(placer)));
        let slide = |(left, vector)| {
            let (step, is_forward) = if form == Form::Scoring { (stride - 1, false) } else { (1, true) };
            let right = Slider { vector, step, wrap: Some(Wrap { length: tokens, is_forward }) };
            placer.emitter.sliding_sum(node, [Slider::plain(left, stride), right], tokens.min(channels))
        };
        Some((self.cycles.partial_sums(), left?.into_iter().zip(right?).map(slide).collect()))
    }
}
