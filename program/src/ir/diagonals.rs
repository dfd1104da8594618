//! The diagonals of a convolution between two grids. They are never stored: each is made from the weights when needed.
//!
//! Along each axis, the pairs of an output and an input fall into classes by the blocks and the distance between them.
//! A diagonal is a few products of one class from each axis, so finding them all takes no longer than reading the
//! weights.

use std::collections::{BTreeMap, HashMap};
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::grid::Grid;
use super::linear::{Convolution, Linear};
use crate::base::shared::Shared;

/// The most products of classes.
pub(crate) const MOST_PARTS: usize = 1 << 22;

/// Where a diagonal goes, and where it comes from.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Path {
    pub(crate) target: u32,
    pub(crate) source: u32,
    /// The source's lane less the target's, modulo the shorter period.
    pub(crate) offset: u32,
}

/// A pair's share of the lane and of the weight's number, and its factor.
#[derive(Debug, Clone, Copy)]
struct Pair {
    lane: u32,
    weight: u32,
    factor: f64,
}

#[derive(Debug)]
struct Index {
    /// By axis and class.
    classes: [Vec<Vec<Pair>>; 4],
    /// For each diagonal, its products of classes.
    parts: Vec<(Path, Vec<[u32; 4]>)>,
    largest: f64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Diagonals {
    convolution: Shared<Convolution>,
    source: Grid,
    target: Grid,
    #[serde(skip)]
    index: OnceLock<Option<Index>>,
}

impl PartialEq for Diagonals {
    fn eq(&self, other: &Self) -> bool {
        (&self.convolution, &self.source, &self.target) == (&other.convolution, &other.source, &other.target)
    }
}

impl Diagonals {
    /// Unless that takes over `most` products of classes.
    pub(crate) fn new(
        convolution: &Shared<Convolution>,
        source: Grid,
        target: Grid,
        most: usize,
    ) -> Option<Self> {
        let own = Self { convolution: convolution.clone(), source, target, index: OnceLock::new() };
        Some(Self { index: Some(own.indexed(most.min(MOST_PARTS))?).into(), ..own })
    }

    /// Whether a table could stand for them.
    pub(crate) fn is_small(&self) -> bool {
        Linear::Convolution(self.convolution.clone()).is_small()
    }

    /// The lanes after which each diagonal repeats.
    pub(crate) fn period(&self) -> usize {
        self.source.period.max(self.target.period)
    }

    /// Offsets are modulo this.
    pub(crate) fn modulus(&self) -> usize {
        self.source.period.min(self.target.period)
    }

    /// Whether products land at any multiple of the target's period from their own lane, and have yet to be summed.
    /// A diagonal then lies at the source's lanes, and otherwise at the target's.
    pub(crate) fn folds(&self) -> bool {
        self.source.period > self.target.period
    }

    /// Each pair of an output and an input along an axis, with its share of the weight's number, and its factor.
    fn pairs(&self, axis: usize) -> Box<dyn Iterator<Item = (usize, usize, usize, f64)> + '_> {
        let own = &*self.convolution;
        match axis {
            0 => Box::new((0..own.images).map(|image| (image, image, 0, 1.0))),
            1 => {
                let pairs =
                    (0..own.outputs).flat_map(|output| own.read_by(output).map(move |input| (output, input)));
                let pairs = pairs.zip((0..).step_by(own.taps())).zip(own.weights.chunks(own.taps()));
                let used = pairs.filter(|(_, taps)| taps.iter().any(|&weight| weight != 0.0));
                Box::new(used.map(|(((output, input), first), _)| (output, input, first, 1.0)))
            }
            _ => {
                let (slide, step) = (own.slides[axis - 2], if axis == 2 { own.slides[1].taps } else { 1 });
                let is_used = move |tap: &usize| {
                    let runs = own.weights.chunks(step).skip(*tap).step_by(slide.taps);
                    runs.flatten().any(|&weight| weight != 0.0)
                };
                Box::new((0..slide.taps).filter(is_used).flat_map(move |tap| {
                    (0..slide.outputs).filter_map(move |output| {
                        Some((output, slide.input(output, tap)?, tap * step, own.share(axis - 2, output)))
                    })
                }))
            }
        }
    }

    fn indexed(&self, most: usize) -> Option<Index> {
        let mask = self.modulus() as u32 - 1;
        let (mut classes, mut products) = ([const { Vec::new() }; 4], vec![(Path::default(), [0; 4])]);
        // The channels come last, as they have the most pairs.
        for axis in [0, 2, 3, 1] {
            let (mut numbers, mut paths) = (HashMap::new(), Vec::new());
            for (output, input, weight, factor) in self.pairs(axis) {
                let (to, from) = (self.target.axes[axis][output], self.source.axes[axis][input]);
                let path = Path {
                    target: to.block,
                    source: from.block,
                    offset: from.lane.wrapping_sub(to.lane) & mask,
                };
                let number = *numbers.entry(path).or_insert_with(|| {
                    paths.push(path);
                    classes[axis].push(Vec::new());
                    paths.len() - 1
                });
                (paths.len() * products.len() <= most).then_some(())?;
                let lane = if self.folds() { from.lane } else { to.lane };
                classes[axis][number].push(Pair { lane, weight: weight as u32, factor });
            }
            let extended = |&(sum, numbers): &(Path, [u32; 4])| {
                (0..).zip(&paths).map(move |(number, own)| {
                    let (mut numbers, offset) = (numbers, (sum.offset + own.offset) & mask);
                    numbers[axis] = number;
                    let [target, source] =
                        [sum.target.wrapping_add(own.target), sum.source.wrapping_add(own.source)];
                    (Path { target, source, offset }, numbers)
                })
            };
            products = products.iter().flat_map(extended).collect();
        }
        let mut parts = BTreeMap::<Path, Vec<[u32; 4]>>::new();
        products.into_iter().for_each(|(path, numbers)| parts.entry(path).or_default().push(numbers));
        let largest = self.convolution.weights.iter().fold(0.0, |largest, weight| weight.abs().max(largest));
        Some(Index { classes, parts: parts.into_iter().collect(), largest })
    }

    /// How many there are, unless they do not fit so many lanes, as those from a file may not.
    pub(crate) fn checked_count(&self, lanes: usize) -> Option<usize> {
        let (from, to) = (self.convolution.input_shape(), self.convolution.output_shape());
        let fits = self.source.has_shape(from, lanes)
            && self.target.has_shape(to, lanes)
            && self.convolution.has_size(super::shape::count(&to)?, super::shape::count(&from)?);
        fits.then(|| self.index.get_or_init(|| self.indexed(MOST_PARTS)).as_ref())?
            .map(|index| index.parts.len())
    }

    fn index(&self) -> &Index {
        self.index
            .get()
            .and_then(Option::as_ref)
            .expect("diagonals are indexed when they are made or checked")
    }

    pub(crate) fn paths(&self) -> impl ExactSizeIterator<Item = Path> {
        self.index().parts.iter().map(|&(path, _)| path)
    }

    pub(crate) fn largest_weight(&self) -> f64 {
        self.index().largest
    }

    /// Visits the entries of one diagonal in its first period, moved up by `shift` lanes.
    pub(crate) fn for_each(&self, number: usize, shift: u32, mut visit: impl FnMut(usize, f64)) {
        let (index, mask, weights) = (self.index(), self.period() as u32 - 1, &self.convolution.weights);
        for numbers in &index.parts[number].1 {
            let [images, channels, rows, columns] =
                [0, 1, 2, 3].map(|axis| &index.classes[axis][numbers[axis] as usize]);
            for (image, channel) in
                images.iter().flat_map(|image| channels.iter().map(move |own| (image, own)))
            {
                for row in rows {
                    let start =
                        shift.wrapping_add(image.lane).wrapping_add(channel.lane).wrapping_add(row.lane);
                    let taps = &weights[(channel.weight + row.weight) as usize..];
                    for column in columns {
                        let weight = taps[column.weight as usize] * row.factor * column.factor;
                        visit((start.wrapping_add(column.lane) & mask) as usize, weight);
                    }
                }
            }
        }
    }
}
