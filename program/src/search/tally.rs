//! What some code does, counted by level.

use std::collections::BTreeMap;
use std::ops::{AddAssign, Range};

use crate::ir::code::{Code, Instruction};
use crate::ir::packed::{Arrangement, Packed};
use crate::passes::schedule::Schedule;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Counts {
    pub(super) inputs: f64,
    /// Those among them that no request brings.
    pub(super) kept_inputs: f64,
    /// Of two rows, for each prime.
    pub(super) products: f64,
    pub(super) plaintexts: f64,
    pub(super) rescales: f64,
    pub(super) relinearizations: f64,
    /// The parts of rotations, which hoisted ones and transforms share: lifting digits, their product with a key, and
    /// the division of a pair by the special primes.
    pub(super) lifts: f64,
    pub(super) key_products: f64,
    pub(super) divisions: f64,
    /// Of transforms, and the same with each counted by the share of the lanes that its period is.
    pub(super) diagonals: f64,
    pub(super) periods: f64,
    /// Of one value, and of two.
    pub(super) bootstraps: [f64; 2],
}

impl Counts {
    /// Those of one transform.
    pub(super) fn transform(babies: usize, giants: usize, diagonals: usize) -> Self {
        let (giants, diagonals) = (giants as f64, diagonals as f64);
        let (lifts, key_products, divisions) = (1.0 + giants, babies as f64 + giants, 1.0 + giants / 2.0);
        Self { lifts, key_products, divisions, diagonals, ..Self::default() }
    }

    /// Those of steps that are done together, and the level that they work at.
    pub(super) fn of_run(code: &Code, run: Range<usize>, lanes: usize, triples: &[bool]) -> (usize, Self) {
        let (step, count, none) = (&code.steps[run.start], run.len() as f64, Self::default());
        let operands = step.instruction.operands().len() as f64;
        let counts = match &step.instruction {
            Instruction::Input(_) => Self { inputs: 1.0, ..none },
            Instruction::Rescale(operand) if !triples[*operand] => Self { rescales: 1.0, ..none },
            Instruction::Rescale(_) | Instruction::Relinearize(_) => Self { relinearizations: 1.0, ..none },
            Instruction::Rotate(..) => Self { lifts: 1.0, key_products: count, divisions: count, ..none },
            Instruction::Bootstrap(_) => Self { bootstraps: [2.0 - count, count - 1.0], ..none },
            Instruction::Transform(_, own, _) => {
                let counts =
                    Self::transform(own.babies().len(), own.giants().count(), own.diagonals().count());
                Self { periods: counts.diagonals * own.period(lanes) as f64 / lanes as f64, ..counts }
            }
            Instruction::Multiply(_) => Self { products: 2.0 * operands + 3.0, ..none },
            other => {
                let (plaintexts, polynomials) =
                    (other.plaintexts().len() as f64, 2.0 + f64::from(triples[run.start]));
                Self { plaintexts, products: 2.0 * operands + plaintexts + polynomials, ..none }
            }
        };
        (step.level + usize::from(matches!(step.instruction, Instruction::Rescale(_))), counts)
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.inputs += other.inputs;
        self.kept_inputs += other.kept_inputs;
        self.products += other.products;
        self.plaintexts += other.plaintexts;
        self.rescales += other.rescales;
        self.relinearizations += other.relinearizations;
        self.lifts += other.lifts;
        self.key_products += other.key_products;
        self.divisions += other.divisions;
        self.diagonals += other.diagonals;
        self.periods += other.periods;
        self.bootstraps = [0, 1].map(|size| self.bootstraps[size] + other.bootstraps[size]);
    }
}

#[derive(Debug, Clone)]
pub(super) struct Tally {
    /// By level above the lowest.
    pub(super) levels: Vec<Counts>,
    pub(super) results: usize,
    /// For each step, a bit for each such level at which it is taken.
    pub(super) rotations: BTreeMap<usize, u128>,
    pub(super) rotates_settled: bool,
    pub(super) multiplies: bool,
    /// The most registers at once, and their mean level then.
    pub(super) peak: (f64, f64),
    /// The level above the lowest and the `periods` of the transform with the most.
    pub(super) largest_transform: (usize, f64),
    /// Those by which keys reach above their steps. Inputs do too, so they are among the levels.
    pub(super) spare_levels: usize,
}

impl Tally {
    /// The chain has fewer than 128 levels.
    pub(super) fn new(schedule: &Schedule, floor: usize, packed: &Packed, first_kept: Option<usize>) -> Self {
        let (code, triples, lanes) = (&schedule.code, schedule.code.triples(), packed.lanes);
        let top = code.steps.iter().map(|step| step.level).max().unwrap_or(floor);
        let (mut levels, mut largest_transform) = (vec![Counts::default(); top - floor + 1], (0, 0.0));
        for run in code.runs() {
            let (level, counts) = Counts::of_run(code, run, lanes, &triples);
            levels[level - floor] += counts;
            if counts.periods > largest_transform.1 {
                largest_transform = (level - floor, counts.periods);
            }
        }
        let is_kept =
            |own: &Arrangement| !own.cells.is_empty() && first_kept.is_some_and(|first| own.input >= first);
        for step in &code.steps {
            let is_kept = matches!(step.instruction, Instruction::Input(own) if is_kept(&packed.inputs[own]));
            levels[step.level - floor].kept_inputs += f64::from(is_kept);
        }
        for ((level, ..), uses, _) in code.repeated_plaintexts() {
            levels[level - floor].plaintexts -= (uses - 1) as f64;
        }
        let (mut rotations, mut live, mut peak) = (BTreeMap::new(), (0.0, 0.0), (1.0, 0.0));
        for ((number, step), released) in code.steps.iter().enumerate().zip(code.releases()) {
            for own in step.instruction.rotations() {
                *rotations.entry(own).or_default() |= 1 << (step.level - floor);
            }
            let height = |register: usize| (code.steps[register].level - floor) as f64;
            live = (live.0 + 1.0, live.1 + height(number));
            peak = if live.0 + live.1 > peak.0 + peak.1 { live } else { peak };
            live = released
                .into_iter()
                .fold(live, |(count, sum), register| (count - 1.0, sum - height(register)));
        }
        Self {
            levels,
            results: code.results.len(),
            rotations,
            rotates_settled: schedule.rotates_settled,
            multiplies: code.multiplies(),
            peak: (peak.0, peak.1 / peak.0),
            largest_transform,
            spare_levels: 0,
        }
    }
}
