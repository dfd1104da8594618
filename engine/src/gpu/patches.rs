//! Which runs of entries a work group of `baby_steps.comp` takes, so that its baby steps share their loads.
//!
//! A run of `R` entries stands for an odd number modulo `2N/R`, and an automorphism multiplies that by its element. If a
//! patch's runs are consecutive powers of one element, baby steps that are near powers of it read mostly the same runs.

use vulkhe_host_ref::automorphism_source;

use super::schedule::SHARED_WORDS;

/// As in `baby_steps.comp`.
pub(super) const MOST_BABIES: usize = 16;
const MOST_RUNS: usize = 32;
/// Shorter runs would waste most of a cache line.
const SHORTEST_RUN: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Steps {
    /// Each baby step's, and then zeros.
    pub(super) elements: [usize; MOST_BABIES],
    /// The polynomials that each reads.
    pub(super) polys: usize,
}

#[derive(Debug)]
pub(super) struct Patches {
    degree: usize,
    run: usize,
    own: Vec<usize>,
    sources: Vec<usize>,
    pub(super) shared_words: usize,
}

impl Steps {
    fn used(&self) -> impl Iterator<Item = usize> + Clone {
        self.elements.into_iter().take_while(|&element| element != 0)
    }
}

impl Patches {
    /// With runs that are these powers of `generator`, if they differ and their sources fit.
    fn of(steps: &Steps, degree: usize, [run, runs]: [usize; 2], generator: usize) -> Option<Self> {
        let order = 2 * degree / run;
        let own: Vec<_> =
            std::iter::successors(Some(1), |power| Some(power * generator % order)).take(runs).collect();
        let mut sources: Vec<_> =
            steps.used().flat_map(|element| own.iter().map(move |power| element * power % order)).collect();
        sources.sort_unstable();
        sources.dedup();
        let shared_words =
            SHARED_WORDS.into_iter().find(|&words| steps.polys * sources.len() * run <= words)?;
        (!own[1..].contains(&1)).then_some(Self { degree, run, own, sources, shared_words })
    }

    /// Those that load least, for work groups of this size, unless they save too little.
    pub(super) fn best(steps: &Steps, degree: usize, group: usize, shared_words: usize) -> Option<Self> {
        let shapes = (0..=MOST_RUNS.ilog2()).map(|log| [group >> log, 1 << log]);
        let options = shapes.filter(|&[run, _]| run >= SHORTEST_RUN).flat_map(|shape| {
            steps.used().filter_map(move |generator| Self::of(steps, degree, shape, generator))
        });
        options
            .filter(|own| own.shared_words <= shared_words && own.loads() < 0.7 * steps.used().count() as f64)
            .min_by_key(|own| own.sources.len() * own.run)
    }

    /// How often each entry is loaded.
    pub(super) fn loads(&self) -> f64 {
        self.sources.len() as f64 / self.own.len() as f64
    }

    /// The kernel's `Patches`, in half words.
    pub(super) fn table(&self, steps: &Steps) -> Vec<u32> {
        let Self { degree, run, own, sources, .. } = self;
        let padded = |mut values: Vec<usize>, length: usize| {
            values.resize(length, 0);
            values
        };
        let source_of = steps.used().flat_map(|element| {
            let number = |power: &usize| {
                sources.partition_point(|&other| other < element * power % (2 * degree / run))
            };
            padded(own.iter().map(number).collect(), MOST_RUNS)
        });
        // An orbit's length is a power of two, so patches fill it if each starts where the last one ended.
        let (mut is_taken, mut first_entries) = (vec![false; degree / run], Vec::new());
        let next =
            |number: usize| automorphism_source(*degree, own[1.min(own.len() - 1)], number * run) / run;
        for start in 0..degree / run {
            let mut number = start;
            while !is_taken[number] {
                first_entries.push(number * run);
                for _ in own {
                    is_taken[number] = true;
                    number = next(number);
                }
            }
        }
        let parts = [
            vec![run.ilog2() as usize, sources.len()],
            padded(own.clone(), MOST_RUNS),
            padded(sources.clone(), MOST_RUNS * MOST_BABIES),
            padded(source_of.collect(), MOST_BABIES * MOST_RUNS),
            first_entries,
        ];
        parts.iter().flatten().map(|&value| value as u32).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patches_cover_every_run_once_and_consecutive_steps_share_their_loads() {
        let degree = 65536;
        let steps = |stride: u32| {
            let element = |step: usize| 3usize.wrapping_pow(stride * step as u32) % (2 * degree);
            Steps { elements: std::array::from_fn(element), polys: 5 }
        };
        for (stride, most_loads) in [(1, 2.0), (8, 2.0), (128, 1.0), (2048, 1.0)] {
            let patches = Patches::best(&steps(stride), degree, 256, 4096).unwrap();
            assert!(patches.loads() <= most_loads, "{stride}: {patches:?}");
            let table = patches.table(&steps(stride));
            let runs = |&first: &u32| {
                patches
                    .own
                    .iter()
                    .map(move |&power| automorphism_source(degree, power, first as usize) / patches.run)
            };
            let mut runs: Vec<_> = table[table.len() - degree / 256..].iter().flat_map(runs).collect();
            runs.sort_unstable();
            assert!(runs.into_iter().eq(0..degree / patches.run), "{stride}");
        }
        assert!(Patches::best(&steps(1), degree, 256, 2048).is_none_or(|own| own.shared_words == 2048));
    }
}
