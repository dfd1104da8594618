//! What a device needs for transforms of one degree.

use vulkhe_host_ref::{PrimeRing, Ring};

use super::schedule::Schedule;
use super::tables;
use crate::Plan;
use crate::error::Result;
use crate::vulkan::{Buffer, Runtime};

pub(super) struct Ntt {
    pub(super) degree: usize,
    pub(super) schedule: Schedule,
    pub(super) twiddles: Buffer,
    /// Words that a binding of such rows can span wherever it starts.
    pub(super) window_words: usize,
}

impl Ntt {
    /// The ring's own. For a smaller `degree`, it is the lower half of the transform of twice that degree, after its
    /// first stage.
    pub(super) fn new(
        runtime: &Runtime,
        plan: Plan,
        (ring, degree): (&Ring, usize),
        upload: impl FnOnce(&[u64]) -> Result<Buffer>,
    ) -> Result<Self> {
        let (info, is_half) = (runtime.info(), degree < ring.degree());
        let schedule = Schedule::new(plan, degree, info);
        let order: Vec<_> = tables::twiddle_order(schedule.rounds().0)
            .into_iter()
            .map(|node| if is_half { node + (1 << node.ilog2()) } else { node })
            .collect();
        let words = |prime: &PrimeRing| tables::twiddles(prime, &order).collect::<Vec<_>>();
        // Small rows, and the half rows of coefficients, start between alignment boundaries, so their bindings start early.
        let least_bytes = (8 >> u8::from(is_half)) * degree as u64;
        let slack = if least_bytes < info.binding_alignment { info.binding_alignment } else { 0 };
        Ok(Self {
            twiddles: upload(&ring.primes().iter().flat_map(words).collect::<Vec<_>>())?,
            window_words: (runtime.limits.binding_range.saturating_sub(slack) / 8) as usize,
            degree,
            schedule,
        })
    }
}
