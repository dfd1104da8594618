//! Arrays that come from a table's record.

use std::sync::Arc;

use super::{Array, Operation, operation};
use crate::ir::forest::{Forest, Link};
use crate::ir::interval::Interval;
use crate::ir::table::Reading;

impl Array {
    /// A vector of readings from the program's [table](crate::ProgramBuilder::table). Each such vector takes ciphertexts
    /// of its own. One with no numbers, only ones and zeros, is whole and needs no samples.
    #[track_caller]
    pub fn read(readings: &[Reading]) -> Self {
        operation("reading the table", || {
            crate::ir::shape::checked_count(&[readings.len()])?;
            Ok(Self::new(vec![readings.len()], Operation::Read(readings.to_vec()), Vec::new()))
        })
    }

    /// A forest's results for a record of the program's [table](crate::ProgramBuilder::table). Every comparison is
    /// exact, for any value, so it needs no samples and has no gap.
    #[track_caller]
    pub fn forest(mut forest: Forest) -> Self {
        operation("the trees", || {
            forest.verify()?;
            let (bounds, link, is_whole) = (forest.bounds(), forest.link.take(), forest.is_whole());
            // Scores around zero take the fewest bits.
            let centre = |bound: &Interval| if is_whole { bound.centre().round() } else { bound.centre() };
            let centres: Vec<f64> = bounds.iter().map(centre).collect();
            forest.base.iter_mut().zip(&centres).for_each(|(base, centre)| *base -= centre);
            let scores =
                Self::new(vec![centres.len()], Operation::Forest(Arc::new(forest)), Vec::new()) + centres;
            let Some(link) = link else { return Ok(scores) };
            // Scores times the link's steepest slope need only the tolerance. A softmax says nothing of their mean.
            let (results, sent, slope) = match link {
                Link::Sigmoid => (scores.sigmoid(), scores, 0.25),
                Link::TwoClasses => (scores.sigmoid() * [-1.0, 1.0] + [1.0, 0.0], scores, 0.25),
                Link::Softmax => (scores.softmax(0), scores.centred(&[0])?, 0.5),
                Link::Exp => {
                    let highest = Interval::hull(bounds).high.max(0.0) + 1.0;
                    (scores.exp(), scores, (highest / std::f64::consts::LN_2).ceil().exp2())
                }
            };
            let operands = vec![Arc::clone(results.expression()?), Arc::clone((sent * slope).expression()?)];
            Ok(Self::new(results.shape()?.to_vec(), Operation::Linked { link, slope }, operands))
        })
    }
}
