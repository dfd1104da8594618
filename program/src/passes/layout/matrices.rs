//! The product of two encrypted matrices, by whichever method suits where they are.

use super::attention::Cycled;
use super::cycles::Form;
use super::placer::Placer;
use super::tiles::Tiled;
use super::wanted::{Held, Wanted};
use crate::ir::matrices::Dimensions;

pub(super) fn matrix_product(
    placer: &mut Placer<'_>,
    node: usize,
    operands: [usize; 2],
    whole: Dimensions,
) -> Option<Held> {
    let cycled = Form::ALL.into_iter().filter_map(|form| Cycled::new(placer, operands, form, whole));
    let cycled = cycled.min_by(|a, b| a.cost.total_cmp(&b.cost));
    let tiled = match &cycled {
        Some(own) if own.is_at_home => None,
        _ => Tiled::new(placer, operands, whole),
    };
    let (partial, vectors) =
        match tiled.filter(|own| cycled.as_ref().is_none_or(|other| own.cost <= other.cost)) {
            Some(own) => own.emit(placer, node)?,
            None => cycled?.emit(placer, node)?,
        };
    let mut rows = vec![Vec::new(); whole.batch * whole.rows * whole.columns];
    partial.sources.iter().enumerate().for_each(|(number, &value)| rows[value].push(number));
    let total = Wanted::sums(node, node, rows.into_iter());
    placer.supposing(node, Held { placement: partial.placement, vectors }, |own| {
        let (_, (placement, routes)) = own.best(&total)?;
        Some(own.emit(&total, routes, &placement))
    })
}
