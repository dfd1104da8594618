//! A block of a key in the form that `key.glsl` reads.

use std::ops::Range;

use vulkhe_host_ref::{Modulus, Ring, Shaped, SwitchKey};

/// The bits of each residue beyond 48. A power of two, so that no pair straddles two half words.
pub(super) fn top_bits(modulus: &Modulus) -> u32 {
    match modulus.bits() {
        ..=48 => 0,
        bits => (bits - 48).next_power_of_two().max(2),
    }
}

/// Of one of a key's rows, for each entry.
pub(super) fn entry_bits(modulus: &Modulus) -> u32 {
    48 + top_bits(modulus)
}

/// The entries that a plane has room for, which keeps it to whole words.
fn room(ring: &Ring) -> usize {
    ring.degree().max(32)
}

/// In half words. It fills whole cache lines.
fn header(ring: &Ring) -> usize {
    ring.primes().len().next_multiple_of(32)
}

/// Some digits of a key, for some primes of the chain.
pub(super) struct KeyBlock<'a> {
    pub(super) ring: &'a Ring,
    pub(super) key: &'a SwitchKey,
    pub(super) digits: Range<usize>,
    pub(super) primes: Range<usize>,
}

impl KeyBlock<'_> {
    /// How many of a key's rows surely fit a block of so many words.
    pub(super) fn rows_in(ring: &Ring, words: usize) -> usize {
        words.saturating_sub(header(ring) / 2) / room(ring)
    }

    /// Each prime that it has rows for, with the half words of one digit.
    fn rows(&self) -> impl Iterator<Item = (usize, usize)> {
        let halves =
            |prime: usize| entry_bits(self.ring.primes()[prime].modulus()) as usize * room(self.ring) / 16;
        let primes = self.key.layout().positions().filter(|prime| self.primes.contains(prime));
        primes.map(move |prime| (prime, halves(prime)))
    }

    pub(super) fn words(&self) -> usize {
        (header(self.ring) + self.digits.len() * self.rows().map(|(_, halves)| halves).sum::<usize>()) / 2
    }

    /// Fills [`Self::words`] zeros.
    pub(super) fn pack(&self, words: &mut [u64]) {
        let (degree, room, batch) = (self.ring.degree(), room(self.ring), self.key.batch());
        let (starts, mut rest) = bytemuck::cast_slice_mut::<u64, u32>(words).split_at_mut(header(self.ring));
        let mut start = starts.len();
        for (prime, halves) in self.rows() {
            starts[prime] = (start / 4) as u32;
            start += self.digits.len() * halves;
            let bits = top_bits(self.ring.primes()[prime].modulus()) as usize;
            for digit in self.digits.clone() {
                let [first, second] = [0, 1].map(|half| {
                    let row = (2 * digit + half) * batch.shape().primes + self.key.layout().row_of(prime);
                    &batch.words()[row * degree..][..degree]
                });
                let (lows, higher) = rest.split_off_mut(..halves).unwrap_or_default().split_at_mut(2 * room);
                let (middles, tops) = higher.split_at_mut(room);
                let pairs = || first.iter().zip(second);
                for ((low, middle), (&a, &b)) in lows.as_chunks_mut().0.iter_mut().zip(middles).zip(pairs()) {
                    *low = [a as u32, b as u32];
                    *middle = (a >> 32) as u32 & 0xffff | ((b >> 32) as u32) << 16;
                }
                for (index, (&a, &b)) in pairs().enumerate().take_while(|_| bits > 0) {
                    let bit = 2 * bits * index;
                    tops[bit / 32] |= ((a >> 48 | b >> 48 << bits) as u32) << (bit % 32);
                }
            }
        }
    }
}
