//! How a transform's stages are grouped into passes, and where its values must be reduced.

use super::field::Field;

/// How often a pass folds, or in the inverse settles. They are constants so that they can be generic arguments.
pub(super) const NEVER: u8 = 0;
/// Before its first forward stage, or after its last inverse one.
pub(super) const ONCE: u8 = 1;
/// Also every [`Field::FEWEST_LAZY_STAGES`] stages.
pub(super) const OFTEN: u8 = 2;

#[derive(Clone, Copy)]
pub(super) struct Pass {
    /// The length in vectors of the runs that it works within: 1 for the stages within a vector.
    pub(super) span: usize,
    pub(super) stages: u32,
    pub(super) folds: u8,
    pub(super) settles: u8,
}

/// The passes over `length` vectors, in forward order. They have the field's radix, except that up to two have
/// half of it. Those come second, since the first pass should leave the shortest runs that it can.
pub(super) fn passes<F: Field<W>, const W: usize>(field: F, length: usize) -> Vec<Pass> {
    let (most, mut span, mut passes) = (F::RADIX.ilog2(), length, Vec::new());
    let pass = |span, stages| Pass { span, stages, folds: NEVER, settles: NEVER };
    while span > 1 {
        let is_full = span.ilog2().is_multiple_of(most) || (span == length && span.ilog2() + 1 >= 2 * most);
        passes.push(pass(span, most - u32::from(!is_full)));
        span >>= passes[passes.len() - 1].stages;
    }
    passes.push(pass(1, W.ilog2()));

    // What is loaded may be any lazy value.
    let (allowed, mut run) = (field.stages_between_folds(), u32::MAX);
    for pass in &mut passes {
        (pass.folds, run) = match run.checked_add(pass.stages) {
            Some(longer) if longer <= allowed => (NEVER, longer),
            _ if pass.stages <= allowed => (ONCE, pass.stages),
            _ => (OFTEN, (pass.stages - 1) % F::FEWEST_LAZY_STAGES + 1),
        };
    }
    let (allowed, mut run) = (field.stages_between_settling(), 0);
    for number in (0..passes.len()).rev() {
        let (stages, next) =
            (passes[number].stages, number.checked_sub(1).map_or(0, |next| passes[next].stages));
        (passes[number].settles, run) = match run + stages {
            _ if stages > allowed => (OFTEN, 0),
            longer if longer + next > allowed => (ONCE, 0),
            longer => (NEVER, longer),
        };
    }
    passes
}
