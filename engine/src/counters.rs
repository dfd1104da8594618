//! What an engine has asked of its devices.

macro_rules! counters {
    ($($(#[$doc:meta])+ $name:ident,)+) => {
        /// Totals over an engine's devices since it opened. All are zero on the CPU back end.
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct Counters {
            $($(#[$doc])+ pub $name: u64,)+
        }

        impl Counters {
            pub(crate) fn plus(self, other: Self) -> Self {
                Self { $($name: self.$name + other.$name,)+ }
            }
        }
    };
}

counters! {
    /// Kernel launches.
    dispatches,
    /// Bytes that kernels and copies read and wrote, counting every re-read but no table.
    bytes_moved,
    /// Barriers between dependent commands.
    barriers,
    /// Command buffers sent to a queue.
    submissions,
    /// Packs of a program whose commands were not recorded again, but only submitted.
    replays,
    /// Times that the host waited for a device, for any reason.
    host_waits,
    /// Times that one queue waited for another on the device.
    semaphore_waits,
    /// Pipelines built.
    pipelines,
    /// Buffers that had to be created.
    driver_allocations,
    /// Buffers that came from the cache instead.
    cache_hits,
    /// Bytes now in live buffers.
    bytes_in_use,
    /// Bytes now in freed buffers that have not been handed back.
    bytes_cached,
    /// The most that those two have come to together.
    peak_bytes,
    /// The same for the device's own memory, without the host's that transfers are staged in.
    peak_device_bytes,
    /// Bytes now held from the driver, in the blocks that buffers are carved from.
    bytes_reserved,
    /// Bytes that the host handed to a device: batches, keys, diagonals and tables.
    bytes_uploaded,
    /// Bytes that passed through staging buffers.
    bytes_staged,
    /// Blocks of keys and diagonals sent to a device.
    key_uploads,
    /// Blocks of keys dropped to make room.
    key_evictions,
}
