//! Lower-level services for the compiler. They serve this workspace, and may change in any release.

mod basis;
mod blinding;
mod cut;
mod cut_key;
mod host;
mod integers;
mod plaintext;
mod replay;
mod series;
mod series_cost;
mod transform;

pub use basis::{Basis, trimmed};
pub use blinding::{public_key_from, zero_from};
pub use cut::Cut;
pub use cut_key::{CONJUGATION, CutKey, with_cut_keys};
pub use host::{relabelled, sum, unmasked};
pub use integers::{decode_integers, encode_integers};
pub use plaintext::ResidentPlaintext;
pub use replay::{Replays, repeat};
pub use series::{Series, SeriesArithmetic, Strides, series_depth};
pub use series_cost::SeriesCost;
pub use transform::Transform;
pub use vulkhe_host_ref::Expansion;

pub use crate::circuits::Group;

pub use crate::bootstrap::{FactorWork, RefreshingChain, refreshing_chain};
pub use crate::files::packed_ciphertext_bytes;
