//! Times for common cards, **modelled** from counts and their makers' published peaks. None is measured.

use serde_json::{Value, json};

use crate::isa::Target;

pub struct Card {
    pub name: &'static str,
    /// Whose compiler's counts stand for it.
    pub target: Target,
    /// Multiprocessors, compute units or vector engines, and the integer lanes of each.
    lanes: [u32; 2],
    gigahertz: f64,
    gigabytes_a_second: f64,
}

const fn card(name: &'static str, target: Target, lanes: [u32; 2], gigahertz: f64, bandwidth: f64) -> Card {
    Card { name, target, lanes, gigahertz, gigabytes_a_second: bandwidth }
}

pub const CARDS: [Card; 11] = [
    card("RTX 3060", Target::Ga102, [28, 64], 1.777, 360.0),
    card("RTX 3090", Target::Ga102, [82, 64], 1.695, 936.0),
    card("RTX 4070", Target::Ga102, [46, 64], 2.475, 504.0),
    card("RTX 4090", Target::Ga102, [128, 64], 2.52, 1008.0),
    card("RTX 5090", Target::Ga102, [170, 64], 2.407, 1792.0),
    card("A100 40GB", Target::Ga102, [108, 64], 1.41, 1555.0),
    card("RX 6800 XT", Target::Navi21, [72, 64], 2.25, 512.0),
    card("RX 7900 XTX", Target::Navi31, [96, 64], 2.5, 960.0),
    card("RX 9070 XT", Target::Gfx1201, [64, 64], 2.97, 640.0),
    card("Arc A770", Target::Dg2, [512, 8], 2.1, 560.0),
    card("Apple M1", Target::M1, [8, 128], 1.278, 68.0),
];

impl Card {
    /// The one that a driver calls so. Variants such as a Ti have other peaks.
    pub fn named(device: &str) -> Option<&'static Self> {
        const VARIANTS: [&str; 7] = ["Ti", "SUPER", "Laptop", "D", "Pro", "Max", "Ultra"];
        let words: Vec<_> = device.split([' ', '-', '(', ')']).collect();
        let found = CARDS.iter().find(|card| card.name.split(' ').all(|word| words.contains(&word)));
        found.filter(|_| !VARIANTS.iter().any(|variant| words.contains(variant)))
    }

    pub fn memory_ms(&self, bytes: u64) -> f64 {
        bytes as f64 / self.gigabytes_a_second / 1e6
    }

    /// For dispatches with so many bytes and instructions of single lanes. Each takes the longer of its two times.
    pub fn row(&self, dispatches: impl Iterator<Item = (u64, f64)>) -> Value {
        let rate = f64::from(self.lanes[0] * self.lanes[1]) * self.gigahertz * 1e6;
        let times = dispatches.map(|(bytes, instructions)| [instructions / rate, self.memory_ms(bytes)]);
        let [arithmetic, memory, both] =
            times.fold([0.0; 3], |sums, [a, m]| [sums[0] + a, sums[1] + m, sums[2] + a.max(m)]);
        json!({"card": self.name, "modelled_arithmetic_ms": arithmetic, "modelled_memory_ms": memory, "modelled_ms": both})
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dispatch_takes_the_longer_of_its_times_and_a_variant_is_no_match() {
        let card = Card::named("NVIDIA GeForce RTX 4090").unwrap();
        let (bytes, instructions) = (1_008_000_000, 128.0 * 64.0 * 2.52e6);
        let row = card.row([(bytes, 3.0 * instructions), (2 * bytes, instructions)].into_iter());
        for (field, expected) in
            [("modelled_arithmetic_ms", 4.0), ("modelled_memory_ms", 3.0), ("modelled_ms", 5.0)]
        {
            assert!((row[field].as_f64().unwrap() - expected).abs() < 1e-9, "{row}");
        }
        let names = ["NVIDIA A100-SXM4-40GB", "NVIDIA GeForce RTX 4070 Ti", "Apple M1 Max", "llvmpipe"];
        assert_eq!(names.map(|name| Some(Card::named(name)?.name)), [Some("A100 40GB"), None, None, None]);
    }
}
