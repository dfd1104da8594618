//! Ring operations on Vulkan devices, built on the runtime with no `unsafe`.
//!
//! A *unit* is one device, with its tables and its copies of keys, and a *tile* is one of a unit's
//! queues. A batch is stored in *segments*: runs of whole items, each in one buffer, made by one tile.
//! An operation allocates its result and walks it in *pieces*, the runs of items that lie within one
//! segment of every operand. For each piece it launches kernels over *views* of those buffers, and a
//! launch becomes as many dispatches as the device's limits require. Which kernels those are is the
//! unit's *schedule*: the user's or the vendor's *plan* (arithmetic, radices, work-group sizes), worked
//! out for one ring degree.
//!
//! Nothing here waits for a device, except to move items from one device to another.

mod baby_steps;
mod batch;
mod conversion;
mod devices;
mod diagonals;
mod dispatch;
mod entrywise;
mod factor;
mod grid;
mod key_cache;
mod key_switch;
mod launch;
#[cfg(feature = "tools")]
pub(crate) mod ledger;
mod linear_transform;
mod matmul;
mod memo;
mod ntt;
mod open;
mod operations;
mod packed_key;
mod patches;
mod piece;
mod replay;
mod schedule;
mod self_test;
mod sums;
mod tables;
mod transform;
mod trials;
mod unit;
mod view;

pub(crate) use batch::{GpuBatch, GpuDownload};
pub(crate) use devices::Gpu;
pub use replay::Replays;
#[cfg(feature = "tools")]
pub(crate) use schedule::{Schedule, inventory::NARROW_BITS};
