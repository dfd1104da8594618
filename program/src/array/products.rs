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

    /// Each tap's number in a filter, and its steps down and across from the window's corner. They start at the
    /// middle one, which so becomes the result's anchor.
    fn taps(&self, [rows, columns]: [usize; 2]) -> Vec<(usize, [usize; 2])> {
        let middle = (rows - 1) / 2 * columns + (columns - 1) / 2;
        let steps = |tap| [tap / columns * self.dilation[0], tap % columns * self.dilation[1]];
        (middle..rows * columns).chain(0..middle).map(|tap| (tap, steps(tap))).collect()
    }

    /// The pixel that lies these `steps` into the window at `place`, unless that is padding.
    fn pixel(&self, image: [usize; 2], place: [usize; 2], steps: [usize; 2]) -> Option<usize> {
        let along = |axis: usize| {
            let padded = place[axis] * self.stride[axis] + steps[axis];
            padded.checked_sub(self.before[axis]).filter(|&inside| inside < image[axis])
        };
        Some(along(0)? * image[1] + along(1)?)
    }
}

impl Array {
    /// Value `index` is the sum of `inner` products, each of the two values that `pairs` gives, if any.
    fn bilinear<Pairs: Iterator<Item = Option<[usize; 2]>>>(
        &self,
        other: &Self,
        shape: Vec<usize>,
        inner: usize,
        pairs: impl Fn(usize) -> Pairs,
    ) -> Built {
        let operands = [self, other];
        if let Some((side, factors)) =
            (0..2).find_map(|side| Some((side, operands[1 - side].clear_values()?)))
        {
            return Self::linear(&[operands[side]], shape, |index, term| {
                pairs(index).flatten().for_each(|pair| term(0, pair[side], factors[pair[1 - side]]));
            });
        }
        let spread = |side: usize| {
            let mut all = (0..).flat_map(&pairs);
            Self::linear(&[operands[side]], [&shape[..], &[inner]].concat(), |_, term| {
                if let Some(pair) = all.next().flatten() {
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
            self.bilinear(&other, shape, inner, |index| {
                let (matrix, row, column) = (index / columns / rows, index / columns % rows, index % columns);
                let [left, right] = [
                    (matrices[0][matrix] * rows + row) * inner,
                    matrices[1][matrix] * inner * columns + column,
                ];
                (0..inner).map(move |number| Some([left + number, right + number * columns]))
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
            let (image, size) = ([height, width], [rows, columns]);
            let ([down, across], taps) = (window.places(image, size)?, &window.taps(size));
            self.bilinear(&filters, [outer, &[outputs, down, across]].concat(), read * taps.len(), |index| {
                let (plane, place) = (index / across / down, [index / across % down, index % across]);
                let first_channel =
                    plane / outputs * channels + plane % outputs / (outputs * read / channels) * read;
                let first_filter = plane % outputs * read;
                (0..read).flat_map(move |own| {
                    taps.iter().map(move |&(tap, steps)| {
                        let pixel =
                            (first_channel + own) * height * width + window.pixel(image, place, steps)?;
                        Some([pixel, (first_filter + own) * taps.len() + tap])
                    })
                })
            })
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
            shape::checked_count(&size)?;
            let (taps, image) = (window.taps(size), [height, width]);
            let pixels = |place| taps.iter().filter_map(move |&(_, steps)| window.pixel(image, place, steps));
            shape::checked_count(&[down, across])?;
            let mut places = (0..down).flat_map(|row| (0..across).map(move |column| [row, column]));
            if let Some(place) = places.find(|&place| pixels(place).next().is_none()) {
                return Err(format!(
                    "the window at {place:?} covers only padding, which has no mean; pad less"
                )
                .into());
            }
            Self::linear(&[self], [outer, &[down, across]].concat(), |index, term| {
                let pixels: Vec<usize> = pixels([index / across % down, index % across]).collect();
                let first = index / across / down * height * width;
                pixels.iter().for_each(|pixel| term(0, first + pixel, (pixels.len() as f64).recip()));
            })
        })
    }
}
