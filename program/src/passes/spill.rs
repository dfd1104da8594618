//! How large the results get for a record that is refused. The modulus must hold them, or else the wrap would change
//! its neighbours' results too.
//!
//! A witness tells how far its record went beyond the guards. Up to some loudness, that bounds every value.

use crate::analysis::derivatives::Ranged;
use crate::analysis::ranges::DECODABLE;
use crate::ir::graph::Op;
use crate::ir::stage::{ALARM, series};
use crate::passes::approximate::Method;
use crate::passes::schedule::{HARMLESS, LOUDEST};

/// The room beyond a result's likely size that is worth making for refused records.
const ROOM: f64 = 256.0;

pub(crate) struct Spill {
    /// The loudness, in thresholds, up to which the outputs keep to their sizes.
    pub(crate) harmless: f64,
    pub(crate) output_sizes: Vec<f64>,
}

/// The outputs' sizes while no guard's polynomial is above `loudest`. Only a single series has a bound beyond its
/// interval that is of any use.
fn sizes_within(
    Ranged { graph, ranges, .. }: Ranged<'_>,
    methods: &[Option<Method>],
    loudest: f64,
) -> Option<Vec<f64>> {
    // For the nodes that can leave their proved ranges.
    let mut beyond: Vec<Option<f64>> = Vec::new();
    let size = |beyond: &[Option<f64>], node: usize| beyond[node].unwrap_or(ranges.bound(node).size());
    for (number, node) in graph.nodes.iter().enumerate() {
        let guarded = ranges.domains[number].and_then(|domain| Some((domain.covered, domain.guard?)));
        let own =
            match (&node.op, guarded) {
                (_, Some((covered, guard))) => {
                    let (far, coefficients) =
                        (guard.below(loudest), methods[number].as_ref()?.series.as_ref()?);
                    let sizes: Vec<f64> = coefficients.iter().map(|c| c.abs()).collect();
                    Some(series(&sizes, covered.to_unit(far.high).max(-covered.to_unit(far.low))))
                }
                (op, None) if op.operands().into_iter().all(|operand| beyond[operand].is_none()) => None,
                (Op::Affine(affine), None) => {
                    let mut sums: Vec<f64> = affine.constant.iter().map(|c| c.abs()).collect();
                    for (source, map) in &affine.terms {
                        map.add_absolute_product(
                            &vec![size(&beyond, *source); graph.nodes[*source].count()],
                            &mut sums,
                        );
                    }
                    Some(sums.into_iter().fold(0.0, |largest, sum| {
                        if sum.is_nan() { f64::INFINITY } else { sum.max(largest) }
                    }))
                }
                (Op::Product(left, right), None) => Some(size(&beyond, *left) * size(&beyond, *right)),
                (Op::MatrixProduct(left, right, sizes), None) => {
                    Some(sizes.inner as f64 * size(&beyond, *left) * size(&beyond, *right))
                }
                _ => return None,
            };
        beyond.push(ranges.value_guards[number].map(|guard| guard.below(loudest).size()).or(own));
    }
    Some(graph.outputs.iter().map(|&node| size(&beyond, node)).collect())
}

/// For clients that trust a pack up to this loudness, if the outputs have a bound there.
pub(crate) fn spill_up_to(harmless: f64, ranged: Ranged<'_>, methods: &[Option<Method>]) -> Option<Spill> {
    let proved = ranged.graph.outputs.iter().map(|&node| ranged.ranges.bound(node).size());
    if harmless <= HARMLESS {
        return Some(Spill { harmless, output_sizes: proved.collect() });
    }
    // A witness is twice its guard's polynomial over the alarm. Noise and other guards can take off one.
    let sizes = sizes_within(ranged, methods, (harmless + 1.0) * ALARM / 2.0)?;
    sizes.iter().all(|size| size.is_finite()).then_some(())?;
    Some(Spill { harmless, output_sizes: sizes.into_iter().zip(proved).map(|(a, b)| a.max(b)).collect() })
}

pub(crate) fn spill(ranged: Ranged<'_>, methods: &[Option<Method>]) -> Spill {
    let (outputs, ranges) = (&ranged.graph.outputs, ranged.ranges);
    let proved: Vec<f64> = outputs.iter().map(|&node| ranges.bound(node).size()).collect();
    let with_loudness = |log: u32| {
        let spill = spill_up_to(f64::from(log).exp2(), ranged, methods)?;
        let fits = |((&size, &node), &proved): ((&f64, &usize), &f64)| {
            size <= (ROOM * ranges.extents[node].likely.size()).min(DECODABLE * ranged.tolerance).max(proved)
        };
        spill.output_sizes.iter().zip(outputs).zip(&proved).all(fits).then_some(spill)
    };
    let widest = (1..LOUDEST.log2() as u32).map_while(with_loudness).last();
    widest.unwrap_or(Spill { harmless: HARMLESS, output_sizes: proved })
}
