//! Matrix products and convolution.

use std::sync::Arc;

use super::{Array, Built, Operation, operation};
use crate::ir::linear::{Convolution, Slide};
use crate::ir::matrices::Dimensions;
use crate::ir::shape;

/// A product of encrypted matrices with up to this many multiply-adds is done value by value, in one ciphertext.
const FEW_PRODUCTS: usize = 1 << 13;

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

    /// How it moves down and across an image.
    pub(super) fn slides(&self, image: [usize; 2], size: [usize; 2]) -> Result<[Slide; 2], String> {
        let along = |axis: usize| {
            let (inputs, taps, dilation, before) =
                (image[axis], size[axis], self.dilation[axis], self.before[axis]);
            let reach = taps.checked_sub(1)?.checked_mul(dilation)?.checked_add(1)?;
            let padded =
                inputs.checked_add(before)?.checked_add(self.after[axis]).filter(|&all| all < 1 << 30)?;
            let outputs = padded.checked_sub(reach)?.checked_div(self.stride[axis])? + 1;
            // Steps beyond the image are never taken.
            let [stride, dilation] = [self.stride[axis], dilation].map(|step| step.min(padded));
            (dilation > 0).then_some(Slide { inputs, outputs, taps, stride, dilation, before })
        };
        along(0).zip(along(1)).map(<[Slide; 2]>::from).ok_or_else(|| {
            format!("a window of {size:?} does not fit an image of {image:?} with {self:?}; pad the image, and use sizes and steps of at least 1")
        })
    }
}

/// The product with a clear matrix of `[outputs, inputs]` for each of `groups`, of `[images, groups, inputs, columns]`.
fn dense([images, groups, inputs, columns]: [usize; 4], weights: Vec<f64>) -> Convolution {
    Convolution {
        images,
        inputs: groups * inputs,
        outputs: weights.len() / inputs,
        groups,
        slides: [1, columns].map(Slide::pointwise),
        averages: false,
        weights: weights.into(),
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

    /// Its matrices of `size` values with these numbers, one after another.
    fn repeated(&self, numbers: &[usize], size: usize) -> Built {
        if self.count()? == numbers.len() * size {
            return Ok(self.clone());
        }
        shape::checked_count(&[numbers.len(), size])?;
        let indices: Vec<usize> =
            numbers.iter().flat_map(|number| number * size..(number + 1) * size).collect();
        self.gathered(&indices, vec![indices.len()])
    }

    /// The product as one operation, unless it is better done value by value. Each of its matrices is that of the two
    /// with the numbers in `matrices`.
    fn whole_product(
        &self,
        other: &Self,
        sizes: Dimensions,
        matrices: &[Vec<usize>; 2],
        shape: &[usize],
    ) -> Option<Built> {
        let Dimensions { batch, rows, inner, columns } = sizes;
        let is_single = |side: usize| matrices[side].iter().all(|&number| number == 0);
        let is_whole = |side: usize| matrices[side].iter().copied().eq(0..batch);
        Some(match (self.clear_values(), other.clear_values()) {
            (_, Some(weights)) if is_single(1) => {
                let transposed =
                    (0..weights.len()).map(|index| weights[index % inner * columns + index / inner]);
                self.mapped(dense([batch * rows, 1, inner, 1], transposed.collect()).into(), shape.to_vec())
            }
            (Some(weights), _) if is_single(0) => {
                other.mapped(dense([batch, 1, inner, columns], weights.to_vec()).into(), shape.to_vec())
            }
            (Some(weights), _) if is_whole(0) && is_whole(1) => {
                other.mapped(dense([1, batch, inner, columns], weights.to_vec()).into(), shape.to_vec())
            }
            (None, None) if rows.min(inner).min(columns) > 1 && sizes.multiply_adds() > FEW_PRODUCTS => {
                let operand = |own: &Self, side: usize, size: usize| -> Result<_, super::Refusal> {
                    Ok(Arc::clone(own.repeated(&matrices[side], size)?.expression()?))
                };
                operand(self, 0, rows * inner).and_then(|left| {
                    let operands = vec![left, operand(other, 1, inner * columns)?];
                    Ok(Self::new(shape.to_vec(), Operation::MatrixProduct(sizes), operands))
                })
            }
            _ => return None,
        })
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
            let shape: Vec<usize> = outer.into_iter().chain(rows).chain(columns).collect();
            shape::checked_count(&shape)?;
            let (rows, columns) = (rows.unwrap_or(1), columns.unwrap_or(1));
            let sizes = Dimensions { batch: matrices[0].len(), rows, inner, columns };
            if let Some(product) = self.whole_product(&other, sizes, &matrices, &shape) {
                return product;
            }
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
            let slides @ [down, across] = window.slides([height, width], [rows, columns])?;
            let (shape, taps) = ([outer, &[outputs, down.outputs, across.outputs]].concat(), rows * columns);
            if let Some(weights) = filters.clear_values() {
                let (images, groups, weights) =
                    (outer.iter().product(), channels / read, weights.to_vec().into());
                let convolution = Convolution {
                    images,
                    inputs: channels,
                    outputs,
                    groups,
                    slides,
                    averages: false,
                    weights,
                };
                return self.mapped(convolution.into(), shape);
            }
            self.bilinear(&filters, shape, read * taps, |index| {
                let (line, column) = (index / across.outputs, index % across.outputs);
                let (plane, row) = (line / down.outputs, line % down.outputs);
                let first_channel =
                    plane / outputs * channels + plane % outputs / (outputs * read / channels) * read;
                (0..read * taps).map(move |weight| {
                    let (y, x) =
                        (down.input(row, weight / columns % rows)?, across.input(column, weight % columns)?);
                    Some([
                        ((first_channel + weight / taps) * height + y) * width + x,
                        plane % outputs * read * taps + weight,
                    ])
                })
            })
        })
    }
}
