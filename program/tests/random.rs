//! Seeded random programs over all the operations, against `ndarray` in f64.

mod common;

use std::collections::BTreeSet;

use ndarray::{ArrayD, Axis, Ix2, IxDyn, Slice};
use rand::rngs::ChaCha8Rng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use rayon::prelude::*;
use vulkhe_program::{Array, Error, Program, Tensor, Window};

const SAMPLES: usize = 60;
/// Records after the samples, which the compiler does not see.
const RECORDS: usize = SAMPLES + 4;
const GAP: f64 = 2e-3;
const KINDS: usize = 40;

type Clear = ArrayD<f64>;

/// An array, and what it is for each record.
#[derive(Clone)]
struct Both {
    array: Array,
    values: Vec<Clear>,
}

impl Both {
    fn shape(&self) -> &[usize] {
        self.values[0].shape()
    }

    fn with(&self, array: Array, each: impl Fn(&Clear) -> Clear) -> Self {
        Self { array, values: self.values.iter().map(each).collect() }
    }

    fn map(&self, array: Array, each: impl Fn(f64) -> f64) -> Self {
        self.with(array, |own| own.mapv(&each))
    }

    fn zip(&self, other: &Self, array: Array, each: impl Fn(&Clear, &Clear) -> Clear) -> Self {
        Self { array, values: self.values.iter().zip(&other.values).map(|(a, b)| each(a, b)).collect() }
    }

    fn reshaped(&self, shape: &[usize]) -> Self {
        self.with(self.array.reshape(shape), |own| {
            Clear::from_shape_vec(shape, own.iter().copied().collect()).unwrap()
        })
    }

    fn records(&self, which: &[usize]) -> Tensor {
        let values: Vec<f64> = which.iter().flat_map(|&record| self.values[record].iter().copied()).collect();
        Tensor::new(&[&[which.len()], self.shape()].concat(), values).unwrap()
    }
}

struct Maker {
    random: ChaCha8Rng,
    known: Vec<Both>,
    /// The records that a step's gap excuses.
    excused: BTreeSet<usize>,
}

/// The sum over a window's taps that are in the image, and their count.
fn windowed(
    image: &Clear,
    channel: usize,
    place: [usize; 2],
    [size, stride, padding]: [usize; 3],
    weight: impl Fn(usize, usize) -> f64,
) -> (f64, f64) {
    let taps = (0..size * size).filter_map(|tap| {
        let (row, column) = (
            (place[0] * stride + tap / size).checked_sub(padding)?,
            (place[1] * stride + tap % size).checked_sub(padding)?,
        );
        Some(image.get([channel, row, column])? * weight(tap / size, tap % size))
    });
    taps.fold((0.0, 0.0), |(sum, count), term| (sum + term, count + 1.0))
}

impl Maker {
    fn drawn(&mut self, shape: &[usize], low: f64, high: f64) -> Clear {
        Clear::from_shape_simple_fn(shape, || self.random.random_range(low..high))
    }

    fn clear(&mut self, shape: &[usize]) -> Both {
        let values = self.drawn(shape, -1.0, 1.0);
        Both {
            array: Array::clear(Tensor::new(shape, values.as_slice().unwrap()).unwrap()),
            values: vec![values; RECORDS],
        }
    }

    fn shape(&mut self) -> Vec<usize> {
        (0..self.random.random_range(0..4)).map(|_| self.random.random_range(1..6)).collect()
    }

    /// Values of an earlier array, in this shape.
    fn encrypted(&mut self, shape: &[usize]) -> Both {
        let source = self.known.choose(&mut self.random).unwrap().clone();
        let (count, first) = (source.values[0].len(), self.random.random_range(0..3));
        let indices: Vec<usize> =
            (0..shape.iter().product()).map(|index: usize| (first + index) % count).collect();
        let gather = |own: &Clear| {
            Clear::from_shape_vec(
                shape,
                indices.iter().map(|&index| *own.iter().nth(index).unwrap()).collect(),
            )
            .unwrap()
        };
        source.with(source.array.gather(&indices, shape), gather)
    }

    fn either(&mut self, shape: &[usize]) -> Both {
        if self.random.random() { self.encrypted(shape) } else { self.clear(shape) }
    }

    fn broadcastable(&mut self, shape: &[usize]) -> Both {
        let kept = &shape[self.random.random_range(0..=shape.len())..];
        let shape: Vec<usize> =
            kept.iter().map(|&length| if self.random.random_ratio(1, 4) { 1 } else { length }).collect();
        self.either(&shape)
    }

    fn excuse(&mut self, edge: &Both) {
        self.excused.extend((0..RECORDS).filter(|&record| edge.values[record].iter().any(|x| x.abs() < GAP)));
    }

    fn image(&mut self, x: &Both, pools: bool) -> Both {
        let [channels, rows, columns] = [1..3, 3..6, 3..6].map(|lengths| self.random.random_range(lengths));
        let geometry @ [size, stride, padding] =
            [2..4, 1..3, 0..2].map(|steps| self.random.random_range(steps));
        self.known.push(x.clone());
        let (image, window) = (
            self.encrypted(&[channels, rows, columns]),
            Window::new().stride([stride; 2]).padding([padding; 2]),
        );
        let places = |planes: usize| {
            [planes, (rows + 2 * padding - size) / stride + 1, (columns + 2 * padding - size) / stride + 1]
        };
        if pools {
            let mean = |own: &Clear, at: IxDyn| {
                Some(windowed(own, at[0], [at[1], at[2]], geometry, |_, _| 1.0))
                    .map(|(sum, count)| sum / count)
                    .unwrap()
            };
            return image.with(image.array.average_pool2d([size; 2], window), |own| {
                Clear::from_shape_fn(&places(channels)[..], |at| mean(own, at))
            });
        }
        let filters = self.either(&[2, channels, size, size]);
        let convolved = |own: &Clear, filters: &Clear| {
            let plane = |at: &IxDyn, channel| {
                windowed(own, channel, [at[1], at[2]], geometry, |row, column| {
                    filters[[at[0], channel, row, column]]
                })
                .0
            };
            Clear::from_shape_fn(&places(2)[..], |at| (0..channels).map(|channel| plane(&at, channel)).sum())
        };
        image.zip(&filters, image.array.conv2d(&filters.array, window), convolved)
    }

    /// An operation along an axis.
    fn along(&mut self, kind: usize, x: &Both) -> Both {
        let x = &if x.shape().is_empty() { x.reshaped(&[1]) } else { x.clone() };
        let number = self.random.random_range(0..x.shape().len());
        let (a, axis, length) = (&x.array, Axis(number), x.shape()[number]);
        let signed = number as isize - if self.random.random() { x.shape().len() as isize } else { 0 };
        let place = self.random.random_range(0..length);
        match kind {
            0 => x.with(a.sum_along(&[signed]), |own| own.sum_axis(axis)),
            1 => x.with(a.mean_along(&[signed]), |own| own.mean_axis(axis).unwrap()),
            2 => x.with(a.variance_along(&[signed]), |own| own.var_axis(axis, 0.0)),
            3 => x.with(a.index(signed, place as isize), |own| own.index_axis(axis, place).to_owned()),
            4 => {
                x.with(a.slice(signed, place..), |own| own.slice_axis(axis, Slice::from(place..)).to_owned())
            }
            5 => x.with(a.take(signed, &[-1, place as isize, 0]), |own| {
                own.select(axis, &[length - 1, place, 0])
            }),
            6 => x.with(a.softmax(signed), |own| own.exp() / own.exp().sum_axis(axis).insert_axis(axis)),
            7 => x.with(a.max_along(&[signed]), |own| own.fold_axis(axis, f64::MIN, |a, b| a.max(*b))),
            8 => {
                let y = self.either(x.shape());
                x.zip(&y, Array::stack(&[a, &y.array], number as isize), |a, b| {
                    ndarray::stack(axis, &[a.view(), b.view()]).unwrap()
                })
            }
            9 => {
                let mut shape = x.shape().to_vec();
                shape[number] = place + 1;
                let y = self.either(&shape);
                x.zip(&y, Array::concatenate(&[&y.array, a], signed), |a, b| {
                    ndarray::concatenate(axis, &[b.view(), a.view()]).unwrap()
                })
            }
            10 => {
                let mut order: Vec<usize> = (0..x.shape().len()).collect();
                order.shuffle(&mut self.random);
                x.with(a.permute(&order.iter().map(|&axis| axis as isize).collect::<Vec<_>>()), |own| {
                    own.clone().permuted_axes(&order[..])
                })
            }
            _ => {
                let (x, y) =
                    (x.reshaped(&[x.values[0].len() / length, length]), self.either(&[length, place + 2]));
                let matrix = |own: &Clear| own.clone().into_dimensionality::<Ix2>().unwrap();
                match self.random.random() {
                    true => x.zip(&y, x.array.matmul(&y.array), |a, b| matrix(a).dot(&matrix(b)).into_dyn()),
                    false => x.zip(&y, y.array.transpose().matmul(x.array.transpose()), |a, b| {
                        matrix(b).t().dot(&matrix(a).t()).into_dyn()
                    }),
                }
            }
        }
    }

    fn apply(&mut self, kind: usize, x: &Both) -> Both {
        let (a, y) = (&x.array, self.broadcastable(x.shape()));
        let (b, positive) = (&y.array, x.map(a.square() + 0.5, |x| x * x + 0.5));
        let difference = x.zip(&y, a - b - 0.1, |a, b| a - b - 0.1);
        match kind {
            0 => x.zip(&y, a + b, |a, b| a + b),
            1 => x.zip(&y, b - a, |a, b| b - a),
            2 => x.zip(&y, a * b, |a, b| a * b),
            3 => positive.zip(&y, b / &positive.array, |a, b| b / a),
            4 => x.map(a.pow(3), |x| x.powi(3)),
            5 => positive.map(positive.array.pow(-1.5), |x| x.powf(-1.5)),
            6 => x.map(a.exp(), f64::exp),
            7 => positive.map(positive.array.ln(), f64::ln),
            8 => positive.map(positive.array.sqrt(), f64::sqrt),
            9 => positive.map((-&positive.array).reciprocal(), |x| -1.0 / x),
            10 => x.map(a.sin(), f64::sin),
            11 => x.map((3 * a).cos(), |x| (3.0 * x).cos()),
            12 => x.map(a.tanh(), f64::tanh),
            13 => x.map((4 * a).sigmoid(), |x| 1.0 / (1.0 + (-4.0 * x).exp())),
            14 => x.map(a.gelu(), |x| x * (1.0 + libm::erf(x / 2f64.sqrt())) / 2.0),
            15 => x.map(a.map("arctangent", f64::atan), f64::atan),
            16 => x.map(a.abs(), f64::abs),
            17 => x.map(a.relu(), |x| x.max(0.0)),
            18 => x.zip(&y, a.maximum(b), |a, b| (a + b + (a - b).abs()) / 2.0),
            19 => x.zip(&y, a.minimum(b), |a, b| (a + b - (a - b).abs()) / 2.0),
            20 => x.map(a.clip(-0.3, 0.5), |x| x.clamp(-0.3, 0.5)),
            21 => x.map(a.greater(0).select(a, 0.1 * a), |x| x.max(0.1 * x)),
            22..=24 => {
                self.excuse(&difference);
                match kind {
                    22 => difference.map(difference.array.sign(), f64::signum),
                    23 => difference.map(a.less(b + 0.1), |d| f64::from(d < 0.0)),
                    _ => x.zip(&difference, a.greater(b + 0.1).select(a, 2), |a, d| {
                        d.mapv(|d| f64::from(d > 0.0)) * (a - 2.0) + 2.0
                    }),
                }
            }
            25 => x.reshaped(&[1, x.values[0].len()]),
            26 | 27 => self.image(x, kind == 26),
            _ => self.along(kind - 28, x),
        }
    }

    /// Adds a step, and scales its values to a few units.
    fn step(&mut self, kind: usize) {
        let x = self.known[self.known.len().saturating_sub(self.random.random_range(1..3))].clone();
        let result = self.apply(kind, &x);
        assert_eq!(result.array.shape().unwrap(), result.shape(), "kind {kind}");
        let factor =
            (3.0 / result.values.iter().flatten().fold(3.0, |largest, x| x.abs().max(largest))).min(1.0);
        self.known.push(result.map(&result.array * factor, |x| x * factor));
    }
}

/// Whether the unseen records were accepted, and whether it bootstraps.
fn run(seed: usize) -> Result<(bool, bool), String> {
    let mut maker =
        Maker { random: ChaCha8Rng::seed_from_u64(seed as u64), known: Vec::new(), excused: BTreeSet::new() };
    let (tolerance, all) = ([1e-2, 1e-3, 1e-4][seed % 3], (0..SAMPLES).collect::<Vec<_>>());
    let mut builder = Program::builder(tolerance)
        .gap(GAP)
        .insecure_degree([64, 128, 512][seed / 3 % 3])
        .records([1, 5, 1000][seed / 9 % 3]);
    for number in 0..maker.random.random_range(1..3) {
        let (shape, (low, high)) = (
            maker.shape(),
            *[(-1.0, 1.0), (0.0, 2.0), (-3.0, -1.0), (-0.05, 0.05)].choose(&mut maker.random).unwrap(),
        );
        let input = Both {
            array: Array::input(&format!("x{number}"), &shape),
            values: (0..RECORDS).map(|_| maker.drawn(&shape, low, high)).collect(),
        };
        builder = if seed % 5 == 4 {
            builder.range(&input.array, low, high)
        } else {
            builder.samples(&input.array, input.records(&all))
        };
        maker.known.push(input);
    }
    let inputs = maker.known.clone();
    let mut kinds: Vec<usize> =
        (0..maker.random.random_range(if seed.is_multiple_of(7) { 8..12 } else { 1..5 }))
            .map(|_| maker.random.random_range(0..KINDS))
            .collect();
    kinds.push(seed % KINDS);
    kinds.iter().for_each(|&kind| maker.step(kind));
    let outputs = &maker.known[maker.known.len() - 1 - seed % 2..];
    let program = outputs.iter().fold(builder, |builder, output| builder.output(&output.array)).compile();
    let program = program.map_err(|error| format!("seed {seed}, kinds {kinds:?}: {error}"))?;
    let failure = |what: String| format!("seed {seed}, kinds {kinds:?}: {what}\n{}", program.plan());

    let (client, server) = common::parties(&program);
    let valid = |records: std::ops::Range<usize>| {
        records
            .filter(|record| !maker.excused.contains(record))
            .take(program.interface().records_per_pack().clamp(2, 4))
    };
    for (records, is_seen) in
        [(valid(0..SAMPLES).collect::<Vec<_>>(), true), (valid(SAMPLES..RECORDS).collect(), false)]
    {
        if is_seen && records.is_empty() {
            return run(seed + 1_000_000 * KINDS);
        }
        let tensors: Vec<Tensor> = inputs.iter().map(|input| input.records(&records)).collect();
        let found = match client
            .encrypt(&tensors.iter().collect::<Vec<_>>())
            .and_then(|request| client.decrypt(&server.run(&request)?))
        {
            Err(Error::InputRange { .. } | Error::LeftRange { .. } | Error::Overflow { .. }) if !is_seen => {
                return Ok((false, false));
            }
            outcome => outcome.map_err(|error| failure(error.to_string()))?,
        };
        for (found, output) in found.iter().zip(outputs) {
            let expected = output.records(&records);
            let error = common::distance(found.values(), expected.values());
            if found.shape() != expected.shape() || error.is_nan() || error > tolerance {
                return Err(failure(format!("off by {error}")));
            }
        }
    }
    Ok((true, program.plan().bootstraps > 0))
}

#[test]
fn two_hundred_random_programs_meet_their_tolerance() {
    let _ = env_logger::try_init();
    let outcomes: Vec<_> = common::seeds(0..200).into_par_iter().map(run).collect();
    let failures: Vec<&str> =
        outcomes.iter().filter_map(|outcome| outcome.as_ref().err().map(String::as_str)).collect();
    assert!(failures.is_empty(), "{} failed:\n{}", failures.len(), failures.join("\n\n"));
    let (refused, bootstrapped) = (
        outcomes.iter().flatten().filter(|own| !own.0).count(),
        outcomes.iter().flatten().filter(|own| own.1).count(),
    );
    assert!(
        50 * refused <= outcomes.len() && bootstrapped >= 5,
        "{refused} refused unseen records, and {bootstrapped} bootstrapped"
    );
}
