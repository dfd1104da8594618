//! What the compiler chose, for people to read.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::base::text::{Bytes, Short};
use crate::ir::interval::Interval;
use crate::passes::budget::Promise;
use crate::search::Target;

/// The range of an input, of an output, or of a function's operand.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RangePlan {
    /// The input's name, or the operation and its line.
    pub name: String,
    /// Its lower end.
    pub low: f64,
    /// Its upper end.
    pub high: f64,
    /// Whether it was declared, or follows from the inputs' ranges. If not, it is calibrated on the samples, and a
    /// record that leaves it is refused.
    pub proved: bool,
}

/// How a function is approximated.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct FunctionPlan {
    /// The operation, and the range of its operand.
    pub range: RangePlan,
    /// The polynomials or the iteration, in words.
    pub method: String,
    /// Its largest error on that range.
    pub error: f64,
    /// For a step, how near its edge it is not exact.
    pub gap: Option<f64>,
    /// Whether the user stated that. If not, a record within it is refused.
    pub gap_is_stated: bool,
}

/// Steps in a row that serve one of the model's operations. Linear ones that were fused go by the last one's name.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LayerPlan {
    /// The operation and its line.
    pub name: String,
    /// The most levels that one of its ciphertexts has left.
    pub highest_level: usize,
    /// The levels that its last one has left.
    pub last_level: usize,
    /// The ciphertexts that are refreshed for it.
    pub bootstraps: usize,
    /// Its estimated time for a pack.
    pub seconds: f64,
    /// The part of that which bootstraps take.
    pub bootstrap_seconds: f64,
}

/// What a program will do and cost. Its `Display` is a report.
///
/// Records travel in *packs*, which share ciphertexts. Times come from a model of two threads of a processor on which a
/// `fast` bootstrap takes 1.6 s, or in a plan of version 1, of one core.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Plan {
    /// The ring's degree.
    pub degree: usize,
    /// The sizes of its primes, the special ones last.
    pub prime_bits: Vec<u32>,
    /// The size of the scale.
    pub scale_bits: u32,
    /// Whether it has 128-bit security.
    pub secure: bool,
    /// The slots of a ciphertext that each record has.
    pub lanes: usize,
    /// The records in a pack.
    pub records_per_pack: usize,
    /// The most levels between an input and a result.
    pub depth: usize,
    /// The ciphertexts that are refreshed, for each pack.
    pub bootstraps: usize,
    /// The keys for rotations, apart from bootstrapping's.
    pub rotation_keys: usize,
    /// The evaluation keys' size in memory. Their file takes at most half.
    pub key_bytes: u64,
    /// The size of a pack in a request.
    pub request_bytes: u64,
    /// The size of a pack in a reply.
    pub reply_bytes: u64,
    /// About what a server needs, keys included, for any number of records.
    pub memory_bytes: u64,
    /// The estimated time to make the keys and start a server.
    pub setup_seconds: f64,
    /// The estimated time to encrypt and decrypt a pack.
    pub client_seconds: f64,
    /// The estimated time to run one.
    pub server_seconds: f64,
    /// The absolute error that was asked for.
    pub tolerance: f64,
    /// The largest error from approximating functions, on the records that were checked.
    pub approximation_error: f64,
    /// The most that noise is predicted to add.
    pub noise_error: f64,
    /// How far calibrated ranges reach beyond the samples, as a share of their width.
    pub margin: f64,
    /// What encryption accepts.
    pub inputs: Vec<RangePlan>,
    /// In the order in which they are computed.
    pub functions: Vec<FunctionPlan>,
    /// What decryption accepts.
    pub outputs: Vec<RangePlan>,
    /// The values that are guarded though no function needs it, since nothing else bounds them well.
    #[serde(default)]
    pub guards: Vec<RangePlan>,
    /// Whether a refused record is always refused alone. If not, one far from the samples can withhold its whole pack.
    #[serde(default)]
    pub isolates_records: bool,
    /// The records on which the approximations were confirmed: samples, probes, and the worst that a search found.
    /// It is 0 if that is not known.
    #[serde(default)]
    pub checked_records: usize,
    /// Why results are taken to be within the tolerance.
    #[serde(default)]
    pub promise: Promise,
    /// Among the checked records, the samples that had no part in choosing the approximations.
    #[serde(default)]
    pub held_out_samples: usize,
    /// The records on which the steps were run with modelled noise, or 0 if that is not known.
    #[serde(default)]
    pub noise_records: usize,
    /// The largest error to expect on records like the samples, or 0 if that is not known.
    #[serde(default)]
    pub likely_error: f64,
    /// In the order in which they run. A plan of version 1 has none.
    #[serde(default)]
    pub layers: Vec<LayerPlan>,
    /// What can go wrong with a program from an earlier release, or with one that was fitted to an earlier interface.
    #[serde(default)]
    pub warnings: Vec<String>,
    /// The device that it is made fastest for.
    #[serde(default)]
    pub target: Target,
    /// The time to run a pack on an RTX 3090, **modelled** from its published peaks. It is 0 if that is not known.
    #[serde(default)]
    pub gpu_seconds: f64,
    /// About what a GPU's kernels read and write for a pack, or 0.
    #[serde(default)]
    pub gpu_moved_bytes: u64,
    /// About what a GPU needs to keep one client's keys and all the weights, or 0.
    #[serde(default)]
    pub gpu_memory_bytes: u64,
    /// If it takes a table, what its interface tells clients of the model and its samples.
    #[serde(default)]
    pub disclosures: Vec<String>,
    /// The size of the stored inputs' file.
    #[serde(default)]
    pub stored_bytes: u64,
    /// The records whose results one secret key may decrypt, if those may be shared.
    #[serde(default)]
    pub shareable: Option<u64>,
    /// The most that the noise for sharing adds.
    #[serde(default)]
    pub sharing_error: f64,
}

impl RangePlan {
    pub(crate) fn new(name: String, range: Interval, proved: bool) -> Self {
        Self { name, low: range.low, high: range.high, proved }
    }

    fn describe(&self, proof: &str) -> String {
        format!(
            "{}: {}, {}",
            self.name,
            Interval::new(self.low, self.high),
            if self.proved { proof } else { "calibrated" }
        )
    }
}

impl fmt::Display for FunctionPlan {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "{}; {}, within {}",
            self.range.describe("proved"),
            self.method,
            Short(self.error)
        )?;
        let within = if self.gap_is_stated { "as stated" } else { "within which a record is refused" };
        self.gap.map_or(Ok(()), |gap| write!(formatter, "; a gap of {}, {within}", Short(gap)))
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (primes, bits) =
            (self.prime_bits.len(), self.prime_bits.iter().map(|&bits| u64::from(bits)).sum::<u64>());
        let security = if self.secure { "128-bit security" } else { "NO SECURITY" };
        writeln!(
            formatter,
            "Parameters  degree {}, {primes} primes with {bits} bits, scale 2^{}, {security}",
            self.degree, self.scale_bits
        )?;
        writeln!(
            formatter,
            "Layout      records in a pack: {}; slots for each: {}",
            self.records_per_pack, self.lanes
        )?;
        writeln!(formatter, "Depth       {}; bootstraps in a pack: {}", self.depth, self.bootstraps)?;
        writeln!(formatter, "Keys        {}; rotations: {}", Bytes(self.key_bytes), self.rotation_keys)?;
        writeln!(
            formatter,
            "A pack      request {}, reply {}",
            Bytes(self.request_bytes),
            Bytes(self.reply_bytes)
        )?;
        if self.stored_bytes > 0 {
            writeln!(formatter, "Stored      {}, once", Bytes(self.stored_bytes))?;
        }
        let [setup, client, server] =
            [self.setup_seconds, self.client_seconds, self.server_seconds].map(Short);
        let (memory, processor) =
            (Bytes(self.memory_bytes), if self.layers.is_empty() { "one core" } else { "two threads" });
        writeln!(
            formatter,
            "Estimates   on {processor}, set-up {setup} s; a pack {client} s on the client and {server} s on the server, in {memory}"
        )?;
        if self.gpu_seconds > 0.0 {
            let (seconds, memory) = (Short(self.gpu_seconds), Bytes(self.gpu_memory_bytes));
            let target = if self.target == Target::Cpu { "a CPU" } else { "a GPU" };
            writeln!(
                formatter,
                "GPU         a pack {seconds} s, as modelled for an RTX 3090, in {memory}; planned for {target}"
            )?;
        }
        let [approximation, noise, tolerance] =
            [self.approximation_error, self.noise_error, self.tolerance].map(Short);
        write!(
            formatter,
            "Error       up to {approximation} from approximation and {noise} from noise; tolerance {tolerance}"
        )?;
        if self.likely_error > 0.0 {
            write!(formatter, "; about {} on records like the samples", Short(self.likely_error))?;
        }
        if self.checked_records > 0 {
            let promise = match self.promise {
                Promise::WorstCase => "for the worst case that a search found".into(),
                Promise::Measured => format!("measured, with {} samples held out", self.held_out_samples),
            };
            let (checked, noisy) = (self.checked_records, self.noise_records);
            write!(
                formatter,
                "\nPromise     {promise}; checked on {checked} records, and with noise on {noisy}"
            )?;
        }
        if let Some(count) = self.shareable {
            let error = Short(self.sharing_error);
            write!(
                formatter,
                "\nSharing     safe for {count} decrypted records under one secret, with up to {error} of noise added"
            )?;
        }
        self.warnings.iter().try_for_each(|warning| write!(formatter, "\nWarning     {warning}"))?;
        let refusals = if self.isolates_records {
            "each record alone"
        } else {
            "a record far outside a calibrated range can spoil its whole pack, which is then withheld"
        };
        write!(formatter, "\nRefusals    {refusals}\nMargin      {}", Short(self.margin))?;
        self.inputs
            .iter()
            .try_for_each(|input| write!(formatter, "\nInput       {}", input.describe("declared")))?;
        self.disclosures.iter().try_for_each(|line| write!(formatter, "\nDiscloses   {line}"))?;
        self.functions.iter().try_for_each(|function| write!(formatter, "\nFunction    {function}"))?;
        self.guards
            .iter()
            .try_for_each(|guard| write!(formatter, "\nGuard       {}", guard.describe("proved")))?;
        self.outputs
            .iter()
            .try_for_each(|output| write!(formatter, "\nOutput      {}", output.describe("proved")))
    }
}
