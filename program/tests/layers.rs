//! The layers of pretrained models: masked attention and max-pooling against their formulas, and how weights are held.

mod common;

use common::{assert_says, assert_within, check, check_as_clear, run, toy, uniform};
use rand::rngs::ChaCha8Rng;
use rand::{RngExt, SeedableRng};
use vulkhe_program::{Array, Program, Tensor, Window};

const KEYS: usize = 5;

/// The first so many of each record's keys count, from one to all.
fn masks(records: usize) -> Tensor {
    let values = (0..records * KEYS).map(|index| f64::from(index % KEYS <= index / KEYS % KEYS));
    Tensor::new(&[records, KEYS], values.collect::<Vec<_>>()).unwrap()
}

fn shares(scores: &Tensor, masks: &Tensor, is_causal: bool) -> Vec<f64> {
    let row = |(query, scores): (usize, &[f64]), mask: &[f64]| {
        let power = |key: usize| scores[key].exp() * mask[key] * f64::from(!is_causal || key <= query);
        let total: f64 = (0..KEYS).map(power).sum();
        (0..KEYS).map(|key| power(key) / total).collect::<Vec<_>>()
    };
    let record = |(scores, mask): (&[f64], &[f64])| {
        scores.chunks(KEYS).enumerate().flat_map(|own| row(own, mask)).collect::<Vec<_>>()
    };
    scores.rows().zip(masks.rows()).flat_map(record).collect()
}

#[test]
fn an_encrypted_mask_hides_scores_however_it_is_written() {
    let causal = Array::clear([[1.0, 0.0, 0.0, 0.0, 0.0], [1.0, 1.0, 0.0, 0.0, 0.0]]);
    type Formula<'a> = &'a dyn Fn(&Array, &Array) -> Array;
    let cases: [(Formula<'_>, bool, bool); 9] = [
        (&|x, mask| x + (1.0 - mask) * f64::from(f32::MIN), true, false),
        (&|x, mask| ((x - 0.5) * 4.0 + (mask - 1.0) * 1e4 + 2.0) / 4.0, false, false),
        (&|x, mask| mask.select(x, -1e9), false, false),
        (&|x, mask| x + (1.0 - mask).greater(0.5).select(-1e30, 0.0), false, false),
        (&|x, mask| x + (&causal * mask).select(0.0, -1e30), true, true),
        (&|x, mask| causal.select(x, -1e4) + (1.0 - mask) * -1e38, true, true),
        (&|x, mask| mask.select(x, -1e30) + (&causal - 1.0) * 1e9, true, true),
        (&|x, mask| mask.select(causal.select(x, -1e30), -1e30), true, true),
        (&|x, mask| (x + 2000.0) - (1.0 - mask) * 1e30, true, false),
    ];
    let (scores, seen) = (uniform(1, &[20, 2, KEYS], -4.0, 4.0), masks(20));
    for (number, (formula, is_whole, is_causal)) in cases.into_iter().enumerate() {
        let x = Array::input("x", &[2, KEYS]);
        let mask = if is_whole { Array::whole_input("mask", &[KEYS]) } else { Array::input("mask", &[KEYS]) };
        let builder = toy(1e-2).samples(&x, &scores).samples(&mask, &seen);
        let program = builder.output(&formula(&x, &mask).softmax(-1)).compile();
        let program = program.unwrap_or_else(|error| panic!("{number}: {error}"));
        let found =
            if number < 2 { run(&program, &[&scores, &seen]) } else { program.simulate(&[&scores, &seen]) };
        assert_within(&found.unwrap()[0], &shares(&scores, &seen, is_causal), 1e-2);
    }
}

#[test]
fn a_mask_must_be_of_zeros_and_ones_and_leave_a_score() {
    let (x, mask) = (Array::input("x", &[KEYS]), Array::input("mask", &[KEYS]));
    let (scores, hidden) = (uniform(2, &[10, KEYS], -2.0, 2.0), (&x + (1.0 - &mask) * -1e9).softmax(0));
    let compiled =
        |masks: &Tensor| toy(1e-2).samples(&x, &scores).samples(&mask, masks).output(&hidden).compile();
    let program = compiled(&masks(10)).unwrap();
    let simulated = |mask: [f64; KEYS]| program.simulate(&[&[[0.5; KEYS]].into(), &[mask].into()]);
    assert_says(simulated([1.0, 0.5, 0.0, 0.0, 0.0]), &["mask", "0.5", "whole"]);
    assert_says(simulated([1.0, 2.0, 0.0, 0.0, 0.0]), &["mask", "2"]);
    assert_says(simulated([0.0; KEYS]), &["softmax"]);
    assert_says(
        compiled(&Tensor::new(&[10, KEYS], vec![0.0; 10 * KEYS]).unwrap()),
        &["whole row of sample 0"],
    );
}

#[test]
fn a_large_number_that_hides_nothing_is_no_mask() {
    let rows: Vec<[f64; 3]> =
        uniform(3, &[12, 3], -1.0, 1.0).rows().map(|own| [own[0] + 1e5, own[1], own[2]]).collect();
    let records = Tensor::from_rows(&rows).unwrap();
    let x = Array::input("x", &[3]);
    let program =
        toy(1e-2).samples(&x, &records).output(&(&x - [1e5, 0.0, 0.0]).softmax(0)).compile().unwrap();
    let clear = Tensor::try_from(&(Array::clear(&records) - [1e5, 0.0, 0.0]).softmax(1)).unwrap();
    assert_within(&run(&program, &[&records]).unwrap()[0], clear.values(), 1e-2);

    let builder =
        toy(1e-2).samples(&x, uniform(3, &[12, 3], -1.0, 1.0)).range(&x, [-2.0; 3], [2e5, 2.0, 2.0]);
    let program = builder.output(&(&x - [1e5, 0.0, 0.0]).softmax(0)).compile().unwrap();
    assert_says(program.simulate(&[&records]), &["softmax"]);
    let (steps, counts) = (Array::whole_input("steps", &[3]), Tensor::from([[0.0, 1.0, 2.0]; 12]));
    let builder = toy(1e-2).samples(&x, uniform(3, &[12, 3], -1.0, 1.0)).samples(&steps, &counts);
    builder.output(&((&x - &steps * 1000.0) / 1000.0).softmax(0)).compile().unwrap();
    for factor in [1e-3, 0.2] {
        let hidden = |x: &Array| Array::clear([1.0, 0.0, 1.0]).select((x - 2000.0) * 1000.0 * factor, -1e30);
        check_as_clear(toy(1e-2), &uniform(4, &[12, 3], 1998.0, 2002.0), |x| hidden(x).softmax(0));
    }
    check_as_clear(toy(1e-2), &uniform(4, &[12, 3], -1e-4, 1e-4), |x| (x * 1e4).softmax(0));
}

/// With the same size, stride, dilation and padding along both axes.
fn maxima(
    image: &[f64],
    [height, width]: [usize; 2],
    [size, stride, dilation, padding]: [usize; 4],
) -> Vec<f64> {
    let windows = |length: usize| {
        let starts = (0..length + 2 * padding - (size - 1) * dilation).step_by(stride);
        let inside = move |start: usize| {
            let places = (0..size).filter_map(|tap| (start + tap * dilation).checked_sub(padding));
            places.filter(|&place| place < length).collect::<Vec<_>>()
        };
        starts.map(inside)
    };
    let mut all = Vec::new();
    for (plane, rows) in
        image.chunks(height * width).flat_map(|own| windows(height).map(move |rows| (own, rows)))
    {
        for columns in windows(width) {
            let values =
                rows.iter().flat_map(|row| columns.iter().map(move |column| plane[row * width + column]));
            all.push(values.fold(f64::NEG_INFINITY, f64::max));
        }
    }
    all
}

#[test]
fn a_max_pool_never_counts_its_padding_with_or_without_a_relu_before_it() {
    for seed in 0..8 {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let sides = [(); 2].map(|()| random.random_range(5..8));
        let settings @ [size, stride, dilation, padding] =
            [2..4, 1..4, 1..3, 0..2].map(|own| random.random_range(own));
        let window = Window::new().stride([stride; 2]).dilation([dilation; 2]).padding([padding; 2]);
        let (images, least) =
            (uniform(seed, &[3, 2, sides[0], sides[1]], -2.0, 0.5), [-9.0, 0.0][seed as usize % 2]);
        let expected: Vec<f64> =
            maxima(images.values(), sides, settings).iter().map(|own| own.max(least)).collect();
        let pooled = |x: &Array| if least < 0.0 { x.clone() } else { x.relu() }.max_pool2d([size; 2], window);
        assert_within(&Tensor::try_from(&pooled(&Array::clear(&images))).unwrap(), &expected, 1e-12);
        check(toy(0.1), &images, pooled, &expected);
    }
}

#[test]
fn a_large_max_pool_keeps_its_grid() {
    let (x, images) = (Array::input("x", &[40, 64, 64]), uniform(5, &[2, 40, 64, 64], -1.0, 1.0));
    let pooled = x.relu().max_pool2d([3, 3], Window::new().stride([2, 2]).padding([1, 1]));
    let builder = toy(0.5).insecure_degree(8192).records(1).samples(&x, &images);
    let program = builder.output(&pooled).compile().unwrap();
    let expected: Vec<f64> =
        maxima(images.values(), [64; 2], [3, 2, 1, 1]).iter().map(|own| own.max(0.0)).collect();
    assert_within(&program.simulate(&[&images]).unwrap()[0], &expected, 0.5);
    assert!(program.plan().rotation_keys <= 16, "{}", program.plan());
}

#[test]
fn a_file_holds_weights_once_and_in_32_bits_if_they_fit() {
    let (x, samples) = (Array::input("x", &[4, 256]), uniform(1, &[8, 4, 256], -1.0, 1.0));
    let exact = uniform(2, &[256, 256], -0.1, 0.1);
    let rounded = exact.values().iter().map(|&own| f64::from(own as f32)).collect::<Vec<_>>();
    for (weights, each) in [(Tensor::new(&[256, 256], rounded).unwrap(), 4), (exact, 8)] {
        let y = (x.matmul(&weights) * 0.3).square();
        let program = toy(1e-2).samples(&x, &samples).records(1).output(&y).compile().unwrap();
        let mut file = Vec::new();
        program.write_to(&mut file).unwrap();
        assert!((each << 16..(each + 2) << 16).contains(&file.len()), "{} bytes", file.len());
        let read = Program::read_from(&file[..]).unwrap();
        assert_eq!(read.simulate(&[&samples]).unwrap(), program.simulate(&[&samples]).unwrap());
    }
}

#[test]
fn an_exponential_keeps_its_precision_under_a_wide_margin() {
    let (x, samples) = (Array::input("x", &[8]), uniform(3, &[16, 8], -4.0, 4.0));
    let y = x.matmul(uniform(4, &[8, 4], -0.5, 0.5)).exp();
    let program = toy(1e-2).samples(&x, &samples).margin(0.5).output(&(&y / y.sum())).compile().unwrap();
    assert!(program.plan().functions[0].method.contains("squarings"), "{}", program.plan());
    let exact = Array::clear(&samples).matmul(uniform(4, &[8, 4], -0.5, 0.5)).softmax(-1);
    assert_within(&run(&program, &[&samples]).unwrap()[0], Tensor::try_from(&exact).unwrap().values(), 1e-2);
}
