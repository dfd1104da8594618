//! Means and maxima of the windows of images.

use std::sync::Arc;

use super::{Array, Built, Operation, Refusal, Window, operation};
use crate::ir::function::Function;
use crate::ir::linear::{Convolution, Linear, Slide};
use crate::ir::shape;

/// Each channel alone, by the same taps.
fn depthwise(channels: usize, slides: [Slide; 2], taps: &[f64], averages: bool) -> Convolution {
    let weights = taps.repeat(channels).into();
    Convolution {
        images: 1,
        inputs: channels,
        outputs: channels,
        groups: channels,
        slides,
        averages,
        weights,
    }
}

impl Array {
    /// Its channels, and how a pool moves over them.
    fn pool(&self, size: [usize; 2], window: Window) -> Result<(usize, [Slide; 2]), Refusal> {
        let &[ref outer @ .., height, width] = self.shape()? else {
            return Err(
                format!("shape {:?} is no image; give [channels, rows, columns]", self.shape()?).into()
            );
        };
        let (slides, channels) = (window.slides([height, width], size)?, outer.iter().product());
        shape::checked_count(&self.pooled_shape(slides)?)?;
        shape::checked_count(&size).and_then(|taps| shape::checked_count(&[channels, taps]))?;
        let empty = slides.map(|slide| (0..slide.outputs).find(|&output| slide.taps_inside(output) == 0));
        if empty != [None; 2] {
            let place = empty.map(Option::unwrap_or_default);
            return Err(format!("the window at {place:?} covers only padding; pad less").into());
        }
        Ok((channels, slides))
    }

    fn pooled_shape(&self, slides: [Slide; 2]) -> crate::Result<Vec<usize>> {
        let shape = self.shape()?;
        Ok([&shape[..shape.len() - 2], &slides.map(|slide| slide.outputs)].concat())
    }

    /// The mean of each window of `size` on the last two axes. Padding is left out of the count. For windows
    /// that do not overlap, make the stride equal to the size.
    #[track_caller]
    pub fn average_pool2d(&self, size: [usize; 2], window: Window) -> Self {
        operation("average_pool2d", || {
            let (channels, slides) = self.pool(size, window)?;
            let pool = depthwise(channels, slides, &vec![1.0; size[0] * size[1]], true);
            self.mapped(pool.into(), self.pooled_shape(slides)?)
        })
    }

    /// The largest value of each window of `size` on the last two axes. Padding never counts.
    #[track_caller]
    pub fn max_pool2d(&self, size: [usize; 2], window: Window) -> Self {
        operation("max_pool2d", || {
            let (channels, slides) = self.pool(size, window)?;
            // A ReLU commutes with a maximum, after which it has fewer values, and makes zeros harmless.
            let rectified = self.before_relu();
            let pooled =
                [1, 0].into_iter().try_fold(rectified.as_ref().unwrap_or(self).clone(), |own, axis| {
                    own.largest_along(channels, axis, slides[axis], rectified.is_some())
                })?;
            Ok(if rectified.is_some() { pooled.relu() } else { pooled })
        })
    }

    /// What it is the ReLU of.
    fn before_relu(&self) -> Option<Self> {
        let mut own = self.0.as_ref().ok()?;
        while let Operation::Affine { matrices, constant } = &own.operation {
            let count = own.operands[0].shape.iter().product();
            let is_reshape = matrices[..] == [Linear::Identity { count, factor: 1.0 }];
            own = (is_reshape && constant.iter().all(|&own| own == 0.0)).then(|| &own.operands[0])?;
        }
        matches!(own.operation, Operation::Function(Function::Relu)).then_some(())?;
        Some(Self(Ok(Arc::clone(&own.operands[0]))).reshape(self.shape().ok()?))
    }

    /// The maxima down or across an image. Each tap is a convolution, which keeps the pixels' grid.
    fn largest_along(&self, channels: usize, axis: usize, slide: Slide, zero_is_harmless: bool) -> Built {
        let shape = self.shape()?;
        let mut slides = [2, 1].map(|back| Slide::pointwise(shape[shape.len() - back]));
        slides[axis] = slide;
        let pooled = self.pooled_shape(slides)?;
        let tap = |tap: usize| -> Built {
            if zero_is_harmless || (0..slide.outputs).all(|output| slide.input(output, tap).is_some()) {
                let taps: Vec<f64> = (0..slide.taps).map(|own| f64::from(own == tap)).collect();
                return self.mapped(depthwise(channels, slides, &taps, false).into(), pooled.clone());
            }
            // A copy of another of the window's values changes no maximum.
            let place =
                |output| (tap..slide.taps).chain((0..tap).rev()).find_map(|own| slide.input(output, own));
            let places: Vec<isize> = (0..slide.outputs).filter_map(place).map(|own| own as isize).collect();
            Ok(self.take(axis as isize - 2, &places))
        };
        let mut players = (0..slide.taps).map(tap).collect::<Result<Vec<_>, _>>()?;
        while players.len() > 1 {
            let winner =
                |pair: &[Self]| pair.get(1).map_or_else(|| pair[0].clone(), |other| pair[0].maximum(other));
            players = players.chunks(2).map(winner).collect();
        }
        Ok(players.swap_remove(0))
    }
}
