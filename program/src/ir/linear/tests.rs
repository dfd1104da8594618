use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{Convolution, Linear, Slide, Sparse};
use crate::ir::interval::Interval;

pub(crate) fn numbers(count: usize, random: &mut SmallRng) -> Vec<f64> {
    (0..count).map(|_| random.random_range(-1.0..1.0)).collect()
}

/// With any strides, dilations, padding and groups. One in four is a dense product.
pub(crate) fn any_convolution(random: &mut SmallRng) -> Convolution {
    let is_dense = random.random_range(0..4) == 0;
    let slides = [(); 2].map(|()| {
        let [inputs, taps, stride, dilation, before, after] =
            [9, 3, 3, 2, 3, 3].map(|most: usize| random.random_range(1..=most));
        let room = (inputs + before + after - 2).checked_sub((taps - 1) * dilation + 1).filter(|_| !is_dense);
        room.map_or(Slide::pointwise(1), |room| Slide {
            inputs,
            outputs: room / stride + 1,
            taps,
            stride,
            dilation,
            before: before - 1,
        })
    });
    let [images, groups, reads, makes] = [2, 2, 4, 4].map(|most: usize| random.random_range(1..=most));
    let mut weights = numbers(groups * makes * reads * slides[0].taps * slides[1].taps, random);
    if random.random() {
        weights.iter_mut().for_each(|weight| *weight = f64::from(*weight as f32));
    }
    let [by_output, by_input] =
        [makes, reads].map(|each| numbers(groups * each * random.random_range(0..2), random));
    Convolution {
        images,
        inputs: groups * reads,
        outputs: groups * makes,
        groups,
        slides,
        averages: random.random_range(0..4) == 0,
        weights: weights.into(),
    }
    .scaled(&by_output, &by_input)
}

pub(crate) fn assert_near(found: &[f64], expected: &[f64], within: f64, what: impl std::fmt::Debug) {
    assert_eq!(found.len(), expected.len(), "{what:?}");
    for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!((found - expected).abs() <= within, "{what:?}: {found} for {expected} at {index}");
    }
}

fn product(map: &Linear, vector: &[f64], rows: usize) -> Vec<f64> {
    let mut sums = vec![0.0; rows];
    map.add_product(vector, &mut sums);
    sums
}

#[test]
fn a_convolution_does_what_its_entries_do() {
    for seed in 0..300 {
        let random = &mut SmallRng::seed_from_u64(seed);
        let convolution = any_convolution(random);
        let (rows, columns) = (convolution.rows(), convolution.input_shape().iter().product());
        let whole = Linear::from(convolution);
        assert!(whole.has_size(rows, columns));
        let (x, y) = (numbers(columns, random), numbers(rows, random));
        let [found, expected] = [whole.clone(), Linear::Sparse(whole.expanded())].map(|map| {
            let (mut back, mut bounds) = (vec![0.0; columns], vec![Interval::point(0.0); rows]);
            map.add_transposed_product(&y, &mut back);
            map.add_bounds(&x.iter().map(|&x| Interval::new(x, 1.0)).collect::<Vec<_>>(), &mut bounds);
            let ends = bounds.iter().flat_map(|range| [range.low, range.high]).collect();
            let mut sizes = vec![0.0; rows];
            map.add_absolute_product(&x, &mut sizes);
            [product(&map, &x, rows), back, ends, sizes].concat()
        });
        assert_near(&found, &expected, 1e-12, seed);
    }
}

#[test]
fn factors_of_channels_fold_into_a_convolution_and_no_others_do() {
    let random = &mut SmallRng::seed_from_u64(1);
    for seed in 0..100 {
        let convolution = any_convolution(random);
        let (rows, columns) = (convolution.rows(), convolution.input_shape().iter().product());
        let diagonal = |[images, channels, down, across]: [usize; 4]| {
            let factor = |index: usize| (index / (down * across) % channels + 2) as f64;
            Linear::from(Sparse::diagonal((0..images * channels * down * across).map(factor)))
        };
        let (before, after) = (diagonal(convolution.input_shape()), diagonal(convolution.output_shape()));
        let is_plane = convolution.rows() > convolution.outputs;
        let (whole, x) = (Linear::from(convolution), numbers(columns, random));
        let fused = after.after(&whole.after(&before, columns).unwrap(), columns).unwrap();
        assert_eq!(fused.footprint(), whole.footprint(), "the weights are held once");
        let expected = product(&after, &product(&whole, &product(&before, &x, columns), rows), rows);
        assert_near(&product(&fused, &x, rows), &expected, 1e-10, seed);
        assert_eq!(
            Linear::from(Sparse::diagonal(numbers(rows, random))).after(&whole, columns).is_none(),
            is_plane
        );
    }
}
