//! Convolutions, which also stand for pools and for products with clear matrices: those have filters of one tap.

use std::borrow::Cow;
use std::fmt;
use std::ops::Range;

use ndarray::linalg::general_mat_mul;
use ndarray::{Array2, ArrayView2, ArrayViewMut2, s};
use serde::{Deserialize, Serialize};

use super::filters::{Filters, Part, Summary};
use super::sparse::Sparse;
use crate::ir::shape;

/// The values that are unfolded at once, to stay in the cache.
const BAND: usize = 1 << 16;

/// How a filter moves along one axis of an image.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Slide {
    pub(crate) inputs: usize,
    pub(crate) outputs: usize,
    pub(crate) taps: usize,
    pub(crate) stride: usize,
    pub(crate) dilation: usize,
    /// The padding before the image.
    pub(crate) before: usize,
}

impl Slide {
    /// An axis that is left as it is.
    pub(crate) fn pointwise(length: usize) -> Self {
        Self { inputs: length, outputs: length, taps: 1, stride: 1, dilation: 1, before: 0 }
    }

    /// What a tap reads for an output, unless that is padding.
    pub(crate) fn input(&self, output: usize, tap: usize) -> Option<usize> {
        let padded = output * self.stride + tap * self.dilation;
        padded.checked_sub(self.before).filter(|&inside| inside < self.inputs)
    }

    /// The outputs for which a tap reads no padding.
    fn inside(&self, tap: usize) -> Range<usize> {
        let first_at = |padded: usize| padded.saturating_sub(tap * self.dilation).div_ceil(self.stride);
        first_at(self.before).min(self.outputs)..first_at(self.before + self.inputs).min(self.outputs)
    }

    pub(crate) fn taps_inside(&self, output: usize) -> usize {
        (0..self.taps).filter(|&tap| self.input(output, tap).is_some()).count()
    }

    fn is_sound(&self) -> bool {
        let reach = || {
            let (steps, taps) =
                (self.outputs.checked_mul(self.stride)?, self.taps.checked_mul(self.dilation)?);
            steps.checked_add(taps)?.checked_add(self.before)?.checked_add(self.inputs)
        };
        self.stride > 0 && reach().is_some()
    }
}

/// From values of shape `[images, inputs, rows, columns]` to `[images, outputs, rows, columns]`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Convolution {
    pub(crate) images: usize,
    /// The channels.
    pub(crate) inputs: usize,
    pub(crate) outputs: usize,
    pub(crate) groups: usize,
    pub(crate) slides: [Slide; 2],
    /// Whether each sum is divided by the number of its taps that read no padding.
    pub(crate) averages: bool,
    pub(crate) weights: Filters,
}

/// Which way values go through it.
enum Flow<'a> {
    Forward { inputs: &'a [f64], sums: &'a mut [f64] },
    Backward { outputs: &'a [f64], sums: &'a mut [f64] },
}

fn matrix(rows: usize, values: &[f64]) -> ArrayView2<'_, f64> {
    ArrayView2::from_shape((rows, values.len() / rows), values).expect("the rows divide the values")
}

fn matrix_mut(rows: usize, values: &mut [f64]) -> ArrayViewMut2<'_, f64> {
    ArrayViewMut2::from_shape((rows, values.len() / rows), values).expect("the rows divide the values")
}

impl Convolution {
    pub(crate) fn input_shape(&self) -> [usize; 4] {
        [self.images, self.inputs, self.slides[0].inputs, self.slides[1].inputs]
    }

    pub(crate) fn output_shape(&self) -> [usize; 4] {
        [self.images, self.outputs, self.slides[0].outputs, self.slides[1].outputs]
    }

    pub(crate) fn rows(&self) -> usize {
        self.output_shape().iter().product()
    }

    pub(crate) fn taps(&self) -> usize {
        self.slides[0].taps * self.slides[1].taps
    }

    /// The weights of one output channel.
    pub(crate) fn filter_length(&self) -> usize {
        self.inputs / self.groups * self.taps()
    }

    /// The input channels that an output channel reads.
    pub(crate) fn read_by(&self, output: usize) -> Range<usize> {
        let (each, group) = (self.inputs / self.groups, output / (self.outputs / self.groups));
        group * each..(group + 1) * each
    }

    /// The weights of these output channels, one filter after another.
    pub(crate) fn filters(&self, outputs: Range<usize>, part: Part) -> Cow<'_, [f64]> {
        self.weights.of_outputs(outputs, (self.filter_length(), self.taps()), |own| self.read_by(own), part)
    }

    /// Each output channel's weights.
    pub(crate) fn each_filter(&self) -> impl Iterator<Item = Cow<'_, [f64]>> {
        (0..self.outputs).map(|output| self.filters(output..output + 1, Part::Whole))
    }

    pub(crate) fn summary(&self) -> Summary {
        self.weights.summary(self.each_filter())
    }

    /// What averaging multiplies this output of an axis by.
    pub(crate) fn share(&self, axis: usize, output: usize) -> f64 {
        if self.averages { (self.slides[axis].taps_inside(output).max(1) as f64).recip() } else { 1.0 }
    }

    /// Whether it is a map of this size, which one from a file may not be.
    pub(crate) fn has_size(&self, rows: usize, columns: usize) -> bool {
        let [down, across] = self.slides.map(|slide| slide.taps);
        [self.output_shape(), self.input_shape()].map(|own| shape::checked_count(&own).ok())
            == [Some(rows), Some(columns)]
            && self.slides.iter().all(Slide::is_sound)
            && self.groups > 0
            && self.inputs.is_multiple_of(self.groups)
            && self.outputs.is_multiple_of(self.groups)
            && self.weights.has_channels(self.outputs, self.inputs)
            && self.weights.count() > 0
            && shape::count(&[self.outputs, self.inputs / self.groups, down, across])
                == Some(self.weights.count())
    }

    /// With a factor for each output channel, and for each input channel. An empty list has none.
    pub(crate) fn scaled(&self, by_output: &[f64], by_input: &[f64]) -> Self {
        Self { weights: self.weights.scaled(by_output, by_input), ..*self }
    }

    /// Calls `run` for each run of pixels that one tap reads along a row of outputs, among these `rows`. It gets the
    /// run's place among the unfolded values, which are by channel, tap, row and column, and its first pixel.
    fn for_each_run(&self, rows: &Range<usize>, mut run: impl FnMut(Range<usize>, usize)) {
        let ([down, across], mut start) = (&self.slides, 0);
        for channel in 0..self.inputs / self.groups {
            for (row_tap, tap) in (0..down.taps).flat_map(|row| (0..across.taps).map(move |own| (row, own))) {
                let inside = across.inside(tap);
                let first = across.input(inside.start, tap).filter(|_| !inside.is_empty());
                for row in rows.clone() {
                    if let (Some(line), Some(first)) = (down.input(row, row_tap), first) {
                        let pixel = (channel * down.inputs + line) * across.inputs + first;
                        run(start + inside.start..start + inside.end, pixel);
                    }
                    start += across.outputs;
                }
            }
        }
    }

    /// One group of one image.
    fn run_group(&self, filters: ArrayView2<'_, f64>, mut flow: Flow<'_>) {
        let [down, across] = self.slides;
        let band = (BAND / filters.ncols() / across.outputs).max(64usize.div_ceil(across.outputs));
        for rows in (0..down.outputs).step_by(band).map(|first| first..down.outputs.min(first + band)) {
            let pixels = s![.., rows.start * across.outputs..rows.end * across.outputs];
            let mut unfolded = vec![0.0; filters.ncols() * rows.len() * across.outputs];
            match &mut flow {
                Flow::Forward { inputs, sums } => {
                    self.for_each_run(&rows, |run, first| match across.stride {
                        1 => unfolded[run.clone()].copy_from_slice(&inputs[first..][..run.len()]),
                        stride => (unfolded[run].iter_mut().zip(inputs[first..].iter().step_by(stride)))
                            .for_each(|(place, value)| *place = *value),
                    });
                    let mut sums = matrix_mut(filters.nrows(), sums).slice_move(pixels);
                    general_mat_mul(1.0, &filters, &matrix(filters.ncols(), &unfolded), 1.0, &mut sums);
                }
                Flow::Backward { outputs, sums } => {
                    let outputs = matrix(filters.nrows(), outputs).slice_move(pixels);
                    general_mat_mul(
                        1.0,
                        &filters.t(),
                        &outputs,
                        0.0,
                        &mut matrix_mut(filters.ncols(), &mut unfolded),
                    );
                    self.for_each_run(&rows, |run, first| {
                        let places = sums[first..].iter_mut().step_by(across.stride);
                        places.zip(&unfolded[run]).for_each(|(sum, value)| *sum += value);
                    });
                }
            }
        }
    }

    /// Calls `run` with the filters and the parts of `from` and `sums` for each group of each image.
    fn for_each_group(
        &self,
        part: Part,
        from: &[f64],
        sums: &mut [f64],
        run: impl Fn(ArrayView2<'_, f64>, &[f64], &mut [f64]),
    ) {
        let (count, all) = (self.images * self.groups, self.filters(0..self.outputs, part));
        let parts = from.chunks(from.len() / count).zip(sums.chunks_mut(sums.len() / count));
        for ((from, sums), filters) in parts.zip(all.chunks(all.len() / self.groups).cycle()) {
            run(matrix(self.outputs / self.groups, filters), from, sums);
        }
    }

    /// Whether each image is one vector that its weights multiply.
    fn is_dense(&self) -> bool {
        self.groups == 1 && self.slides == [Slide::pointwise(1); 2]
    }

    /// Calls `run` with a few outputs at a time, and their weights, which so stay in the cache.
    fn for_each_band(&self, part: Part, mut run: impl FnMut(Range<usize>, ArrayView2<'_, f64>)) {
        let band = (BAND / 2 / self.inputs).max(4 * self.images.min(32));
        for outputs in (0..self.outputs).step_by(band).map(|first| first..self.outputs.min(first + band)) {
            run(outputs.clone(), matrix(outputs.len(), &self.filters(outputs, part)));
        }
    }

    fn shares(&self) -> impl Iterator<Item = f64> {
        let [down, across] = self.slides.map(|slide| slide.outputs);
        Array2::from_shape_fn((down, across), |(row, column)| self.share(0, row) * self.share(1, column))
            .into_raw_vec_and_offset()
            .0
            .into_iter()
            .cycle()
    }

    fn add_unaveraged(&self, part: Part, vector: &[f64], sums: &mut [f64]) {
        if !self.is_dense() {
            return self.for_each_group(part, vector, sums, |filters, inputs, sums| {
                self.run_group(filters, Flow::Forward { inputs, sums });
            });
        }
        let (vectors, mut sums) = (matrix(self.images, vector), matrix_mut(self.images, sums));
        self.for_each_band(part, |outputs, weights| {
            let mut sums = sums.slice_mut(s![.., outputs]);
            if self.images == 1 {
                sums.iter_mut().zip(weights.rows()).for_each(|(sum, row)| *sum += row.dot(&vectors.row(0)));
            } else {
                general_mat_mul(1.0, &vectors, &weights.t(), 1.0, &mut sums);
            }
        });
    }

    /// With that part of each weight.
    pub(crate) fn add_product(&self, part: Part, vector: &[f64], sums: &mut [f64]) {
        if !self.averages {
            return self.add_unaveraged(part, vector, sums);
        }
        let mut own = vec![0.0; sums.len()];
        self.add_unaveraged(part, vector, &mut own);
        sums.iter_mut().zip(own).zip(self.shares()).for_each(|((sum, own), share)| *sum += own * share);
    }

    pub(crate) fn add_transposed_product(&self, vector: &[f64], sums: &mut [f64]) {
        let averaged: Option<Vec<f64>> = self
            .averages
            .then(|| vector.iter().zip(self.shares()).map(|(value, share)| value * share).collect());
        let vector = averaged.as_deref().unwrap_or(vector);
        if !self.is_dense() {
            return self.for_each_group(Part::Whole, vector, sums, |filters, outputs, sums| {
                self.run_group(filters, Flow::Backward { outputs, sums });
            });
        }
        let (vectors, mut sums) = (matrix(self.images, vector), matrix_mut(self.images, sums));
        self.for_each_band(Part::Whole, |outputs, weights| {
            let vectors = vectors.slice(s![.., outputs]);
            if self.images == 1 {
                let rows = weights.rows().into_iter().zip(vectors);
                rows.for_each(|(row, &value)| sums.row_mut(0).scaled_add(value, &row));
            } else {
                general_mat_mul(1.0, &vectors, &weights, 1.0, &mut sums);
            }
        });
    }

    /// An entry for each multiply-add. A row starts at the middle tap, which so becomes its anchor.
    pub(crate) fn expanded(&self) -> Sparse {
        let ([down, across], taps, mut sparse) = (&self.slides, self.taps(), Sparse::default());
        let all = self.filters(0..self.outputs, Part::Whole);
        let middle = (down.taps - 1) / 2 * across.taps + (across.taps - 1) / 2;
        for index in 0..self.rows() {
            let (plane, row, column) = (
                index / across.outputs / down.outputs,
                index / across.outputs % down.outputs,
                index % across.outputs,
            );
            let (image, output) = (plane / self.outputs, plane % self.outputs);
            let share = self.share(0, row) * self.share(1, column);
            for (input, weights) in
                self.read_by(output).zip(all[output * self.filter_length()..].chunks(taps))
            {
                for tap in (middle..taps).chain(0..middle) {
                    if let (Some(y), Some(x)) =
                        (down.input(row, tap / across.taps), across.input(column, tap % across.taps))
                    {
                        let plane = image * self.inputs + input;
                        sparse.push((plane * down.inputs + y) * across.inputs + x, share * weights[tap]);
                    }
                }
            }
            sparse.end_row();
        }
        sparse
    }
}

impl fmt::Display for Convolution {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [down, across] = &self.slides;
        write!(
            formatter,
            "convolution({:?} to {:?}, {}×{}",
            self.input_shape(),
            self.output_shape(),
            down.taps,
            across.taps
        )?;
        write!(formatter, " by {}×{}, {} groups)", down.stride, across.stride, self.groups)
    }
}
