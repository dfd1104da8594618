//! A model of time, memory and bytes. Work is counted in transforms of one row, and then priced for two threads of a
//! processor on which a `fast` bootstrap takes 1.6 s.

use vulkhe::backend::RefreshingChain;

use super::gpu_cost::{Level, Load, key_share};
use super::keys::Tiers;
use super::primes::{FAST_BITS, Primes};
use super::tally::{Counts, Tally};
use super::target::{Machine, Target};
use crate::ir::code::Code;
use crate::ir::keys::Key;

/// The seconds that a transform takes, over `N·log₂N`.
const BUTTERFLY: f64 = 0.09e-9;
/// In rows: a product of two, one with a key, one with a diagonal, and a term of a change of basis.
const PRODUCT: f64 = 0.2;
const KEY_PRODUCT: f64 = 0.25;
const DIAGONAL: f64 = 0.12;
const LIFT: f64 = 0.06;
/// A prime above the fast size, in rows.
const WIDE: f64 = 2.0;
/// Encoding or decoding apart from their rows, and the same for a diagonal.
const EMBEDDING: f64 = 10.0;
const DIAGONAL_EMBEDDING: f64 = 5.0;
/// Sampling a row of a ciphertext, and multiplying it by the secret.
const SAMPLING: f64 = 8.0;
/// Making a row of a key, with the first touch of its memory.
const KEY_ROW: f64 = 12.0;
/// Bytes a second, at which messages and keys are taken to travel.
const LINK: f64 = 125e6;
/// A request or a file of keys up to this size is not worth any time to shrink.
const SMALL_REQUEST: f64 = (1 << 20) as f64;
const SMALL_KEYS: f64 = (4 << 20) as f64;
/// How many requests set-up is taken to serve. A GPU serves more in the same time.
const REQUESTS: f64 = 5.0;
const GPU_REQUESTS: f64 = 250.0;
/// A buffer on a device takes about this many times its bytes.
pub(crate) const SIZE_CLASS: f64 = 1.06;
/// The most bytes of encoded weights that a server keeps whole, unless it is planned for a GPU.
pub(crate) const KEPT_BYTES: usize = 1 << 30;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Estimate {
    /// In seconds, for one pack.
    pub(crate) encrypt: f64,
    pub(crate) run: f64,
    pub(crate) decrypt: f64,
    /// Making keys and encoding weights.
    pub(crate) setup: f64,
    /// In their files.
    pub(crate) key_file_bytes: f64,
    pub(crate) request_bytes: f64,
    /// The server's, with its keys.
    pub(crate) memory: f64,
    pub(crate) gpu: GpuEstimate,
    pub(super) target: Target,
}

/// For one pack on a GPU, in seconds and bytes.
#[derive(Debug, Clone, Copy)]
pub(crate) struct GpuEstimate {
    pub(crate) run: f64,
    pub(crate) moved: f64,
    /// With all weights compact, and what those that are kept whole add.
    pub(crate) least_memory: f64,
    pub(crate) whole_weights: f64,
}

impl Estimate {
    /// Of a request, in seconds.
    pub(super) fn cost(&self, packs: usize) -> f64 {
        let sending = |bytes: f64, small: f64| (bytes - small).max(bytes / 16.0) / LINK;
        let (run, requests) =
            if self.target == Target::Cpu { (self.run, REQUESTS) } else { (self.gpu.run, GPU_REQUESTS) };
        packs as f64 * (self.encrypt + run + self.decrypt)
            + sending(packs as f64 * self.request_bytes, SMALL_REQUEST)
            + (self.setup + sending(self.key_file_bytes, SMALL_KEYS)) / requests
    }
}

fn weight(sizes: &[u32]) -> f64 {
    sizes.iter().map(|&bits| if bits > FAST_BITS { WIDE } else { 1.0 }).sum()
}

/// Some code on a chain.
pub(super) struct Model<'a> {
    tally: &'a Tally,
    primes: &'a Primes,
    rotations: Tiers,
    products: Tiers,
    /// Sorted.
    pub(super) keys: Vec<Key>,
    /// The work of bootstrapping one value, and two.
    bootstraps: [f64; 2],
}

impl<'a> Model<'a> {
    pub(super) fn new(tally: &'a Tally, primes: &'a Primes) -> Self {
        let (rotations, products) = (Tiers::for_rotations(tally, primes), Tiers::for_products(tally, primes));
        let mut keys = [&rotations, &products].map(|tiers| tiers.keys(primes.floor)).concat();
        keys.sort_unstable();
        let model = Self { tally, primes, rotations, products, keys, bootstraps: [0.0; 2] };
        Self {
            bootstraps: primes.refreshing.as_ref().map_or([0.0; 2], |chain| model.bootstrapping(chain)),
            ..model
        }
    }

    fn seconds(&self, work: f64) -> f64 {
        work * BUTTERFLY * self.primes.degree as f64 * f64::from(self.primes.degree.ilog2())
    }

    /// The weights of the data primes up to a level, and of so many special ones.
    fn rows(&self, level: usize, special: usize) -> (f64, f64) {
        let all = &self.primes.special;
        (weight(&self.primes.data[..=level]), weight(&all[all.len() - special..]))
    }

    /// With keys of so many special primes.
    fn rotating(&self, counts: &Counts, level: usize, special: usize) -> f64 {
        let ((rows, special), digit) = (self.rows(level, special), self.primes.digit);
        let lifted = (level + 1).div_ceil(digit) as f64 * (rows + special);
        counts.lifts * lifted * (1.0 + LIFT * digit.min(level + 1) as f64)
            + counts.key_products * 2.0 * KEY_PRODUCT * lifted
            + counts.divisions * 2.0 * (special + rows * (1.0 + LIFT * special))
            + counts.diagonals * 2.0 * DIAGONAL * (rows + special)
    }

    fn key_switch(&self, level: usize, special: usize) -> f64 {
        let once = Counts { lifts: 1.0, key_products: 1.0, divisions: 1.0, ..Counts::default() };
        self.rotating(&once, level, special)
    }

    fn bootstrapping(&self, chain: &RefreshingChain) -> [f64; 2] {
        let (raised, passes) = (chain.data.len() - 1, chain.passes as f64);
        let factors = chain.factors.iter().map(|own| {
            self.rotating(
                &Counts::transform(own.babies, own.giants, own.diagonals),
                own.level,
                own.special_primes,
            )
        });
        // The raise and the conjugation take about a key switch each.
        let shared =
            factors.sum::<f64>() + (chain.repeats + 2) as f64 * self.key_switch(raised, chain.special.len());
        let reduction =
            1.25 * chain.reduction_products as f64 * self.key_switch(chain.top + 5, chain.special.len());
        [1.0, 2.0].map(|values| passes * (shared + values * reduction))
    }

    fn running(&self, counts: &Counts, level: usize) -> f64 {
        weight(&self.primes.data[..=level]) * (PRODUCT * counts.products + 2.6 * counts.rescales)
            + counts.relinearizations
                * self.key_switch(level, self.products.special_primes[level - self.primes.floor])
            + self.rotating(counts, level, self.rotations.special_primes[level - self.primes.floor])
            + counts.bootstraps[0] * self.bootstraps[0]
            + counts.bootstraps[1] * self.bootstraps[1]
    }

    /// The work of encoding the weights, and the rows that they take.
    fn encoding(&self, counts: &Counts, level: usize) -> (f64, f64) {
        let special = self.rotations.special_primes[level - self.primes.floor];
        let (rows, periods) = (
            self.rows(level, special),
            counts.periods * 2.0 * self.primes.slots as f64 / self.primes.degree as f64,
        );
        let work = counts.plaintexts * (EMBEDDING + rows.0)
            + periods * (DIAGONAL_EMBEDDING + 1.5 * (rows.0 + rows.1));
        (work, counts.plaintexts * (level + 1) as f64 + periods * (level + 1 + special) as f64)
    }

    fn levels(&self) -> impl Iterator<Item = (&Counts, usize)> {
        self.tally.levels.iter().zip(self.primes.floor..)
    }

    /// The share of the encoded weights that are kept, the work of encoding them all, and their rows.
    fn weights(&self) -> (f64, f64, f64) {
        let all = self.levels().map(|(counts, level)| self.encoding(counts, level));
        let (work, rows) = all.fold((0.0, 0.0), |sum, own| (sum.0 + own.0, sum.1 + own.1));
        ((KEPT_BYTES as f64 / (8 * self.primes.degree) as f64 / rows).min(1.0), work, rows)
    }

    /// For each step of the code that the tally is of. A run's time goes to its first.
    pub(super) fn step_seconds(&self, code: &Code, lanes: usize) -> Vec<f64> {
        let (triples, (kept, ..), mut seconds) =
            (code.triples(), self.weights(), vec![0.0; code.steps.len()]);
        for run in code.runs() {
            let (level, counts) = Counts::of_run(code, run.clone(), lanes, &triples);
            seconds[run.start] =
                self.seconds(self.running(&counts, level) + (1.0 - kept) * self.encoding(&counts, level).0);
        }
        seconds
    }

    fn gpu_bootstrapping(&self, chain: &RefreshingChain) -> [Load; 2] {
        let at = |level: usize| Level::new(self.primes, level, chain.special.len());
        let factors = chain.factors.iter().map(|own| {
            let counts = Counts::transform(own.babies, own.giants, own.diagonals);
            let periods = counts.diagonals * own.period_share;
            Level::new(self.primes, own.level, own.special_primes).rotating(&Counts { periods, ..counts })
        });
        let once = Counts { lifts: 1.0, key_products: 1.0, divisions: 1.0, ..Counts::default() };
        let shared =
            factors.sum::<Load>() + at(chain.data.len() - 1).rotating(&once) * (chain.repeats + 2) as f64;
        let (level, products) = (at(chain.top + 5), chain.reduction_products as f64);
        let reduction = (level.relinearization() + level.entrywise(15.0)) * products;
        [1.0, 2.0].map(|values| (shared + reduction * values) * chain.passes as f64)
    }

    /// `fixed_rows` is all but the keys and the weights.
    fn on_gpu(&self, machine: Machine, key_rows: f64, fixed_rows: f64) -> GpuEstimate {
        let (primes, row_bytes) = (self.primes, 8.0 * self.primes.degree as f64);
        let bootstraps =
            primes.refreshing.as_ref().map_or_else(Default::default, |own| self.gpu_bootstrapping(own));
        let (mut running, mut expanding, mut whole, mut compact) =
            (Load::default(), Load::default(), 0.0, 0.0);
        for (counts, level) in self.levels() {
            let [rotating, multiplying] =
                [&self.rotations, &self.products].map(|tiers| tiers.special_primes[level - primes.floor]);
            let periods = counts.periods * 2.0 * primes.slots as f64 / primes.degree as f64;
            let (counts, own) = (&Counts { periods, ..*counts }, Level::new(primes, level, rotating));
            running = running
                + own.entrywise(counts.products)
                + own.rescale() * counts.rescales
                + own.rotating(counts)
                + Level::new(primes, level, multiplying).relinearization() * counts.relinearizations
                + bootstraps[0] * counts.bootstraps[0]
                + bootstraps[1] * counts.bootstraps[1];
            expanding = expanding + own.expansion(counts);
            // Half a row holds a real diagonal, and a quarter its coefficients.
            whole += counts.plaintexts * (level + 1) as f64 + periods * (level + 1 + rotating) as f64 / 2.0;
            compact += counts.plaintexts + periods / 4.0;
        }
        let keys = key_rows * key_share(primes.data.iter().chain(&primes.special));
        let least_memory = row_bytes * (SIZE_CLASS * (keys + compact) + fixed_rows);
        let room = machine.gpu_budget().map_or(KEPT_BYTES as f64, |budget| (budget - least_memory).max(0.0));
        let whole = SIZE_CLASS * row_bytes * whole;
        let whole_weights = room.min(whole);
        let load = running + expanding * (1.0 - whole_weights / whole.max(1.0));
        GpuEstimate {
            run: load.seconds(primes.degree),
            moved: row_bytes * load.rows,
            least_memory,
            whole_weights,
        }
    }

    pub(super) fn estimate(&self, machine: Machine) -> Estimate {
        let (Self { tally, primes, .. }, (kept, encoding, weight_rows)) = (self, self.weights());
        let bits = |sizes: &[u32]| f64::from(sizes.iter().sum::<u32>());
        let [mut encrypt, mut run, mut request_rows, mut request_bits] = [0.0; 4];
        for (counts, level) in self.levels() {
            let data = &primes.data[..=level];
            let sent = counts.inputs - counts.kept_inputs;
            encrypt += sent * (EMBEDDING + SAMPLING + weight(data) * (2.0 + SAMPLING));
            run += self.running(counts, level);
            request_rows += counts.inputs * data.len() as f64;
            request_bits += sent * bits(data);
        }
        // Blinding encrypts a zero for each result, and hashes the request.
        let (results, lowest) = (tally.results as f64, weight(&primes.data[..=primes.floor]));
        run += results * (3.0 * SAMPLING + 4.0 * (1.0 + lowest)) + 3.0 * request_rows;

        let (row_bytes, all) =
            (8.0 * primes.degree as f64, (primes.data.len() + primes.special.len()) as f64);
        let [bootstrap_keys, diagonals, working] = primes.refreshing.as_ref().map_or([0.0; 3], |chain| {
            [chain.key_bytes as f64 / row_bytes, chain.diagonal_bytes as f64 / row_bytes, 100.0 * all]
        });
        let key_rows = self.keys.iter().map(|key| key.rows(primes.digit) as f64).sum::<f64>()
            + 2.0 * (primes.floor + 2) as f64
            + bootstrap_keys;
        let registers = 2.5 * tally.peak.0 * (tally.peak.1 + primes.floor as f64 + 1.0);
        let passing = |(level, periods): (usize, f64)| {
            self.encoding(&Counts { periods, ..Counts::default() }, primes.floor + level).1
        };
        let passing = if kept < 1.0 { passing(tally.largest_transform) } else { 0.0 };
        // A device holds the digits of a key switch, a few groups' sums, and each prime's twiddles.
        let scratch = (4.0 * primes.data.len().div_ceil(primes.digit) as f64 + 16.0) * all;
        Estimate {
            gpu: self.on_gpu(machine, key_rows, diagonals + scratch.max(working) + registers + request_rows),
            target: machine.target,
            encrypt: self.seconds(encrypt),
            run: self.seconds(run + (1.0 - kept) * encoding),
            decrypt: self.seconds(results * (2.0 * EMBEDDING + 2.0 * lowest)),
            setup: self.seconds(key_rows * KEY_ROW + 6.0 * diagonals + kept * encoding),
            key_file_bytes: row_bytes * key_rows / 2.0 * (bits(&primes.data) + bits(&primes.special))
                / all
                / 64.0,
            request_bytes: row_bytes * request_bits / 64.0,
            // Each prime has tables of about four rows.
            memory: row_bytes
                * (key_rows
                    + diagonals
                    + working
                    + kept * weight_rows
                    + passing
                    + registers
                    + 2.0 * request_rows
                    + 10.0 * all),
        }
    }
}
