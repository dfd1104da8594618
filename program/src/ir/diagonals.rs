//! The diagonals of a convolution between two grids. They are never stored: each is made from the weights when needed.
//!
//! Along each axis, the pairs of an output and an input fall into classes by the blocks and the distance between them.
//! A diagonal is a few products of one class from each axis, so finding them all takes no longer than reading the
//! weights.

use std::collections::{BTreeMap, HashMap};
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};

use super::grid::{Cell, Grid};
use super::linear::{Convolution, Linear, Part};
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

impl Path {
    fn between(to: Cell, from: Cell, mask: u32) -> Self {
        Self { target: to.block, source: from.block, offset: from.lane.wrapping_sub(to.lane) & mask }
    }
}

/// A pair's share of the lane and of the weight's number, and its factor.
#[derive(Debug, Clone, Copy)]
struct Pair {
    lane: u32,
    weight: u32,
    factor: f64,
}

/// For each block, the channels that it has, each after its lane modulo the shorter period, in order.
type Channels = BTreeMap<u32, Vec<(u32, u32)>>;

#[derive(Debug)]
struct Index {
    /// By class, the pairs of images, of rows and of columns.
    classes: [Vec<Vec<Pair>>; 3],
    /// The channels' classes. They have a pair for each filter, so those are found when they are needed.
    channel_classes: Vec<Path>,
    outputs: Channels,
    inputs: Channels,
    /// For each diagonal, its products of classes, with the channels' last.
    parts: Vec<(Path, Vec<[u32; 4]>)>,
}

fn channels(cells: &[Cell], mask: u32) -> Channels {
    let mut all = Channels::new();
    (0..)
        .zip(cells)
        .for_each(|(channel, cell)| all.entry(cell.block).or_default().push((cell.lane & mask, channel)));
    all.values_mut().for_each(|own| own.sort_unstable());
    all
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

    fn mask(&self) -> u32 {
        self.modulus() as u32 - 1
    }

    /// Each pair of an output and an input along an axis other than the channels', with its share of the weight's number,
    /// and its factor.
    fn pairs(&self, axis: usize) -> Box<dyn Iterator<Item = (usize, usize, usize, f64)> + '_> {
        let own = &*self.convolution;
        if axis == 0 {
            return Box::new((0..own.images).map(|image| (image, image, 0, 1.0)));
        }
        let (slide, step) = (own.slides[axis - 2], if axis == 2 { own.slides[1].taps } else { 1 });
        let is_used = move |&tap: &usize| {
            own.each_filter()
                .any(|all| all.chunks(step).skip(tap).step_by(slide.taps).flatten().any(|&own| own != 0.0))
        };
        Box::new((0..slide.taps).filter(is_used).flat_map(move |tap| {
            (0..slide.outputs).filter_map(move |output| {
                Some((output, slide.input(output, tap)?, tap * step, own.share(axis - 2, output)))
            })
        }))
    }

    /// The classes along such an axis, with their pairs, unless there are over `most`.
    fn classes(&self, axis: usize, most: usize) -> Option<(Vec<Path>, Vec<Vec<Pair>>)> {
        let (mut numbers, mut paths, mut classes) = (HashMap::new(), Vec::new(), Vec::<Vec<Pair>>::new());
        for (output, input, weight, factor) in self.pairs(axis) {
            let (to, from) = (self.target.axes[axis][output], self.source.axes[axis][input]);
            let number = *numbers.entry(Path::between(to, from, self.mask())).or_insert_with_key(|&path| {
                paths.push(path);
                classes.push(Vec::new());
                paths.len() - 1
            });
            (paths.len() <= most).then_some(())?;
            let lane = if self.folds() { from.lane } else { to.lane };
            classes[number].push(Pair { lane, weight: weight as u32, factor });
        }
        Some((paths, classes))
    }

    /// The classes of the filters that are not zero, unless there are over `most`.
    fn channel_classes(&self, outputs: &Channels, inputs: &Channels, most: usize) -> Option<Vec<Path>> {
        let (own, mut paths) = (&*self.convolution, Vec::new());
        let ranks: HashMap<u32, usize> = inputs.keys().copied().zip(0..).collect();
        let ranks: Vec<usize> = self.source.axes[1].iter().map(|cell| ranks[&cell.block]).collect();
        // For each block of the source, the offsets that this block of the target has taken from it.
        let mut taken = vec![Vec::<bool>::new(); inputs.len()];
        for channels in outputs.values() {
            for output in channels.iter().map(|&(_, output)| output as usize) {
                let filter = own.filters(output..output + 1, Part::Whole);
                for (input, taps) in own.read_by(output).zip(filter.chunks(own.taps())) {
                    let path =
                        Path::between(self.target.axes[1][output], self.source.axes[1][input], self.mask());
                    let taken = &mut taken[ranks[input]];
                    taken.resize(self.modulus(), false);
                    if !taken[path.offset as usize] && taps.iter().any(|&weight| weight != 0.0) {
                        taken[path.offset as usize] = true;
                        paths.push(path);
                    }
                }
                (paths.len() <= most).then_some(())?;
            }
            taken.iter_mut().for_each(Vec::clear);
        }
        Some(paths)
    }

    fn indexed(&self, most: usize) -> Option<Index> {
        let [outputs, inputs] = [&self.target, &self.source].map(|grid| channels(&grid.axes[1], self.mask()));
        let (mut classes, mut products) = ([const { Vec::new() }; 3], vec![(Path::default(), [0; 4])]);
        let mut paths = Vec::new();
        // The channels come last, as they have the most pairs.
        for (place, axis) in [0, 2, 3, 1].into_iter().enumerate() {
            let most = most / products.len().max(1);
            match axis {
                1 => paths = self.channel_classes(&outputs, &inputs, most)?,
                _ => (paths, classes[place]) = self.classes(axis, most)?,
            }
            let extended = |&(sum, numbers): &(Path, [u32; 4])| {
                (0..).zip(&paths).map(move |(number, own)| {
                    let (mut numbers, offset) = (numbers, (sum.offset + own.offset) & self.mask());
                    numbers[place] = number;
                    let [target, source] =
                        [sum.target.wrapping_add(own.target), sum.source.wrapping_add(own.source)];
                    (Path { target, source, offset }, numbers)
                })
            };
            products = products.iter().flat_map(extended).collect();
        }
        let mut parts = BTreeMap::<Path, Vec<[u32; 4]>>::new();
        products.into_iter().for_each(|(path, numbers)| parts.entry(path).or_default().push(numbers));
        Some(Index { classes, channel_classes: paths, outputs, inputs, parts: parts.into_iter().collect() })
    }

    /// Visits the pairs of one class of channels. Both lists are in the order of their lanes, so one walk finds them.
    fn for_each_channel_pair(&self, path: Path, mut visit: impl FnMut(Pair)) {
        let (own, index) = (&*self.convolution, self.index());
        let (outputs, inputs) = (&index.outputs[&path.target], &index.inputs[&path.source]);
        let (unwrapped, wrapped) =
            outputs.split_at(outputs.partition_point(|&(lane, _)| lane + path.offset <= self.mask()));
        let mut rest = &inputs[..];
        for &(lane, output) in wrapped.iter().chain(unwrapped) {
            let (wanted, output) = ((lane + path.offset) & self.mask(), output as usize);
            rest = &rest[rest.iter().take_while(|own| own.0 < wanted).count()..];
            let read = if own.groups == 1 { 0..own.inputs } else { own.read_by(output) };
            let found = rest.iter().take_while(|own| own.0 == wanted).map(|own| own.1 as usize);
            for input in found.filter(|input| read.contains(input)) {
                let cell =
                    if self.folds() { self.source.axes[1][input] } else { self.target.axes[1][output] };
                let weight = (output * read.len() + input - read.start) * own.taps();
                visit(Pair {
                    lane: cell.lane,
                    weight: weight as u32,
                    factor: own.weights.factor(output, input),
                });
            }
        }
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
        self.convolution.summary().largest
    }

    /// Visits the entries of one diagonal in its first period, moved up by `shift` lanes.
    pub(crate) fn for_each(&self, number: usize, shift: u32, mut visit: impl FnMut(usize, f64)) {
        let (index, mask, weights) = (self.index(), self.period() as u32 - 1, &self.convolution.weights);
        for numbers in &index.parts[number].1 {
            let [images, rows, columns] =
                [0, 1, 2].map(|place| &index.classes[place][numbers[place] as usize]);
            self.for_each_channel_pair(index.channel_classes[numbers[3] as usize], |channel| {
                for row in rows {
                    let (first, factor) = (channel.weight + row.weight, channel.factor * row.factor);
                    let start = shift.wrapping_add(channel.lane).wrapping_add(row.lane);
                    for column in columns {
                        let weight =
                            weights.number((first + column.weight) as usize) * factor * column.factor;
                        for image in images {
                            visit(
                                (start.wrapping_add(column.lane).wrapping_add(image.lane) & mask) as usize,
                                weight,
                            );
                        }
                    }
                }
            });
        }
    }
}
