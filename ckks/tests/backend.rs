//! Cut keys and transforms, against the same sums of clear slots.

use vulkhe::backend::{Cut, CutKey, Group, Transform, with_cut_keys};
use vulkhe::{
    Device, DeviceCiphertext, Error, Evaluator, FileError, Options, Parameters, Plaintext, SecretKey,
    Security,
};

const SCALE: f64 = (1u64 << 40) as f64;

fn chain(degree: usize, bits: &[u32], special_primes: usize, digit_primes: usize) -> Parameters {
    let builder = Parameters::builder(degree).prime_bits(bits).security(Security::None);
    builder.hybrid(special_primes, digit_primes).build().unwrap()
}

fn hybrid(degree: usize) -> Parameters {
    chain(degree, &[55, 40, 40, 40, 40, 60, 60, 60], 3, 2)
}

/// Between −1 and 1.
fn number(a: usize, b: usize, c: usize) -> f64 {
    ((a * 7919 + b * 104_729 + c * c * 31 + c * 577) % 2001) as f64 / 1000.0 - 1.0
}

fn rotated(values: &[f64], step: isize) -> Vec<f64> {
    let mut values = values.to_vec();
    let left = step.rem_euclid(values.len() as isize) as usize;
    values.rotate_left(left);
    values
}

struct Rig {
    secret: SecretKey,
    evaluator: Evaluator,
    values: Vec<f64>,
}

impl Rig {
    fn on(device: Device, parameters: &Parameters) -> Self {
        let options = Options::new().device(device).cross_check(true).cache_dir(None);
        Self {
            secret: SecretKey::generate(parameters).unwrap(),
            evaluator: Evaluator::with_options(parameters, &options).unwrap(),
            values: (0..parameters.slots()).map(|slot| number(1, 2, slot)).collect(),
        }
    }

    fn input(&self, level: usize) -> DeviceCiphertext {
        let plain = Plaintext::encode_at(self.secret.parameters(), &self.values, SCALE, level).unwrap();
        self.evaluator.upload(&self.secret.encrypt(&plain).unwrap()).unwrap()
    }

    /// With keys of two levels, from `cut`'s up.
    fn keyed(&self, steps: &[isize], cut: Cut) -> Evaluator {
        let key = |(number, &step): (usize, &isize)| {
            let level = (cut.level + number % 2).min(self.secret.parameters().top_level());
            CutKey::new(&self.secret, step, Cut { level, ..cut }).unwrap()
        };
        with_cut_keys(&self.evaluator, &steps.iter().enumerate().map(key).collect::<Vec<_>>()).unwrap()
    }

    fn assert_holds(&self, value: &DeviceCiphertext, factor: f64, expected: &[f64]) {
        let value = self.evaluator.download(&value.with_scale(SCALE * factor).unwrap()).unwrap();
        let found = self.secret.decrypt(&value).unwrap().decode().unwrap();
        for (slot, (found, expected)) in found.iter().zip(expected).enumerate() {
            assert!((found - expected).abs() < 1e-5, "slot {slot} is {found}, not {expected}");
        }
    }

    fn check_transform(&self, groups: &[Group], cut: Cut, period: usize, size: f64, rescale: bool) {
        let transform = Transform::new(&self.evaluator, groups, cut, period, None, |group, term, values| {
            assert_eq!(values, vec![0.0; period]);
            values.iter_mut().enumerate().for_each(|(slot, value)| *value = size * number(group, term, slot));
        });
        let mut sums = vec![vec![0.0; self.values.len()]; groups.len()];
        for (group, Group { babies, link }) in groups.iter().enumerate() {
            for (term, &baby) in babies.iter().enumerate() {
                for (slot, value) in rotated(&self.values, baby).into_iter().enumerate() {
                    sums[group][slot] += value * number(group, term, slot % period);
                }
            }
            if let Some((step, parent)) = *link {
                let sum = rotated(&sums[group], step);
                sums[parent].iter_mut().zip(sum).for_each(|(total, value)| *total += value);
            }
        }
        let result =
            transform.unwrap().apply(&self.keyed(&STEPS, cut), &self.input(cut.level), rescale).unwrap();
        assert_eq!((result.level(), result.scale()), (cut.level - usize::from(rescale), SCALE));
        let divisor = if rescale { self.secret.parameters().primes()[cut.level] as f64 } else { 1.0 };
        self.assert_holds(&result, size / divisor, &sums[groups.len() - 1]);
    }
}

const STEPS: [isize; 5] = [1, -1, 3, 4, -6];

fn group(babies: &[isize], link: Option<(isize, usize)>) -> Group {
    Group { babies: babies.to_vec(), link }
}

fn tree() -> Vec<Group> {
    vec![
        group(&[1, 0, -1], Some((4, 2))),
        group(&[3, 3], Some((-6, 2))),
        group(&[], Some((1, 4))),
        group(&[0], Some((4, 4))),
        group(&[-1, 3, 0, 1], None),
    ]
}

#[test]
fn transforms_sum_their_terms_at_every_period() {
    for (device, degree) in
        [(Device::Cpu, 16), (Device::Cpu, 64), (Device::Cpu, 4096), (Device::Vulkan, 2048)]
    {
        let rig = Rig::on(device, &hybrid(degree));
        for log in 0..degree.ilog2() as usize {
            let cut = Cut { level: 2 + log % 3, special_primes: 2 + log / 2 % 2 };
            rig.check_transform(&tree(), cut, 1 << log, SCALE, log % 2 == 0);
        }
        let cut = Cut { level: 3, special_primes: 2 };
        rig.check_transform(&[group(&[3], Some((1, 1))), group(&[], None)], cut, 4, 2f64.powi(70), true);
        rig.check_transform(&[group(&[0], None)], Cut { level: 1, special_primes: 1 }, 8, SCALE, false);
    }
}

#[test]
fn transforms_work_with_seals_key_switching() {
    for device in [Device::Cpu, Device::Vulkan] {
        let rig = Rig::on(device, &chain(1024, &[55, 40, 40, 60], 1, 1));
        for level in [1, 2] {
            rig.check_transform(&tree(), Cut { level, special_primes: 1 }, 64, SCALE, true);
        }
    }
}

#[test]
fn a_periodic_diagonal_has_the_words_of_the_whole_encoding() {
    let parameters = hybrid(1024);
    let (rig, cut) = (Rig::on(Device::Cpu, &parameters), Cut { level: 4, special_primes: 1 });
    let (evaluator, input) = (&rig.evaluator, rig.input(4));
    for (period, bits) in [(1, 20), (2, 64), (32, 40), (64, 70), (256, 124), (128, 140), (512, 66)] {
        let value = |slot: usize| 2f64.powi(bits) * number(3, 4, slot % period);
        let fill =
            |_, _, values: &mut [f64]| values.iter_mut().enumerate().for_each(|(slot, x)| *x = value(slot));
        let new = |period| Transform::new(evaluator, &[group(&[0], None)], cut, period, None, fill).unwrap();
        let transform = new(period);
        assert_eq!(transform.bytes(), 8 * 6 * 2 * period.max(32) as u64);
        let plain = Plaintext::encode(&parameters, &(0..512).map(value).collect::<Vec<_>>(), 1.0).unwrap();
        let decoded = plain.decode().unwrap();
        assert!((0..512).all(|slot| (decoded[slot] - value(slot)).abs() < 100.0 + 2f64.powi(bits - 45)));
        let product = evaluator.multiply(&input, &evaluator.upload(&plain).unwrap()).unwrap();
        let [found, whole] = [transform, new(512)]
            .map(|own| evaluator.download(&own.apply(evaluator, &input, false).unwrap()).unwrap());
        assert!(found == whole, "period {period}");
        // A diagonal's upper coefficients mirror the lower exactly, and a plaintext's only up to the FFT's rounding.
        let [found, expected] = [found, evaluator.download(&product).unwrap()]
            .map(|own| rig.secret.decrypt(&own).unwrap().decode().unwrap());
        let is_near = |(a, b): (&f64, &f64)| (a - b).abs() < 10.0 + 2f64.powi(bits - 44);
        assert!(found.iter().zip(&expected).all(is_near), "period {period}");
    }
}

#[test]
fn cut_keys_rotate_up_to_their_level() {
    for device in [Device::Cpu, Device::Vulkan] {
        let rig = Rig::on(device, &hybrid(1024));
        let whole = rig.evaluator.with_galois_keys(&rig.secret.galois_keys(&[1, 7]).unwrap()).unwrap();
        let key = |step, level| CutKey::new(&rig.secret, step, Cut { level, special_primes: 2 }).unwrap();
        let evaluator = with_cut_keys(&whole, &[key(1, 2), key(-3, 4)]).unwrap();
        for level in 0..=2 {
            let (input, steps) = (rig.input(level), [1, 7, 0, -3, 8]);
            for (step, hoisted) in steps.into_iter().zip(evaluator.rotate_many(&input, &steps).unwrap()) {
                rig.assert_holds(&hoisted, 1.0, &rotated(&rig.values, step));
                rig.assert_holds(&evaluator.rotate(&input, step).unwrap(), 1.0, &rotated(&rig.values, step));
            }
        }
        rig.assert_holds(&evaluator.rotate(&rig.input(4), -3).unwrap(), 1.0, &rotated(&rig.values, -3));
        assert!(matches!(evaluator.rotate(&rig.input(3), 1), Err(Error::Ring(_))));
    }
}

#[test]
fn misuse_is_refused() {
    let (rig, cut) = (Rig::on(Device::Cpu, &hybrid(64)), Cut { level: 2, special_primes: 2 });
    let new = |groups: &[Group], cut, period, value| {
        Transform::new(&rig.evaluator, groups, cut, period, None, |_, _, values| values.fill(value))
    };
    for groups in [
        vec![],
        vec![group(&[32], None)],
        vec![group(&[0], Some((1, 0)))],
        vec![group(&[0], None), group(&[0], None)],
        vec![group(&[0], Some((0, 1))), group(&[0], None)],
        vec![group(&[0], Some((1, 2))), group(&[0], None)],
        vec![group(&[0], Some((isize::MIN, 1))), group(&[0], None)],
    ] {
        assert!(matches!(new(&groups, cut, 1, 1.0), Err(Error::Argument { .. })), "{groups:?}");
    }
    for period in [0, 3, 64] {
        assert!(matches!(new(&tree(), cut, period, 1.0), Err(Error::Argument { .. })));
    }
    for value in [f64::NAN, f64::INFINITY, 1e60] {
        assert!(matches!(new(&tree(), cut, 2, value), Err(Error::Unencodable { .. })));
    }
    for (level, special_primes) in [(5, 1), (usize::MAX, 1), (0, 0), (0, 4)] {
        let cut = Cut { level, special_primes };
        assert!(new(&tree(), cut, 1, 1.0).is_err() && CutKey::new(&rig.secret, 1, cut).is_err());
    }
    assert!(CutKey::new(&rig.secret, 32, cut).is_err());
    assert!(
        new(&[group(&[], None)], cut, 1, 1.0).unwrap().apply(&rig.evaluator, &rig.input(2), true).is_ok()
    );

    let (transform, other) = (new(&tree(), cut, 1, 1.0).unwrap(), Rig::on(Device::Cpu, &hybrid(32)));
    let refusal =
        |evaluator: &Evaluator, level| transform.apply(evaluator, &rig.input(level), true).unwrap_err();
    assert!(matches!(refusal(&rig.keyed(&STEPS[..4], cut), 2), Error::MissingRotationKey { step: -6, .. }));
    assert!(matches!(refusal(&rig.keyed(&STEPS, cut), 1), Error::LevelMismatch { left: 1, right: 2 }));
    assert!(matches!(refusal(&rig.keyed(&STEPS, Cut { level: 1, ..cut }), 2), Error::Ring(_)));
    assert!(matches!(refusal(&rig.keyed(&STEPS, Cut { special_primes: 3, ..cut }), 2), Error::Ring(_)));
    assert!(matches!(refusal(&other.evaluator, 2), Error::Engine(_)));
    let foreign = CutKey::new(&other.secret, 1, cut).unwrap();
    assert!(matches!(with_cut_keys(&rig.evaluator, &[foreign]), Err(Error::OtherParameters { .. })));
}

#[test]
fn a_key_comes_back_from_its_bytes_unless_they_are_damaged() {
    let (parameters, cut) = (hybrid(16), Cut { level: 2, special_primes: 2 });
    let key = CutKey::new(&SecretKey::generate(&parameters).unwrap(), -3, cut).unwrap();
    let mut bytes = Vec::new();
    key.write_to(&mut bytes).unwrap();
    assert_eq!(bytes.len(), 64 + 2 * (16 * (55 + 40 + 40 + 60 + 60) / 8 + 65));

    let stream = [&bytes[..], b"next"].concat();
    let mut rest = &stream[..];
    assert!(CutKey::read_from(&parameters, -3, cut, &mut rest).unwrap() == key);
    assert_eq!(rest, b"next");

    let refusal = |bytes: &[u8]| match CutKey::read_from(&parameters, -3, cut, bytes) {
        Err(Error::File(error)) => error,
        other => panic!("{:?}", other.err()),
    };
    assert_eq!(refusal(&[]), FileError::Empty);
    for found in 1..bytes.len() {
        let truncated = FileError::Truncated { expected: bytes.len() as u64, found: found as u64 };
        assert_eq!(refusal(&bytes[..found]), truncated);
    }
    let overwritten = |range: std::ops::Range<usize>, byte| {
        let mut bytes = bytes.clone();
        bytes[range].fill(byte);
        refusal(&bytes)
    };
    assert!(matches!(overwritten(64..71, 0xff), FileError::Field { field: "a residue", .. }));
    assert!(matches!(overwritten(174..254, 0), FileError::WeakKey { .. }));
    assert!(matches!(overwritten(574..575, 3), FileError::Field { field: "the seed's generator", .. }));
    for at in 32..64 {
        assert!(matches!(overwritten(at..at + 1, 0xfe), FileError::Field { .. }));
    }
    for (step, cut) in [(3, cut), (-3, Cut { level: 1, ..cut }), (-3, Cut { special_primes: 1, ..cut })] {
        let outcome = CutKey::read_from(&parameters, step, cut, &bytes[..]);
        assert!(matches!(outcome, Err(Error::File(FileError::Field { .. }))));
    }
    assert!(matches!(
        CutKey::read_from(&hybrid(32), -3, cut, &bytes[..]),
        Err(Error::OtherParameters { .. })
    ));
}

#[test]
fn a_cut_key_of_step_zero_relinearizes_up_to_its_level() {
    let (parameters, cut) = (hybrid(64), Cut { level: 2, special_primes: 2 });
    let rig = Rig::on(Device::Cpu, &parameters);
    let mut file = Vec::new();
    CutKey::new(&rig.secret, 0, cut).unwrap().write_to(&mut file).unwrap();
    let key = CutKey::read_from(&parameters, 0, cut, &file[..]).unwrap();
    let evaluator = with_cut_keys(&rig.evaluator, &[key]).unwrap();
    let squares: Vec<f64> = rig.values.iter().map(|value| value * value).collect();
    for level in [1, 2] {
        let square = evaluator.sqr_lin_rs(&rig.input(level)).unwrap();
        rig.assert_holds(&square, SCALE / parameters.primes()[level] as f64, &squares);
    }
    assert!(evaluator.sqr_lin_rs(&rig.input(3)).is_err());
}
