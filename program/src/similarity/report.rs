//! What a search gives and costs, for people to read.

use std::fmt;

use vulkhe::backend::packed_ciphertext_bytes;

use super::block::{Geometry, SLACK};
use crate::Result;
use crate::base::text::{Bytes, Short};
use crate::runtime::interface::{Interface, is_secure};

/// What a search gives and costs. Its `Display` is a report.
#[derive(Debug, Clone, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct SearchPlan {
    /// The values of a vector.
    pub dimension: usize,
    /// The greatest length of one.
    pub length: f64,
    /// The rows that an index may be given, with those that are removed.
    pub most_rows: u64,
    /// With none, a query gets every score.
    pub threshold: Option<f64>,
    /// The largest error of a score, or with a threshold, the gap within which one may be reported.
    pub tolerance: f64,
    /// More are reported.
    pub most_matches: u64,
    /// The numbers of a row's payload.
    pub payloads: usize,
    /// What each is below.
    pub payload_limit: u64,
    /// The ring's degree.
    pub degree: usize,
    /// The levels that a query spends.
    pub depth: usize,
    /// Whether it has 128-bit security.
    pub secure: bool,
    /// The rows that share ciphertexts. A block with fewer takes as long, and if it is encrypted as many bytes.
    pub block_rows: usize,
    /// The size of a block that the client has encrypted at once. Any other takes twice as much.
    pub block_bytes: u64,
    /// The evaluation keys' size in memory. Their file takes at most half.
    pub key_bytes: u64,
    /// The size of the client's query.
    pub query_bytes: u64,
    /// About what a search needs, keys included, for any number of rows. An answer with all scores comes on top.
    pub memory_bytes: u64,
}

impl SearchPlan {
    /// That of an interface from [`Search::plan`](super::Search::plan).
    pub fn of(interface: &Interface) -> Result<Self> {
        let geometry @ Geometry { layout, parameters } = Geometry::of(interface)?;
        let (bytes, threshold) =
            (|level| packed_ciphertext_bytes(parameters, level, true), layout.threshold.as_ref());
        Ok(Self {
            dimension: layout.dimension,
            length: layout.length / SLACK,
            most_rows: layout.most_rows,
            threshold: threshold.map(|own| own.value),
            tolerance: interface.tolerance(),
            most_matches: threshold.map_or(0, |own| own.most_matches),
            payloads: layout.payloads(),
            payload_limit: threshold.map_or(1, |own| own.payload_limit),
            degree: parameters.degree(),
            depth: layout.levels(),
            secure: is_secure(parameters),
            block_rows: geometry.block_rows(),
            block_bytes: geometry.groups().flatten().map(|own| bytes(geometry.level_of(own))).sum(),
            key_bytes: interface.key_bytes(),
            query_bytes: bytes(parameters.top_level()),
            memory_bytes: interface.key_bytes() + geometry.working_bytes(),
        })
    }
}

impl fmt::Display for SearchPlan {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            dimension,
            most_rows,
            degree,
            depth,
            block_rows,
            most_matches,
            payloads,
            payload_limit,
            ..
        } = *self;
        let (security, tolerance) =
            (if self.secure { "128-bit security" } else { "NO SECURITY" }, Short(self.tolerance));
        let [block, keys, query, memory] =
            [self.block_bytes, self.key_bytes, self.query_bytes, self.memory_bytes].map(Bytes);
        writeln!(formatter, "Parameters  degree {degree}, depth {depth}, {security}")?;
        writeln!(
            formatter,
            "Rows        at most {most_rows}, of {dimension} values and a length of up to {}",
            Short(self.length)
        )?;
        writeln!(
            formatter,
            "A block     {block_rows} rows; encrypted, {block} from the client, and twice that from senders"
        )?;
        writeln!(formatter, "Keys        {keys}\nA query     {query}, searched in about {memory}")?;
        let Some(threshold) = self.threshold else {
            return write!(formatter, "Answers     every score, within {tolerance}");
        };
        write!(
            formatter,
            "Answers     the count of scores above {threshold}; one within {tolerance} of that may be reported"
        )?;
        if most_matches > 0 {
            write!(
                formatter,
                "\nMatches     up to {most_matches}, each with {payloads} numbers below {payload_limit}"
            )?;
        }
        Ok(())
    }
}
