//! What dispatches would cost, written down in place of running them.
//!
//! `Tally` follows each kernel's control flow, so it changes with the kernels. Counting instructions fails
//! if a compiler's listing has other loops than it names.

use std::ops::Range;
use std::sync::Mutex;

use vulkhe_glsl::catalogue::Kernel;
use vulkhe_host_ref::Ring;

use super::launch::Launch;
use super::schedule::{Digits, FEW_TERMS, Factors, MANY_TERMS, Source};
use crate::vulkan::{Program, lock};

/// A loop of a kernel.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Loop {
    /// Each time that it is reached.
    pub trips: f64,
    /// Whether the compiler knows that number, and so may write the loop out.
    pub is_fixed: bool,
}

/// Invocations that go the same way through a kernel.
#[derive(Debug, Clone, PartialEq)]
pub struct Path {
    /// The kernel, with only the code for their prime's size.
    pub program: Program,
    /// How many there are, without those that return at once.
    pub invocations: u64,
    /// In the source's order.
    pub loops: Vec<Loop>,
    /// The share of its conditional code that they run.
    pub taken: f64,
}

/// One dispatch, or a copy.
#[derive(Debug, Clone, Default)]
pub struct Entry {
    /// As a debugger shows it.
    pub label: String,
    /// Those that do work.
    pub work_groups: u64,
    /// Of global memory: every read and write of an operand, and each prime's twiddles once.
    pub bytes: u64,
    /// Its stages of transforms, in whole transforms of one row.
    pub row_ntts: f64,
    /// Its kernel; a copy has none.
    pub program: Option<Program>,
    /// The ways through it.
    pub paths: Vec<Path>,
}

/// Takes an engine's dispatches, which then never run.
#[derive(Debug, Default)]
pub struct Ledger(Mutex<Vec<Entry>>);

/// What one lane of one row does.
struct Tally {
    /// Read or written.
    rows: f64,
    passes: usize,
    loops: Vec<Loop>,
    taken: f64,
}

fn run_time(trips: usize) -> Loop {
    Loop { trips: trips as f64, is_fixed: false }
}

fn tally(launch: &Launch<'_>, lane: usize, row: usize, rows: &Range<usize>) -> Option<Tally> {
    let (grid, constants) = (launch.grid, launch.step.program.constants);
    let polys = |slot: usize| launch.operands[slot].map_or(0, |view| view.polys);
    let has = |slot: usize| usize::from(lane < polys(slot));
    let group = grid.groups.of(lane);
    let pass = || {
        launch.step.rolled_rounds().map(|rounds| Loop { trips: rounds.into(), is_fixed: true }).into_iter()
    };
    let simple =
        |rows: usize, passes: usize| Tally { rows: rows as f64, passes, loops: pass().collect(), taken: 1.0 };
    Some(match launch.step.program.module.kernel() {
        Kernel::NttForward | Kernel::LiftForward if group.contains(&row) => return None,
        Kernel::NttForward | Kernel::NttInverse => simple(2, 1),
        Kernel::SwitchInverse => simple(2 + polys(2).min(1), 1),
        Kernel::DivideForward => Tally { taken: has(2) as f64, ..simple(3 + has(2), 1) },
        Kernel::LiftForward if constants[8] == Digits::Converted as u32 => simple(2, 1),
        Kernel::Convert => {
            let targets = rows.clone().filter(|row| !group.contains(row)).count();
            Tally { loops: vec![run_time(targets)], ..simple(group.len() + targets, 0) }
        }
        Kernel::LiftForward => {
            let sources = (grid.groups.rows > 1).then_some(run_time(group.len() - 1));
            Tally { loops: sources.into_iter().chain(pass()).collect(), ..simple(1 + group.len(), 1) }
        }
        Kernel::MixedRadix => {
            let earlier = Loop { trips: group.len() as f64 / 2.0, is_fixed: false };
            Tally { loops: vec![run_time(group.len() - 1), earlier], ..simple(2 * group.len() - 1, 0) }
        }
        Kernel::KeyProduct => {
            let (remainders, continues) = (2 * constants[12] as usize, launch.arguments[2] >> 16);
            let digits = polys(1) - remainders;
            let own = usize::from((0..digits).any(|digit| grid.groups.of(digit).contains(&row)));
            let sources =
                own * polys(3) + polys(4) * if constants[8] == Source::Product as u32 { own } else { 1 };
            let transforms = |count| [run_time(count)].into_iter().chain(pass());
            Tally {
                loops: transforms(remainders)
                    .filter(|_| remainders > 0)
                    .chain(transforms(digits - own))
                    .collect(),
                taken: own as f64,
                ..simple(
                    3 * digits - own + remainders + sources + 2 + 2 * continues,
                    digits - own + remainders,
                )
            }
        }
        Kernel::BabySteps => {
            let ([babies, rotated, _], is_data) = (launch.arguments, usize::from(row < grid.basis.data_rows));
            let digits = Loop { trips: (polys(1) * rotated) as f64 / babies as f64, is_fixed: false };
            let rows = polys(0) + rotated * (polys(1) - is_data) + babies * 2 * is_data;
            Tally {
                rows: rows as f64 + launch.whole_rows,
                loops: vec![run_time(babies), digits],
                ..simple(0, 0)
            }
        }
        Kernel::Add => simple(1 + has(1) + has(2), 0),
        Kernel::Automorphism | Kernel::PeakMultiply => simple(2, 0),
        Kernel::Multiply => {
            let (terms, rest) = (launch.arguments[0], polys(0) + 1 - polys(1) - polys(2));
            Tally {
                loops: (terms > 1).then_some(run_time(terms)).into_iter().chain([run_time(rest)]).collect(),
                ..simple(polys(0) + terms * (polys(1) + polys(2)) + polys(3), 0)
            }
        }
        kernel @ (Kernel::SumTerms | Kernel::SumFewTerms) => {
            let room = if kernel == Kernel::SumTerms { MANY_TERMS } else { FEW_TERMS };
            let [_, continues, log_run, ..] = launch.arguments[0].to_le_bytes();
            let base = simple(1 + usize::from(continues), 0);
            if constants[2] == Factors::Products as u32 {
                let pairs = (1..room).step_by(2);
                let meeting =
                    |even| (0..polys(even)).filter(|&i| (i..i + polys(even + 1)).contains(&lane)).count();
                let (products, trips): (usize, usize) =
                    (pairs.clone().map(meeting).sum(), pairs.clone().map(polys).sum());
                Tally {
                    rows: base.rows + 2.0 * products as f64,
                    loops: pairs.map(|even| run_time(polys(even))).collect(),
                    taken: products as f64 / trips.max(1) as f64,
                    ..base
                }
            } else {
                let terms = (1..=room).map(has).sum::<usize>() as f64;
                let diagonal =
                    if constants[2] == Factors::Diagonals as u32 { 0.5f64.powi(log_run.into()) } else { 0.0 };
                Tally { rows: base.rows + terms * (1.0 + diagonal), taken: terms / room as f64, ..base }
            }
        }
    })
}

impl Ledger {
    /// Everything since the last call.
    pub fn take(&self) -> Vec<Entry> {
        std::mem::take(&mut lock(&self.0))
    }

    pub(super) fn note_copy(&self, bytes: u64) {
        lock(&self.0).push(Entry { label: "copy".into(), bytes: 2 * bytes, ..Entry::default() });
    }

    pub(super) fn note(&self, launch: &Launch<'_>, items: usize, rows: Range<usize>, ring: &Ring) {
        let (step, stages, degree) = (launch.step, launch.step.stages(), ring.degree());
        let groups = items as u64 * u64::from(step.groups_in_row);
        let mut entry = Entry { label: launch.label.to_string_lossy().into_owned(), ..Entry::default() };
        entry.program = Some(step.program);
        for row in rows.clone().take(if launch.loops_over_rows() { 1 } else { usize::MAX }) {
            let program = step.for_bits(ring.primes()[launch.grid.basis.prime(row)].modulus().bits());
            entry.bytes += 16 * ((1 << stages.end) - (1 << stages.start));
            for Tally { rows, passes, loops, taken } in
                (0..launch.grid.lanes).filter_map(|lane| tally(launch, lane, row, &rows))
            {
                entry.work_groups += groups;
                entry.bytes += (rows * (8 * degree * items) as f64) as u64;
                entry.row_ntts += (passes * items * stages.len()) as f64 / f64::from(degree.ilog2());
                let invocations = groups * u64::from(program.work_group_size());
                let is_same =
                    |path: &&mut Path| (path.program, &path.loops, path.taken) == (program, &loops, taken);
                match entry.paths.iter_mut().find(is_same) {
                    Some(path) => path.invocations += invocations,
                    None => entry.paths.push(Path { program, invocations, loops, taken }),
                }
            }
        }
        lock(&self.0).push(entry);
    }
}
