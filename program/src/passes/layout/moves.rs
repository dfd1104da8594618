//! Brings the operand of a product of matrices to where that wants it.

use std::rc::Rc;

use super::placer::{Placer, cheapest};
use super::spread::Spread;
use super::wanted::{Held, Wanted};

/// A move with more diagonals in a block is better made in two.
const MOST_DIAGONALS: usize = 2048;

impl Spread {
    fn wanted(&self, operand: usize) -> Wanted {
        Wanted::sums(operand, operand, self.sources.iter().map(|&source| [source]))
    }

    fn cost(&self, placer: &Placer<'_>, operand: usize, most: usize) -> Option<f64> {
        Some(placer.routes(&self.wanted(operand), &self.placement, false, most)?.cost)
    }
}

/// Spreads, each of the one before it, and the first of an operand.
pub(super) struct Moves {
    operand: usize,
    spreads: Vec<Spread>,
    pub(super) cost: f64,
}

impl Moves {
    pub(super) fn direct(placer: &Placer<'_>, operand: usize, spread: Spread) -> Option<Self> {
        let attempt =
            |(): &(), most: usize| Some((spread.cost(placer, operand, most.min(MOST_DIAGONALS))?, ()));
        Some(Self { cost: cheapest(&[()], attempt)?.0, operand, spreads: vec![spread] })
    }

    /// The cheaper way to skew an operand: at once, or first as it is and then by the `second`.
    pub(super) fn cheaper(
        placer: &mut Placer<'_>,
        operand: usize,
        [plain, direct, second]: [Spread; 3],
    ) -> Option<Self> {
        if !placer.held.contains_key(&operand) {
            return Some(Self {
                cost: direct.cost(placer, operand, usize::MAX)?,
                operand,
                spreads: vec![direct],
            });
        }
        let held = Held { placement: Rc::clone(&plain.placement), vectors: Vec::new() };
        let cost = plain.cost(placer, operand, usize::MAX)?
            + placer.supposing(operand, held, |own| second.cost(own, operand, usize::MAX))?;
        let at_once = Self::direct(placer, operand, direct).filter(|own| own.cost <= cost);
        at_once.or(Some(Self { operand, spreads: vec![plain, second], cost }))
    }

    pub(super) fn blocks(&self) -> usize {
        self.spreads[0].placement.blocks.len()
    }

    /// The vectors of the last.
    pub(super) fn emit(&self, placer: &mut Placer<'_>) -> Option<Vec<usize>> {
        let mut last: Option<Held> = None;
        for spread in &self.spreads {
            let step = |placer: &mut Placer<'_>| {
                let wanted = spread.wanted(self.operand);
                let routes = placer.routes(&wanted, &spread.placement, false, usize::MAX)?;
                Some(placer.emit(&wanted, routes, &spread.placement))
            };
            last = Some(match last {
                Some(held) => placer.supposing(self.operand, held, step)?,
                None => step(placer)?,
            });
            placer.emitter.end_group();
        }
        Some(last?.vectors)
    }
}
