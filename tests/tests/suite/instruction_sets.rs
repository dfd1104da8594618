//! Every instruction set of this processor, and AVX-512's code on emulated lanes, against the plain code.

use vulkhe_host_ref::testing::{Fill, Operands, first_difference, ring_for_each_set};
use vulkhe_host_ref::{DigitLayout, Error, Op, PrimeRing, Shape, SwitchInput, generate_primes};

fn check_operations(degree: usize, bits: &[u32], [special, digit]: [usize; 2], items: usize, fills: &[Fill]) {
    let primes = generate_primes(degree, bits).unwrap();
    let rings = ring_for_each_set(degree, &primes);
    let (plain, layout) = (&rings[0], DigitLayout::new(bits.len(), special, digit).unwrap());
    for (seed, fill) in (0..).zip(fills) {
        let keys = [0, 100].map(|offset| fill.key(plain, layout, seed + offset));
        let operands = Operands::new(plain, items, bits.len() - special, &keys, *fill, seed);
        for (name, op) in operands.operations(&operands.transform()) {
            let expected = plain.run_plain(&op).unwrap();
            for ring in &rings {
                let difference = first_difference(&expected, &ring.run(&op).unwrap());
                assert_eq!(difference, None, "{name}, {:?}, degree {degree}, {fill:?}", ring.simd());
            }
        }
        let (input, rotations) = operands.hoisted();
        let expected = plain.run_hoisted_plain(input, &rotations).unwrap();
        for ring in &rings {
            assert!(ring.run_hoisted(input, &rotations).unwrap() == expected, "{:?}, {fill:?}", ring.simd());
        }
    }
}

#[test]
fn operations_agree_with_the_plain_code() {
    check_operations(64, &[60, 9, 50, 49, 40, 51, 60], [1, 1], 11, &Fill::ALL);
    check_operations(128, &[60, 14, 50, 48, 47, 35, 58, 50, 60, 31], [3, 3], 2, &Fill::ALL);
    check_operations(2048, &[60, 50, 45, 60], [1, 1], 3, &[Fill::Random]);
    check_operations(4096, &[60, 50, 40, 50, 30, 45, 49, 50, 60], [4, 4], 1, &[Fill::Random]);
}

#[test]
fn the_longest_sums_and_digits_agree_with_the_plain_code() {
    let fills = [Fill::Largest, Fill::TransformedEdges];
    check_operations(64, &[[50; 17], [60; 17]].concat(), [1, 1], 1, &fills);
    check_operations(64, &[50; 47], [15, 16], 1, &fills);
    check_operations(64, &[60, 50, 46].repeat(14), [20, 20], 1, &fills);
}

#[test]
fn digits_that_outgrow_the_caches_agree_with_the_plain_code() {
    let rings =
        ring_for_each_set(32768, &generate_primes(32768, &[[60].as_slice(), &[50; 23]].concat()).unwrap());
    let key = Fill::Random.key(&rings[0], DigitLayout::new(24, 12, 12).unwrap(), 1);
    let triple = Fill::Random.batch(&rings[0], Shape::new(1, 3, 12), 2);
    let op = Op::KeySwitch { input: SwitchInput::Triple(&triple), key: &key, rescale: true, addend: None };
    let expected = rings[0].run_plain(&op).unwrap();
    for ring in &rings[1..] {
        assert_eq!(first_difference(&expected, &ring.run(&op).unwrap()), None, "{:?}", ring.simd());
    }
}

/// Every row operation in turn, each on the result of the one before.
fn row_results(ring: &PrimeRing, values: &[i64]) -> Result<Vec<Vec<u64>>, Error> {
    let (mut row, other) = (vec![0; values.len()], vec![ring.modulus().value() - 1; values.len()]);
    let step = |step, row: &mut [u64]| match step {
        0 => ring.set_signed(row, values),
        1 => ring.forward(row),
        2 => ring.multiply_add(row, &other, &other),
        3 => ring.set_signed(row, values).and_then(|()| ring.scale(row, u64::MAX)),
        4 => ring.add(row, &other),
        5 => ring.scale_add(row, &other, 5),
        6 => ring.negate(row),
        7 => ring.inverse(row),
        // The largest residues give the largest sums.
        8 => ring.set_signed(row, &vec![-1; row.len()]).and_then(|()| ring.inverse(row)),
        _ => ring.set_signed(row, &vec![-1; row.len()]).and_then(|()| ring.forward(row)),
    };
    (0..10).map(|number| step(number, &mut row).map(|()| row.clone())).collect()
}

#[test]
fn row_operations_agree_with_the_plain_code_under_every_grouping_of_stages() {
    for degree in (6..=17).map(|log| 1 << log) {
        let values: Vec<i64> = (0..degree).map(|at| [i64::MIN, i64::MAX, -3][at % 3] >> (at % 63)).collect();
        let sizes: &[u32] = match degree {
            64 => &[9, 16, 33, 46, 47, 48, 49, 50, 51, 56, 58, 59, 60],
            ..=2048 => &[16, 33, 46, 47, 48, 49, 50, 51, 56, 58, 59, 60],
            _ => &[46, 50, 60],
        };
        let rings = ring_for_each_set(degree, &generate_primes(degree, sizes).unwrap());
        for (position, plain) in rings[0].primes().iter().enumerate() {
            let (expected, q) = (row_results(plain, &values).unwrap(), plain.modulus().value());
            assert!(
                expected[0]
                    .iter()
                    .zip(&values)
                    .all(|(&found, value)| found as i64 == value.rem_euclid(q as i64))
            );
            for ring in &rings {
                let prime = &ring.primes()[position];
                assert!(row_results(prime, &values).unwrap() == expected, "{:?}, {degree}, {q}", ring.simd());
                assert_eq!(
                    row_results(prime, &values[..32]),
                    Err(Error::Length { expected: degree, found: 32 })
                );
            }
        }
    }
}
