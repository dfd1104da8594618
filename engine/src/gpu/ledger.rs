//! What dispatches would cost, written down in place of running them.
//!
//! Bytes are the launch's own count, which also bounds submissions. `Flow` follows each kernel's loops, so it changes
//! with the kernels. Counting instructions fails if a compiler's listing has other loops than it names.

use std::ops::Range;
use std::sync::Mutex;

use vulkhe_glsl::catalogue::Kernel;
use vulkhe_host_ref::Ring;

use super::conversion::Conversion;
use super::launch::Launch;
use super::schedule::{FEW_TERMS, Factors, MANY_TERMS};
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

/// How one lane of one row goes through its kernel.
struct Flow {
    passes: usize,
    loops: Vec<Loop>,
    taken: f64,
}

fn run_time(trips: f64) -> Loop {
    Loop { trips, is_fixed: false }
}

fn counted(trips: usize) -> Loop {
    run_time(trips as f64)
}

fn sum_flow(launch: &Launch<'_>, lane: usize, room: usize) -> Flow {
    let (polys, [_, _, factors, lane_polys, ..]) = (|slot| launch.polys(slot), launch.step.program.constants);
    let pairs = (1..room).step_by(2);
    if factors == Factors::Products as u32 {
        let meeting = |even| (0..polys(even)).filter(|&i| (i..i + polys(even + 1)).contains(&lane)).count();
        let (products, trips): (usize, usize) =
            (pairs.clone().map(meeting).sum(), pairs.clone().map(polys).sum());
        let loops = pairs.map(|even| counted(polys(even))).collect();
        return Flow { passes: 0, loops, taken: products as f64 / trips.max(1) as f64 };
    }
    // Finding a term takes about as much as one of its polynomials.
    let lane_polys = lane_polys as usize;
    let most = if factors == Factors::ShortProducts as u32 { lane_polys.min(2) } else { lane_polys };
    let parts =
        (1..=room).filter_map(|slot| Some(polys(slot).checked_sub(lane * lane_polys + 1)?.min(most - 1) + 2));
    Flow { passes: 0, loops: Vec::new(), taken: parts.sum::<usize>() as f64 / (room * (most + 1)) as f64 }
}

/// `None` if it returns at once.
fn flow(launch: &Launch<'_>, lane: usize, row: usize) -> Option<Flow> {
    let (grid, constants, polys) = (launch.grid, launch.step.program.constants, |slot| launch.polys(slot));
    let group = grid.groups.of(lane);
    let pass = || {
        launch.step.rolled_rounds().map(|rounds| Loop { trips: rounds.into(), is_fixed: true }).into_iter()
    };
    let simple = |passes: usize| Flow { passes, loops: pass().collect(), taken: 1.0 };
    Some(match launch.step.program.module.kernel() {
        Kernel::NttForward | Kernel::LiftForward if group.contains(&row) => return None,
        Kernel::NttForward | Kernel::NttInverse | Kernel::SwitchInverse | Kernel::ExpandForward => simple(1),
        Kernel::DivideForward => Flow { taken: f64::from(lane < polys(2)), ..simple(1) },
        Kernel::LiftForward => {
            let sources = (grid.groups.rows > 1).then_some(counted(group.len() - 1));
            Flow { loops: sources.into_iter().chain(pass()).collect(), ..simple(1) }
        }
        Kernel::MixedRadix => {
            Flow { loops: vec![counted(group.len() - 1), run_time(group.len() as f64 / 2.0)], ..simple(0) }
        }
        Kernel::KeyProduct => {
            let remainders = 2 * constants[12] as usize;
            let digits = polys(1) - remainders;
            let own = usize::from((0..digits).any(|digit| grid.groups.of(digit).contains(&row)));
            let transforms = |count| [counted(count)].into_iter().chain(pass());
            let loops = transforms(remainders).filter(|_| remainders > 0).chain(transforms(digits - own));
            Flow { passes: digits - own + remainders, loops: loops.collect(), taken: own as f64 }
        }
        Kernel::BabySteps => {
            let (babies, rotated) =
                (launch.arguments[0], launch.stored.iter().filter(|own| own.is_packed).count());
            let loads = launch.operands[1].map_or(0.0, |digits| digits.visits);
            let staging = [run_time(loads), counted(polys(1) + usize::from(row < grid.basis.data_rows))];
            let steps = [counted(babies), run_time((polys(1) * rotated) as f64 / babies as f64)];
            Flow {
                loops: staging.into_iter().filter(|_| constants[2] > 0).chain(steps).collect(),
                ..simple(0)
            }
        }
        Kernel::Multiply => {
            let (terms, rest) = (launch.arguments[0], polys(0) + 1 - polys(1) - polys(2));
            Flow {
                loops: (terms > 1).then_some(counted(terms)).into_iter().chain([counted(rest)]).collect(),
                ..simple(0)
            }
        }
        Kernel::SumTerms => sum_flow(launch, lane, MANY_TERMS),
        Kernel::SumFewTerms => sum_flow(launch, lane, FEW_TERMS),
        Kernel::Add | Kernel::Automorphism | Kernel::PeakMultiply | Kernel::Convert => simple(0),
    })
}

/// Those of `convert.comp`, whose invocations take every row. Its narrow and wide primes count as paths of their own.
fn converting_flows(launch: &Launch<'_>, rows: &Range<usize>, ring: &Ring) -> Vec<(Program, Flow)> {
    let (grid, mut flows) = (launch.grid, Vec::new());
    let conversion = Conversion::new(ring, grid, false);
    for lane in 0..grid.lanes {
        let (group, taken) = (grid.groups.of(lane), conversion.map_or(1.0, |own| own.used_share(ring, lane)));
        let programs: Vec<_> = rows
            .clone()
            .filter(|row| !group.contains(row))
            .map(|row| launch.program_for(row, ring))
            .collect();
        let mut sources = group.len();
        for (at, &program) in programs.iter().enumerate().filter(|(at, own)| !programs[..*at].contains(own)) {
            let (first, targets) =
                (std::mem::take(&mut sources), programs[at..].iter().filter(|&&own| own == program).count());
            flows.push((
                program,
                Flow { passes: first + targets, loops: vec![counted(first), counted(targets)], taken },
            ));
        }
    }
    flows
}

impl Launch<'_> {
    fn polys(&self, slot: usize) -> usize {
        self.operands[slot].map_or(0, |view| view.polys)
    }

    fn program_for(&self, row: usize, ring: &Ring) -> Program {
        self.step.for_bits(ring.primes()[self.grid.basis.prime(row)].modulus().bits())
    }
}

impl Ledger {
    /// Everything since the last call.
    pub fn take(&self) -> Vec<Entry> {
        std::mem::take(&mut lock(&self.0))
    }

    pub(super) fn note_copy(&self, bytes: u64) {
        lock(&self.0).push(Entry { label: "copy".into(), bytes: 2 * bytes, ..Entry::default() });
    }

    pub(super) fn note(
        &self,
        launch: &Launch<'_>,
        items: usize,
        rows: Range<usize>,
        degree: usize,
        ring: &Ring,
    ) {
        let (step, stages) = (launch.step, launch.step.stages());
        let groups = items as u64 * u64::from(step.groups_in_row);
        let twiddles = (16 * rows.len() as u64) * ((1 << stages.end) - (1 << stages.start));
        let mut entry = Entry {
            label: launch.label.to_string_lossy().into_owned(),
            bytes: launch.item_work(&rows, degree, ring).times(items).bytes + twiddles,
            program: Some(step.program),
            ..Entry::default()
        };
        let of_row = |row| {
            (0..launch.grid.lanes)
                .filter_map(move |lane| Some((launch.program_for(row, ring), flow(launch, lane, row)?)))
        };
        let flows: Vec<_> = match launch.loops_over_rows() {
            true => converting_flows(launch, &rows, ring),
            false => rows.flat_map(of_row).collect(),
        };
        entry.work_groups =
            groups * if launch.loops_over_rows() { launch.grid.lanes } else { flows.len() } as u64;
        let whole = (ring.degree() / degree) as f64 * f64::from(ring.degree().ilog2());
        for (program, Flow { passes, loops, taken }) in flows {
            entry.row_ntts += (passes * items * stages.len()) as f64 / whole;
            let invocations = groups * u64::from(program.work_group_size());
            let is_same =
                |path: &&mut Path| (path.program, &path.loops, path.taken) == (program, &loops, taken);
            match entry.paths.iter_mut().find(is_same) {
                Some(path) => path.invocations += invocations,
                None => entry.paths.push(Path { program, invocations, loops, taken }),
            }
        }
        lock(&self.0).push(entry);
    }
}
