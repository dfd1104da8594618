//! Places arrays in ciphertexts. The slots are divided into *lanes*, each with a slot for every record of a
//! pack. With one lane, a value is a ciphertext and nothing rotates; with a lane for each slot, a pack is one record.

mod adapt;
mod attention;
mod cycles;
mod digits;
mod emit;
mod grids;
mod keys;
mod matrices;
mod moves;
mod placer;
mod route;
mod spread;
mod tables;
mod targets;
#[cfg(test)]
mod tests;
mod tiles;
mod trees;
mod wanted;
mod whole;
mod wishes;

pub(crate) use adapt::{with_earlier_ends, with_larger_outputs, without_rotations, without_zeros};
pub(crate) use emit::NEGLIGIBLE;
pub(crate) use route::Prices;
pub(crate) use whole::{lay_out, useful_lanes};
