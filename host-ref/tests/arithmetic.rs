//! Moduli, primes and refusals.

use vulkhe_host_ref::testing::Fill;
use vulkhe_host_ref::{Batch, DigitLayout, Error, Modulus, Op, Ring, Shape, SwitchInput, generate_primes};

fn ring(bits: &[u32]) -> Ring {
    Ring::new(16, &generate_primes(16, bits).unwrap()).unwrap()
}

#[test]
fn primes_and_root_are_seals() {
    let primes = generate_primes(8192, &[60, 40, 40, 60]).unwrap();
    assert_eq!(primes, [1152921504606748673, 1099510890497, 1099511480321, 1152921504606830593]);
    let ring = Ring::new(8192, &primes).unwrap();
    assert_eq!(ring.primes()[0].twiddles()[4096].value(), 100406242475323);
}

#[test]
fn primality_agrees_with_trial_division_and_sees_through_pseudoprimes() {
    for n in 3..5000u64 {
        assert_eq!(Modulus::new(n).is_ok(), (2..n).all(|d| n % d != 0), "{n}");
    }
    for composite in [3215031751, 341550071728321] {
        assert_eq!(Modulus::new(composite), Err(Error::NotPrime { value: composite }));
    }
}

#[test]
fn reductions_match_division_at_the_edges() {
    for q in [3, 97, 4294967291, 4294967311, 576460752303423619, 1152921504606846883] {
        let modulus = Modulus::new(q).unwrap();
        let words = [0, 1, q / 2, q - 1, q, q + 1, u64::MAX / q * q - 1, 1 << 63, u64::MAX];
        let wide = u128::from(q);
        for a in words {
            assert_eq!(modulus.reduce(a), a % q);
            assert_eq!(
                i128::from(modulus.reduce_signed(a as i64)),
                i128::from(a as i64).rem_euclid(q.into())
            );
            for b in words {
                let (product, joined) = (u128::from(a) * u128::from(b), u128::from(a) << 64 | u128::from(b));
                assert_eq!(u128::from(modulus.mul(a, b)), product % wide);
                assert_eq!(u128::from(modulus.mul_shoup(a, modulus.shoup(b))), product % wide);
                assert_eq!(u128::from(modulus.reduce_wide(joined)), joined % wide);
            }
        }
    }
}

#[test]
fn bad_rings_are_refused_by_cause() {
    assert_eq!(Ring::new(8, &[97]).unwrap_err(), Error::Degree { degree: 8 });
    assert_eq!(Ring::new(48, &[97]).unwrap_err(), Error::Degree { degree: 48 });
    assert_eq!(Ring::new(16, &[]).unwrap_err(), Error::PrimeCount { count: 0 });
    assert_eq!(Ring::new(16, &[0]).unwrap_err(), Error::NotPrime { value: 0 });
    assert_eq!(Ring::new(16, &[u64::MAX]).unwrap_err(), Error::PrimeBits { bits: 64 });
    assert_eq!(Ring::new(16, &[101]).unwrap_err(), Error::NoTransform { prime: 101, degree: 16 });
    assert_eq!(Ring::new(16, &[97, 97]).unwrap_err(), Error::RepeatedPrime { prime: 97 });
    let too_few = Error::TooFewPrimes { bits: 7, degree: 16, wanted: 2, found: 1 };
    assert_eq!(generate_primes(16, &[7, 7]), Err(too_few));
}

#[test]
fn bad_batches_are_refused_by_cause() {
    let ring = ring(&[7]);
    let mut words = [0; 16];
    words[5] = 97;
    let residue = Error::Residue { item: 0, poly: 0, prime: 0, index: 5, value: 97, modulus: 97 };
    assert_eq!(Batch::from_words(&ring, Shape::new(1, 1, 1), &words), Err(residue));
    assert_eq!(
        Batch::from_words(&ring, Shape::new(2, 1, 1), &words),
        Err(Error::Length { expected: 32, found: 16 })
    );
    assert!(matches!(Batch::zeros(&ring, Shape::new(usize::MAX, 1, 1)), Err(Error::OutOfMemory { .. })));
}

#[test]
fn bad_operands_are_refused_with_their_values() {
    let ring = ring(&[30, 30, 30]);
    let batch = |items, polys, primes| Fill::Random.batch(&ring, Shape::new(items, polys, primes), 1);
    let (two, three, nine, full) = (batch(2, 2, 1), batch(3, 2, 1), batch(1, 9, 1), batch(1, 3, 3));
    let key = &Fill::Random.key(&ring, DigitLayout::new(3, 1, 1).unwrap(), 1);
    let switch = |input| Op::KeySwitch { input, key, rescale: false, addend: None };
    for (op, text) in [
        (Op::Add(&two, &three), "batches of 2 and 3 items"),
        (Op::Multiply { left: &nine, right: &nine, addend: None }, "17 polynomials"),
        (Op::DivideRound(&two), "one prime left"),
        (Op::Truncate { input: &two, primes: 0 }, "keep 1 to 1"),
        (Op::Automorphism { input: &two, element: 33 }, "odd number below 32"),
        (Op::Dot(Vec::new()), "no operands"),
        (Op::Gather(vec![(&two, 1..3)]), "items 1..3"),
        (Op::MatMul { left: &two, right: &three, addend: None, inner: 0 }, "inner dimension 0"),
        (Op::Linear { terms: vec![(&two, &[u64::MAX])], constant: None }, "not below its prime"),
        (switch(SwitchInput::Triple(&two)), "it needs 3"),
        (switch(SwitchInput::Triple(&full)), "only 2 that are not special"),
    ] {
        let message = ring.run(&op).unwrap_err().to_string();
        assert!(message.contains(text), "{message}");
    }
}

#[test]
fn centred_conversion_recovers_signed_integers() {
    let ring = ring(&[60, 20, 50, 60]);
    let values: Vec<i128> = (0..16).map(|i| (-200i128).pow(i) - 1).collect();
    let primes = ring.primes().iter().map(|prime| i128::from(prime.modulus().value()));
    let mut rows: Vec<u64> =
        primes.flat_map(|q| values.iter().map(move |x| x.rem_euclid(q) as u64)).collect();
    let mut output = [0.0; 16];
    ring.centred_to_f64(&mut rows, 0.25, &mut output).unwrap();
    for (found, value) in output.iter().zip(values) {
        assert!((found * 4.0 - value as f64).abs() <= (value as f64).abs() * 1e-15, "{found} for {value}");
    }
}
