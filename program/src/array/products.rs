//! Matrix products, convolution and pooling.

use super::{Array, Built, operation};
use crate::shape;

/// How a filter or a pool moves over an image. Pairs are for rows and then columns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use]
pub struct Window {
    stride: [usize; 2],
    dilation: [usize; 2],
    before: [usize; 2],
    after: [usize; 2],
}

impl Default for Window {
    fn default() -> Self {
        Self { stride: [1; 2], dilation: [1; 2], before: [0; 2], after: [0; 2] }
    }
}

impl Window {
    /// Steps of one, and no padding.
    pub fn new() -> Self {
        Self::default()
    }

    /// The steps between its places.
    pub fn stride(self, stride: [usize; 2]) -> Self {
        Self { stride, ..self }
    }

    /// The steps between the pixels that it reads.
    pub fn dilation(self, dilation: [usize; 2]) -> Self {
        Self { dilation, ..self }
    }

    /// Zeros on both sides of the image.
    pub fn padding(self, padding: [usize; 2]) -> Self {
        self.uneven_padding(padding, padding)
    }

    /// Zeros above and to the left, and below and to the right.
    pub fn uneven_padding(self, before: [usize; 2], after: [usize; 2]) -> Self {
        Self { before, after, ..self }
    }

    /// The rows and columns of the result.
    fn places(&self, image: [usize; 2], size: [usize; 2]) -> Result<[usize; 2], String> {
        let along = |axis: usize| {
            let reach = size[axis].checked_sub(1)?.checked_mul(self.dilation[axis])?.checked_add(1)?;
            let padded = image[axis].checked_add(self.before[axis])?.checked_add(self.after[axis])?;
            Some(padded.checked_sub(reach)?.checked_div(self.stride[axis])? + 1)
                .filter(|_| self.dilation[axis] > 0)
        };
        along(0).zip(along(1)).map(<[usize; 2]>::from).ok_or_else(|| {
            format!("a window of {size:?} does not fit an image of {image:?} with {self:?}; pad the image, and use sizes and steps of at least 1")
        })
    }

    /// The pixel under a window's `tap` at its `place`, unless that is padding. Taps count from the middle, which
    /// so becomes the result's anchor.
    fn pixel(
        &self,
        image: [usize; 2],
        size: [usize; 2],
        place: [usize; 2],
        tap: usize,
    ) -> (usize, Option<usize>) {
        let tap = (tap + (size[0] - 1) / 2 * size[1] + (size[1] - 1) / 2) % (size[0] * size[1]);
        let along = |axis: usize, offset: usize| {
            let padded = place[axis] * self.stride[axis] + offset * self.dilation[axis];
            padded.checked_sub(self.before[axis]).filter(|&inside| inside < image[axis])
        };
        (
            tap,
            along(0, tap / size[1]).zip(along(1, tap % size[1])).map(|(row, column)| row * image[1] + column),
        )
    }
}

impl Array {
    /// Value `index` is the sum of `inner` products, each of the two values that `pair` names, if any.
    fn bilinear(
        &self,
        other: &Self,
        shape: Vec<usize>,
        inner: usize,
        pair: impl Fn(usize, usize) -> Option<[usize; 2]>,
    ) -> Built {
        let operands = [self, other];
        if let Some((side, factors)) =
            (0..2).find_map(|side| Some((side, operands[1 - side].clear_values()?)))
        {
            return Self::linear(&[operands[side]], shape, |index, term| {
                (0..inner)
                    .filter_map(|number| pair(index, number))
                    .for_each(|pair| term(0, pair[side], factors[pair[1 - side]]));
            });
        }
        let spread = |side: usize| {
            Self::linear(&[operands[side]], [&shape[..], &[inner]].concat(), |index, term| {
                if let Some(pair) = pair(index / inner, index % inner) {
                    term(0, pair[side], 1.0);
                }
            })
        };
        Ok((spread(0)? * spread(1)?).sum_along(&[-1]))
    }

    /// NumPy's `@`: the product of matrices on the last two axes, with the others broadcast. A vector is a row on
    /// the left and a column on the right, so two give their inner product.
    #[track_caller]
    pub fn matmul(&self, other: impl Into<Self>) -> Self {
        let other = other.into();
        operation("matmul", || {
            let (left, right) = (self.shape()?, other.shape()?);
            let (left_outer, rows, inner) = match *left {
                [] => (left, None, 0),
                [inner] => (&[][..], None, inner),
                [ref outer @ .., rows, inner] => (outer, Some(rows), inner),
            };
            let (right_outer, other_inner, columns) = match *right {
                [] => (right, 0, None),
                [inner] => (&[][..], inner, None),
                [ref outer @ .., inner, columns] => (outer, inner, Some(columns)),
            };
            if inner != other_inner || inner == 0 {
                let remedy = "the left one's last axis must be as long as the right one's rows";
                return Err(format!("shapes {left:?} and {right:?} do not multiply; {remedy}").into());
            }
            let outer = shape::common(left_outer, right_outer)?;
            let matrices = [shape::broadcast(left_outer, &outer)?, shape::broadcast(right_outer, &outer)?];
            let shape = outer.into_iter().chain(rows).chain(columns).collect();
            let (rows, columns) = (rows.unwrap_or(1), columns.unwrap_or(1));
            self.bilinear(&other, shape, inner, |index, number| {
                let (matrix, row, column) = (index / columns / rows, index / columns % rows, index % columns);
                Some([
                    (matrices[0][matrix] * rows + row) * inner + number,
                    (matrices[1][matrix] * inner + number) * columns + column,
                ])
            })
        })
    }

    /// Correlates images of shape `[…, channels, rows, columns]` with filters of shape
    /// `[outputs, channels, rows, columns]`, as neural networks do. Filters with a fraction of the channels
    /// divide the channels and the outputs into that many groups.
    #[track_caller]
    pub fn conv2d(&self, filters: impl Into<Self>, window: Window) -> Self {
        let filters = filters.into();
        operation("conv2d", || {
            let (images, kernel) = (self.shape()?, filters.shape()?);
            let mismatch = || {
                format!(
                    "shapes {images:?} and {kernel:?} do not fit; give [channels, rows, columns] and [outputs, channels, rows, columns]"
                )
            };
            let (&[ref outer @ .., channels, height, width], &[outputs, read, rows, columns]) =
                (images, kernel)
            else {
                return Err(mismatch().into());
            };
            if channels % read != 0 || outputs % (channels / read) != 0 {
                return Err(mismatch().into());
            }
            let (image, size, taps) = ([height, width], [rows, columns], rows * columns);
            let [down, across] = window.places(image, size)?;
            self.bilinear(
                &filters,
                [outer, &[outputs, down, across]].concat(),
                read * taps,
                |index, number| {
                    let (plane, own) = (index / across / down, number / taps);
                    let (tap, pixel) =
                        window.pixel(image, size, [index / across % down, index % across], number % taps);
                    let channel = plane / outputs * channels
                        + plane % outputs / (outputs * read / channels) * read
                        + own;
                    Some([channel * height * width + pixel?, (plane % outputs * read + own) * taps + tap])
                },
            )
        })
    }

    /// The mean of each window of `size` on the last two axes. Padding is left out of the count. For windows
    /// that do not overlap, make the stride equal to the size.
    #[track_caller]
    pub fn average_pool2d(&self, size: [usize; 2], window: Window) -> Self {
        operation("average_pool2d", || {
            let &[ref outer @ .., height, width] = self.shape()? else {
                return Err(
                    format!("shape {:?} is no image; give [channels, rows, columns]", self.shape()?).into()
                );
            };
            let [down, across] = window.places([height, width], size)?;
            let taps = shape::checked_count(&size)?;
            Self::linear(&[self], [outer, &[down, across]].concat(), |index, term| {
                let place = [index / across % down, index % across];
                let pixels: Vec<usize> =
                    (0..taps).filter_map(|tap| window.pixel([height, width], size, place, tap).1).collect();
                let first = index / across / down * height * width;
                pixels.iter().for_each(|pixel| term(0, first + pixel, (pixels.len() as f64).recip()));
            })
        })
    }
}
