//! Parameters, encoding, keys and encryption.

use vulkhe::{Complex64, Error, Format, Needs, Parameters, Plaintext, SecretKey, Security};

fn standard() -> Parameters {
    Parameters::new(8192, &[60, 40, 40, 60]).unwrap()
}

fn largest_error(plaintext: &Plaintext, expected: &[Complex64]) -> f64 {
    let found = plaintext.decode_complex().unwrap();
    found
        .iter()
        .zip(expected.iter().chain(std::iter::repeat(&Complex64::ZERO)))
        .map(|(a, b)| (a - b).norm())
        .max_by(f64::total_cmp)
        .unwrap()
}

#[test]
fn parameters_have_seals_id() {
    assert_eq!(standard().to_string(), "degree 8192, primes of [60, 40, 40, 60] bits, id e2a8dd3f");
}

#[test]
fn each_security_level_allows_its_bound_and_not_a_bit_more() {
    for (security, degree, bound) in [
        (Security::Bits128, 4096, 109),
        (Security::Bits192, 4096, 75),
        (Security::Bits256, 8192, 118),
        (Security::Bits128, 65536, 1747),
    ] {
        let chain = |bits: u32| {
            let count = bits.div_ceil(59);
            Parameters::builder(degree)
                .prime_bits(&(0..count).map(|prime| (bits + prime) / count).collect::<Vec<_>>())
        };
        assert!(chain(bound).security(security).build().is_ok());
        assert!(
            matches!(chain(bound + 1).security(security).build(), Err(Error::Insecure { bits, allowed, .. }) if (bits, allowed) == (bound + 1, bound))
        );
        assert!(chain(bound + 1).security(Security::None).build().is_ok());
    }
    let lopsided = Parameters::builder(16384).prime_bits(&[60, 40, 40, 40, 60]).hybrid(1, 4).build();
    assert!(matches!(lopsided, Err(Error::DigitTooLarge { digit_bits: 180, special_bits: 60 })));
    // Every special prime counts.
    assert!(matches!(
        Parameters::builder(8192).prime_bits(&[60, 40, 60, 60]).hybrid(2, 2).build(),
        Err(Error::Insecure { bits: 220, .. })
    ));
}

#[test]
fn both_keys_encrypt_at_every_level_of_every_kind_of_chain() {
    let values = [Complex64::new(1.5, -2.0), Complex64::new(-0.25, 0.0)];
    let insecure =
        |degree, bits: &[u32]| Parameters::builder(degree).prime_bits(bits).security(Security::None);
    for builder in [
        insecure(16, &[60]),
        insecure(64, &[50, 10, 60, 20]),
        insecure(1024, &[55, 40, 40, 50, 50]).hybrid(2, 2),
        insecure(131072, &[60, 60]),
    ] {
        let parameters = builder.build().unwrap();
        let (secret, scale) = (SecretKey::generate(&parameters).unwrap(), 2f64.powi(40));
        let public = secret.public_key().unwrap();
        for level in 0..=parameters.top_level() {
            let plaintext = Plaintext::encode_at(&parameters, &values, scale, level).unwrap();
            let cases = [
                (public.encrypt(&plaintext), &values[..]),
                (secret.encrypt(&plaintext), &values),
                (public.encrypt_zero(scale, level), &[]),
                (secret.encrypt_zero(scale, level), &[]),
            ];
            for (ciphertext, expected) in cases {
                let ciphertext = ciphertext.unwrap();
                assert!(ciphertext.level() == level && !ciphertext.is_transparent());
                let error = largest_error(&secret.decrypt(&ciphertext).unwrap(), expected);
                assert!(error < 1e-6 && error > 1e-13, "{parameters}, level {level}: {error}");
            }
        }
    }
}

#[test]
fn encryption_is_random_and_another_key_learns_nothing() {
    let parameters = standard();
    let [secret, other] = [(); 2].map(|()| SecretKey::generate(&parameters).unwrap());
    let (public, plaintext) =
        (secret.public_key().unwrap(), Plaintext::encode(&parameters, &[1.0], parameters.scale()).unwrap());
    for [first, second] in [
        [(); 2].map(|()| public.encrypt(&plaintext).unwrap()),
        [(); 2].map(|()| secret.encrypt(&plaintext).unwrap()),
    ] {
        assert!(first.residues().iter().zip(second.residues()).all(|(a, b)| a != b));
        assert!(other.decrypt(&first).unwrap().decode().unwrap()[0].abs() > 1e20);
    }
    assert_eq!(format!("{secret:?}"), format!("{other:?}"));
}

#[test]
fn plaintexts_switch_down_and_hold_huge_and_integer_values() {
    let parameters = standard();
    let plaintext = Plaintext::encode(&parameters, &[3.25], parameters.scale()).unwrap();
    assert_eq!(
        plaintext.mod_switch_to(0).unwrap(),
        Plaintext::encode_at(&parameters, &[3.25], parameters.scale(), 0).unwrap()
    );
    assert!(matches!(plaintext.mod_switch_to(3), Err(Error::LevelTooHigh { level: 3, highest: 2 })));

    let huge = Plaintext::encode(&parameters, &[-1e25], 2f64.powi(40)).unwrap();
    assert!(largest_error(&huge, &[(-1e25).into()]) < 1e12);
    // SEAL gets this residue wrong, since it is below minus a prime.
    assert!(
        Plaintext::constant(&parameters, -3e12, 1.0, 2)
            .unwrap()
            .decode()
            .unwrap()
            .iter()
            .all(|&slot| slot == -3e12)
    );
}

#[test]
fn bad_scales_are_refused() {
    let parameters = standard();
    for scale in [0.0, -1.0, f64::NAN, f64::INFINITY, 1e-310] {
        assert!(matches!(Plaintext::encode(&parameters, &[1.0], scale), Err(Error::InvalidScale { .. })));
    }
    assert!(matches!(
        Plaintext::encode_at(&parameters, &[0.0], 2f64.powi(59), 0),
        Err(Error::ScaleTooLarge { level: 0, bits: 60, .. })
    ));
}

#[test]
fn needs_get_the_smallest_degree_or_a_reason() {
    let degree = |needs: Needs| needs.parameters().unwrap().degree();
    assert_eq!(
        [(0, 10), (1, 15), (3, 20), (8, 20)].map(|(depth, bits)| degree(Needs::new(depth, bits))),
        [4096, 4096, 8192, 32768]
    );
    assert_eq!(degree(Needs::new(1, 15).slots(20_000)), 65536);
    assert_eq!(degree(Needs::new(3, 20).security(Security::Bits256)), 16384);
    assert_eq!((degree(Needs::new(0, 30)), degree(Needs::new(14, 20).rotates(false))), (8192, 32768));
    for (needs, reason) in [
        (Needs::new(14, 20), "for rotations a special prime of 61"),
        (Needs::new(2, 50), "primes have at most 60"),
        (Needs::new(2, u32::MAX), "primes have at most 60"),
        (Needs::new(150, 15).error_growth(1.0), "allows 3523 at degree 131072"),
        (Needs::new(1, 10).slots(70_000), "the 65536 of the largest ring"),
        (Needs::new(usize::MAX, 10), "longest chain"),
        (Needs::new(1, 10).max_value(f64::NAN), "largest value"),
    ] {
        let message = needs.parameters().unwrap_err().to_string();
        assert!(message.contains(reason), "{message}");
    }
}

// phantom-fhe#10. No test in this file opens an evaluator, so the process shows what a client loads.
#[cfg(target_os = "linux")]
#[test]
fn a_client_never_loads_vulkan() {
    let (parameters, mut file) = (standard(), Vec::new());
    let secret = SecretKey::generate(&parameters).unwrap();
    secret.relin_key().unwrap().write_to(&mut file, Format::new()).unwrap();
    let ciphertext = secret
        .public_key()
        .unwrap()
        .encrypt(&Plaintext::encode(&parameters, &[2.0], parameters.scale()).unwrap())
        .unwrap();
    assert!(largest_error(&secret.decrypt(&ciphertext).unwrap(), &[2.0.into()]) < 1e-6);
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    assert!(maps.contains("libc") && !maps.contains("libvulkan"));
}
