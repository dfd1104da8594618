//! Turns a kernel over any number of items and rows into dispatches that fit the device.
//!
//! This is the only place that knows the binding range, the group counts and the bound on work.

use std::ops::Range;

use bytemuck::{Pod, Zeroable};

use super::grid::Grid;
use super::launch::{Launch, OPERANDS};
use super::piece::Piece;
use super::trials::Trials;
use super::view::View;
use crate::error::{Error, Result};
use crate::vulkan::{Buffer, Dispatch, MAX_BINDINGS, lock};

const FIRST_OPERAND_BINDING: usize = 3;
/// The operands that push constants can describe in full.
const PUSHED_OPERANDS: usize = 5;

/// The `Launch` block of `launch.glsl`.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
struct Push {
    operands: [[u32; 4]; PUSHED_OPERANDS],
    first_row: u32,
    data_rows: u32,
    special_gap: u32,
    group_start: u32,
    group_step: u32,
    group_rows: u32,
    group_end: u32,
    arguments: [u32; 3],
}

impl Piece<'_> {
    pub(super) fn launch(&self, launch: &Launch<'_>) -> Result<()> {
        if Trials::concerns(&launch.step.program) && !self.unit.runtime.info().is_pretended {
            lock(&self.unit.trials).note_launch(launch.step.program);
        }
        self.launch_rows(launch, launch.grid.rows.clone())
    }

    /// How many items one dispatch over `rows` can take, which may be none.
    fn items_that_fit(&self, launch: &Launch<'_>, rows: &Range<usize>) -> usize {
        let (degree, window, limits) = (self.degree(), self.ntt.window_words, &self.unit.runtime.limits);
        if rows.len() > limits.group_count as usize
            || 2 * launch.grid.basis.primes(rows).len() * degree > window
        {
            return 0;
        }
        // A single row cannot be split further, however long it takes.
        let by_work =
            launch.item_work(rows, degree, &self.unit.ring).fitting(limits).max((rows.len() == 1).into());
        let by_range = launch.operands.iter().flatten().map(|view| {
            match window.checked_sub(launch.span(view, rows, degree)) {
                Some(spare) => spare.checked_div(view.item_stride).map_or(usize::MAX, |more| more + 1),
                None => 0,
            }
        });
        by_range.fold(by_work.min(limits.group_count.into()) as usize, usize::min)
    }

    fn launch_rows(&self, launch: &Launch<'_>, rows: Range<usize>) -> Result<()> {
        let count = self.items.len();
        match self.items_that_fit(launch, &rows) {
            0 if rows.len() > 1 => {
                let middle = rows.start + rows.len() / 2;
                self.launch_rows(launch, rows.start..middle)?;
                self.launch_rows(launch, middle..rows.end)
            }
            0 => (0..count).try_for_each(|item| self.launch_packed(launch, item, &rows)),
            most => (0..count)
                .step_by(most)
                .try_for_each(|first| self.dispatch(launch, first..count.min(first + most), &rows)),
        }
    }

    /// The last resort, for an item whose polynomials lie further apart than a binding reaches:
    /// copies, which have no such limit, bring the needed rows together and put the result back.
    fn launch_packed(&self, launch: &Launch<'_>, item: usize, rows: &Range<usize>) -> Result<()> {
        let degree = self.degree();
        let copy = |from: &View, to: &View, used: &Range<usize>| {
            (0..from.polys).try_for_each(|poly| {
                let [source, target] = [from, to].map(|view| {
                    let start = view.offset
                        + (item * view.item_stride + poly * view.poly_stride + used.start * degree) as isize;
                    view.buffer.window(8 * start as u64..8 * (start as usize + used.len() * degree) as u64)
                });
                self.unit.copy(self.tile, source, target)
            })
        };
        let mut packed: [Option<View>; OPERANDS] = Default::default();
        for (packed, view) in packed.iter_mut().zip(launch.operands) {
            let Some(view) = view.filter(|view| launch.span(view, rows, degree) > self.ntt.window_words)
            else {
                continue;
            };
            let used = launch.rows_of(view, rows);
            let buffer = self.unit.allocate(self.tile, c"packed rows", view.polys * used.len() * degree)?;
            let near = View {
                item_stride: 0,
                rows: view.rows,
                terms: view.terms,
                term_stride: view.term_stride,
                visits: view.visits,
                ..View::packed(buffer, degree, view.polys, used.clone())
            };
            copy(view, &near, &used)?;
            *packed = Some(near);
        }
        let operands = std::array::from_fn(|slot| packed[slot].as_ref().or(launch.operands[slot]));
        let near_launch = launch.with_operands(operands);
        if self.items_that_fit(&near_launch, rows) == 0 {
            let reason = format!(
                "{:?} needs more rows at once than a binding of {} bytes holds; use fewer special primes or fewer primes to a digit",
                launch.label, self.unit.runtime.limits.binding_range
            );
            return Err(Error::Unsupported { device: self.unit.runtime.info().name.clone(), reason });
        }
        self.dispatch(&near_launch, item..item + 1, rows)?;
        match (&packed[0], launch.operands[0]) {
            (Some(near), Some(result)) => copy(near, result, &launch.rows_of(result, rows)),
            _ => Ok(()),
        }
    }

    fn dispatch(&self, launch: &Launch<'_>, items: Range<usize>, rows: &Range<usize>) -> Result<()> {
        let (unit, degree, Grid { lanes, basis, groups, .. }) = (self.unit, self.degree(), launch.grid);
        #[cfg(feature = "tools")]
        if let Some(ledger) = &unit.ledger {
            ledger.note(launch, items.len(), rows.clone(), degree, &unit.ring);
        }
        let mut push = Push {
            operands: [[0; 4]; PUSHED_OPERANDS],
            first_row: rows.start as u32,
            data_rows: basis.data_rows as u32,
            special_gap: basis.special_gap as u32,
            group_start: groups.start as u32,
            group_step: groups.step as u32,
            group_rows: groups.rows as u32,
            group_end: groups.end as u32,
            arguments: launch.arguments.map(|argument| argument as u32),
        };
        let mut rows_apart = rows.len() as u32;
        if launch.loops_over_rows() {
            (push.arguments[2], rows_apart) = (rows.end as u32, 1);
        }
        // The primes also stand in for absent operands, since every binding needs a buffer.
        let mut bindings = [unit.primes.whole(); MAX_BINDINGS];
        let primes = basis.primes(rows);
        let twiddles = (16 * primes.start * degree) as u64..(16 * primes.end * degree) as u64;
        bindings[1] = launch.second_table.map_or_else(|| self.ntt.twiddles.window(twiddles), Buffer::whole);
        bindings[2] = launch.table.unwrap_or(&unit.primes).whole();

        launch.stored.iter().for_each(|block| bindings[block.binding] = block.buffer.whole());
        let alignment = (unit.runtime.info().binding_alignment / 8) as usize;
        for (slot, view) in launch.operands.iter().enumerate() {
            let Some(view) = view else { continue };
            let origin = view.offset + (items.start * view.item_stride) as isize;
            let first = (origin + (launch.rows_of(view, rows).start * degree) as isize) as usize;
            let (start, end) = (
                first - first % alignment,
                first + (items.len() - 1) * view.item_stride + launch.span(view, rows, degree),
            );
            bindings[FIRST_OPERAND_BINDING + slot] = view.buffer.window(8 * start as u64..8 * end as u64);
            if launch.packs_terms && slot > 0 {
                // The widths hold 255 bytes of alignment, and 16 polynomials of 256 primes.
                let packed = (first - start)
                    | (view.item_stride / degree) << 5
                    | (view.poly_stride / degree) << 18
                    | view.polys << 27;
                push.operands.as_flattened_mut()[3 + slot] = packed as u32;
                continue;
            }
            push.operands[slot] = [
                (origin - start as isize) as u32,
                view.item_stride as u32,
                view.poly_stride as u32,
                view.polys as u32,
            ];
        }
        let dispatch = Dispatch {
            label: launch.label,
            program: launch.step.program,
            bindings,
            push: bytemuck::bytes_of(&push),
            groups: [launch.step.groups_in_row * *lanes as u32, rows_apart, items.len() as u32],
            work: launch.item_work(rows, degree, &unit.ring).times(items.len()),
        };
        unit.runtime.dispatch(self.tile, &dispatch)
    }
}

#[cfg(test)]
mod tests {
    use vulkhe_glsl::catalogue::Module;
    use vulkhe_glsl::reflect::reflect;

    use super::*;

    #[test]
    fn the_push_struct_matches_every_module() {
        macro_rules! members {
            ($($name:ident),+) => { [$((stringify!($name).to_owned(), std::mem::offset_of!(Push, $name))),+] };
        }
        let members = members!(
            operands,
            first_row,
            data_rows,
            special_gap,
            group_start,
            group_step,
            group_rows,
            group_end,
            arguments
        );
        for module in Module::all() {
            let layout = reflect(&module.words()).unwrap();
            assert_eq!(
                (layout.push_bytes, &layout.push_members[..]),
                (size_of::<Push>(), &members[..]),
                "{module:?}"
            );
            assert!(
                layout
                    .bindings
                    .iter()
                    .all(|binding| ((binding.number + binding.element) as usize) < MAX_BINDINGS),
                "{module:?}"
            );
        }
    }
}
