//! A model of time and memory. Time is counted in transforms of one row, on one core of a desktop processor.

use super::primes::{FAST_BITS, Primes};
use crate::code::Instruction;
use crate::schedule::Schedule;

/// The seconds that a transform takes, over `N·log₂N`.
const BUTTERFLY: f64 = 0.3e-9;
/// In rows: a product of two, a term of a change of basis, and encoding or decoding apart from their rows.
const PRODUCT: f64 = 0.2;
const LIFT: f64 = 0.08;
const EMBEDDING: f64 = 5.0;
/// Sampling a row of a ciphertext or key, and multiplying it by the secret.
const SAMPLING: f64 = 2.5;
/// In key switches at the top of the chain: bootstrapping one value, and two.
const BOOTSTRAP: [f64; 2] = [26.0, 35.0];
/// Its keys and diagonals, in keys for the whole chain.
const BOOTSTRAP_KEYS: f64 = 29.0;
const BOOTSTRAP_DIAGONALS: f64 = 8.0;
/// Bytes a second, at which messages and keys are taken to travel.
const LINK: f64 = 1e9;
/// The most bytes of encoded weights that a server keeps.
pub(crate) const KEPT_PLAINTEXTS: usize = 1 << 30;

#[derive(Debug, Clone, Copy, Default)]
struct Counts {
    inputs: f64,
    /// Of two rows.
    products: f64,
    plaintexts: f64,
    /// The two halves of a key switch. Hoisted rotations share the first.
    lifts: f64,
    switches: f64,
    rescales: f64,
}

/// What some code does, by level above its lowest.
#[derive(Debug, Clone)]
pub(super) struct Tally {
    levels: Vec<Counts>,
    bootstraps: [f64; 2],
    results: usize,
    pub(super) rotation_keys: usize,
    pub(super) rotates_settled: bool,
    pub(super) multiplies: bool,
    /// The most registers at once, and their mean level then.
    peak: (f64, f64),
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Estimate {
    /// In seconds, for one pack.
    pub(crate) encrypt: f64,
    pub(crate) run: f64,
    pub(crate) decrypt: f64,
    /// Making keys and encoding weights.
    pub(crate) setup: f64,
    pub(crate) key_bytes: f64,
    pub(crate) request_bytes: f64,
    /// The server's, with its keys.
    pub(crate) memory: f64,
}

impl Estimate {
    /// Set-up is taken to serve several requests.
    pub(super) fn cost(&self, packs: usize) -> f64 {
        packs as f64 * (self.encrypt + self.request_bytes / LINK + self.run + self.decrypt)
            + (self.setup + self.key_bytes / 2.0 / LINK) / 4.0
    }
}

impl Tally {
    pub(super) fn new(schedule: &Schedule, floor: usize) -> Self {
        let code = &schedule.code;
        let top = code.steps.iter().map(|step| step.level).max().unwrap_or(floor);
        let (mut levels, mut bootstraps, mut triples) =
            (vec![Counts::default(); top - floor + 1], [0.0; 2], Vec::new());
        let (mut run_end, mut live, mut peak) = (0, (0.0, 0.0), (1.0, 0.0));
        for ((number, step), released) in code.steps.iter().enumerate().zip(code.releases()) {
            let (operands, starts_run) = (step.instruction.operands(), number >= run_end);
            run_end = if starts_run { number + code.run_length(number) } else { run_end };
            let (counts, is_triple) =
                (&mut levels[step.level - floor], operands.iter().any(|&operand| triples[operand]));
            counts.plaintexts += step.instruction.plaintexts().len() as f64;
            counts.products += 2.0 * operands.len() as f64;
            match step.instruction {
                Instruction::Input(_) => counts.inputs += 1.0,
                Instruction::Rescale(_) if !is_triple => counts.rescales += 1.0,
                Instruction::Rescale(_) | Instruction::Relinearize(_) | Instruction::Rotate(..) => {
                    let counts = &mut levels[step.level - floor
                        + usize::from(matches!(step.instruction, Instruction::Rescale(_)))];
                    (counts.lifts, counts.switches) =
                        (counts.lifts + f64::from(starts_run), counts.switches + 1.0);
                }
                Instruction::Bootstrap(_) if starts_run => bootstraps[run_end - number - 1] += 1.0,
                _ => {}
            }
            triples.push(match step.instruction {
                Instruction::Combine { .. } | Instruction::Offset(..) => is_triple,
                ref other => matches!(other, Instruction::Multiply(_)),
            });
            let height = |register: usize| (code.steps[register].level - floor) as f64;
            live = (live.0 + 1.0, live.1 + height(number));
            peak = if live.0 + live.1 > peak.0 + peak.1 { live } else { peak };
            live = released
                .into_iter()
                .fold(live, |(count, sum), register| (count - 1.0, sum - height(register)));
        }
        let (rotation_keys, multiplies) = (code.rotations().len(), code.multiplies());
        Self {
            levels,
            bootstraps,
            results: code.results.len(),
            rotation_keys,
            rotates_settled: schedule.rotates_settled,
            multiplies,
            peak: (peak.0, peak.1 / peak.0),
        }
    }

    pub(super) fn estimate(&self, primes: &Primes) -> Estimate {
        let weight =
            |sizes: &[u32]| sizes.iter().map(|&bits| if bits > FAST_BITS { 2.2 } else { 1.0 }).sum::<f64>();
        let (special, row_bytes) = (weight(&primes.special), 8.0 * primes.degree as f64);
        let digits = |count: usize| count.div_ceil(primes.digit) as f64;
        let key_rows = |count: usize| 2.0 * digits(count) * (count + primes.special.len()) as f64;
        let halves = |count: usize| {
            let rows = weight(&primes.data[..count]);
            let lifted = digits(count) * (rows + special);
            (
                lifted * (1.0 + LIFT * primes.digit.min(count) as f64),
                2.0 * (PRODUCT * lifted + special + rows * (1.0 + LIFT * special)),
            )
        };
        let [mut encrypt, mut run, mut encode, mut request_rows, mut plaintext_rows] = [0.0; 5];
        for (count, counts) in (primes.floor + 1..).zip(&self.levels) {
            let (rows, (lift, switch)) = (weight(&primes.data[..count]), halves(count));
            encrypt += counts.inputs * (EMBEDDING + SAMPLING + rows * (2.0 + SAMPLING));
            run += rows * (PRODUCT * counts.products + 2.6 * counts.rescales)
                + counts.lifts * lift
                + counts.switches * switch;
            encode += counts.plaintexts * (EMBEDDING + rows);
            request_rows += counts.inputs * count as f64;
            plaintext_rows += counts.plaintexts * count as f64;
        }
        // Blinding encrypts a zero for each result.
        run += self.results as f64 * (2.0 * SAMPLING + 3.0 * (1.0 + weight(&primes.data[..=primes.floor])));
        let (refreshes, whole) = (self.bootstraps != [0.0; 2], halves(primes.data.len()));
        run += (whole.0 + whole.1)
            * primes.passes
            * (BOOTSTRAP[0] * self.bootstraps[0] + BOOTSTRAP[1] * self.bootstraps[1]);
        let own_keys = (self.rotation_keys + usize::from(self.multiplies && !refreshes)) as f64
            * key_rows(primes.top + 1)
            + 2.0 * (primes.data.len() + primes.special.len()) as f64;
        let [keys, diagonals] = [BOOTSTRAP_KEYS, BOOTSTRAP_DIAGONALS]
            .map(|count| f64::from(refreshes) * count * key_rows(primes.data.len()));
        let kept = (KEPT_PLAINTEXTS as f64 / row_bytes / plaintext_rows).min(1.0);
        let registers = 2.5 * self.peak.0 * (self.peak.1 + primes.floor as f64 + 1.0);
        let seconds = BUTTERFLY * primes.degree as f64 * f64::from(primes.degree.ilog2());
        Estimate {
            encrypt: seconds * encrypt,
            run: seconds * (run + (1.0 - kept) * encode),
            decrypt: seconds
                * self.results as f64
                * (2.0 * EMBEDDING + 2.0 * weight(&primes.data[..=primes.floor])),
            setup: seconds * ((own_keys + keys) / 2.0 * (1.0 + SAMPLING) + 3.0 * diagonals + kept * encode),
            key_bytes: row_bytes * (own_keys + keys),
            request_bytes: row_bytes * request_rows,
            memory: row_bytes
                * (own_keys + keys + diagonals + kept * plaintext_rows + registers + 2.0 * request_rows),
        }
    }
}
