//! The first link of the chain of trust: big integers check the plain code.

use vulkhe_host_ref::testing::oracle::Oracle;
use vulkhe_host_ref::testing::{Fill, Operands, first_difference};
use vulkhe_host_ref::{DigitLayout, Ring, generate_primes};

fn check(degree: usize, bits: &[u32], special: usize, digit: usize) {
    let ring = Ring::new(degree, &generate_primes(degree, bits).unwrap()).unwrap();
    let oracle = Oracle::new(&ring);
    let layout = DigitLayout::new(bits.len(), special, digit).unwrap();
    for (seed, fill) in (0..).zip(Fill::ALL) {
        let keys = [fill.key(&ring, layout, seed), Fill::Random.key(&ring, layout, seed + 100)];
        for primes in 1..=bits.len() - special {
            let operands = Operands::new(&ring, 2, primes, &keys, fill, seed);
            for (name, op) in operands.operations(&operands.transform()) {
                let difference = first_difference(&oracle.run(&op), &ring.run_plain(&op).unwrap());
                assert_eq!(difference, None, "{name}, {primes} primes, {fill:?}");
            }
            let (input, rotations) = operands.hoisted();
            let results = ring.run_hoisted_plain(input, &rotations).unwrap();
            assert_eq!(results.len(), 3);
            for (&rotation, found) in rotations.iter().zip(&results) {
                let difference = first_difference(&oracle.run_hoisted(input, rotation), found);
                assert_eq!(difference, None, "hoisted, {primes} primes, {fill:?}");
            }
        }
    }
}

#[test]
fn seal_layout_with_primes_in_any_order() {
    check(16, &[7, 60, 33, 60, 20], 1, 1);
}

#[test]
fn seal_layout_at_a_larger_degree() {
    check(32, &[60, 30, 60], 1, 1);
}

#[test]
fn hybrid_layout_with_a_short_last_digit() {
    check(16, &[60, 12, 50, 60, 31, 59, 9, 60], 3, 2);
}

#[test]
fn hybrid_layout_with_one_digit() {
    check(16, &[40, 60, 25, 60], 1, 3);
}
