//! The compiler's bootstrapping, against the parameters that it describes.

use vulkhe::backend::{RefreshingChain, refreshing_chain};
use vulkhe::{Device, Evaluator, Options, Parameters, Plaintext, SecretKey, Security};

/// The chain's parameters, which must be as it says and have about `precision`.
fn built(chain: &RefreshingChain, precision: u32) -> Parameters {
    let parameters = chain.bootstrapping.parameters().unwrap();
    let report = parameters.bootstrap_report().unwrap();
    let sizes: Vec<u32> = parameters.primes().iter().map(|prime| prime.ilog2() + 1).collect();
    assert_eq!(sizes, [&chain.data[..], &chain.special].concat());
    assert_eq!(parameters.hybrid(), Some((chain.special.len(), chain.digit_primes)));
    assert_eq!((parameters.lowest_level(), parameters.top_level()), (chain.floor, chain.top));
    assert_eq!(report.key_bytes, chain.key_bytes, "{chain:?}");
    assert!(report.mean_bits > f64::from(precision) - 0.75, "{precision}: {report:?} of {chain:?}");
    parameters
}

#[test]
fn sizes_keys_and_precision_are_those_of_the_parameters() {
    for (precision, log_slots) in (13..=36).flat_map(|precision| (1..=7).map(move |log| (precision, log))) {
        for (max_value, levels) in [(1.3, 2), (1.3, 11), (1e6, 1)] {
            let chain =
                refreshing_chain(256, Security::None, max_value, [precision; 2], levels, 1 << log_slots);
            built(&chain.unwrap(), precision);
        }
    }
    for (degree, precision, levels, slots) in
        [(65536, 16, 10, 16384), (65536, 25, 3, 2), (65536, 36, 3, 32), (32768, 17, 4, 16384)]
    {
        built(
            &refreshing_chain(degree, Security::Bits128, 1.3, [precision; 2], levels, slots).unwrap(),
            precision,
        );
    }
}

#[test]
#[ignore = "slow; scripts/test --all runs it"]
fn every_precision_and_slot_count_is_as_described_on_large_rings() {
    for degree in [32768usize, 65536] {
        for (precision, log_slots) in
            (13..=36).flat_map(|bits| (1..degree.ilog2()).map(move |log| (bits, log)))
        {
            built(
                &refreshing_chain(degree, Security::None, 1.3, [precision; 2], 2, 1 << log_slots).unwrap(),
                precision,
            );
        }
    }
}

fn assert_refreshes(degree: usize, precision: u32, levels: usize, slots: usize) -> vulkhe::Result<()> {
    let parameters = built(
        &refreshing_chain(degree, Security::None, 1.3, [precision; 2], levels, slots).unwrap(),
        precision,
    );
    let secret = SecretKey::generate(&parameters)?;
    let e = Evaluator::with_options(&parameters, &Options::new().device(Device::Cpu))?
        .with_bootstrap_keys(&secret.bootstrap_keys()?)?;
    let values: Vec<f64> =
        (0..degree / 2).map(|slot| 1.3 * ((slot % slots) as f64 * 2.4 + 1.0).sin()).collect();
    let x = e.upload(&secret.encrypt(&Plaintext::encode(&parameters, &values, parameters.scale())?)?)?;
    let found = secret.decrypt(&e.download(&e.bootstrap_real(&x)?)?)?.decode_checked()?;
    let error = found.iter().zip(&values).map(|(a, b)| (a - b).abs()).sum::<f64>() / values.len() as f64;
    let bits = -(error / 1.3).log2();
    assert!(bits > f64::from(precision) - 2.0, "{bits} bits for {precision} with {parameters}");
    Ok(())
}

#[test]
fn a_refresh_has_the_precision_asked_for() -> vulkhe::Result<()> {
    let mut cases = [13, 19, 25, 26, 36].into_iter().flat_map(|bits| [2, 16, 512].map(|slots| (bits, slots)));
    cases.try_for_each(|(precision, slots)| assert_refreshes(1024, precision, 1, slots))
}

#[test]
#[ignore = "slow; scripts/test --all runs it"]
fn a_refresh_has_the_precision_asked_for_on_the_large_ring() -> vulkhe::Result<()> {
    let mut cases = [(17, 10, 16384), (19, 1, 32), (26, 1, 16), (36, 1, 16)].into_iter();
    cases.try_for_each(|(precision, levels, slots)| assert_refreshes(65536, precision, levels, slots))
}

#[test]
fn few_slots_shorten_the_chain_and_the_work_is_counted() {
    let chain = |slots| refreshing_chain(65536, Security::Bits128, 1.3, [16; 2], 10, slots).unwrap();
    assert_eq!([16, 512, 8192].map(|slots| chain(slots).factors.len()), [2, 4, 6]);
    let few = chain(16);
    let work: Vec<_> = few.factors.iter().map(|f| (f.level, f.babies, f.giants, f.diagonals)).collect();
    assert_eq!((work, few.repeats), (vec![(1, 3, 3, 16), (20, 3, 3, 16)], 11));
    let rows: usize = few.factors.iter().map(|f| f.diagonals * (f.level + 1 + f.special_primes)).sum();
    assert_eq!(few.diagonal_bytes, rows as u64 * 32 * 8);
}

#[test]
fn modulus_to_spare_buys_a_dft_without_giant_steps() {
    for (precision, levels) in (15..=18).flat_map(|precision| (9..=11).map(move |levels| (precision, levels)))
    {
        let chain = refreshing_chain(65536, Security::Bits128, 1.3, [precision; 2], levels, 16384).unwrap();
        built(&chain, precision);
        let giants: usize = chain.factors[chain.floor..].iter().map(|factor| factor.giants).sum();
        assert!(chain.key_bytes < (38 << 30) / 10 && (precision > 16 || giants == 0), "{chain:?}");
    }
}

#[test]
fn what_is_impossible_or_insecure_is_none() {
    let secure = Security::Bits128;
    for (degree, security, max_value, precision, levels, slots) in [
        (0, secure, 1.0, 16, 2, 2),
        (32, Security::None, 1.0, 16, 2, 2),
        (1 << 40, Security::None, 1.0, 16, 2, 2),
        (16384, secure, 1.0, 16, 2, 2),
        (65536, Security::Bits192, 1.0, 16, 2, 2),
        (65536, secure, f64::NAN, 16, 2, 2),
        (65536, secure, 1e300, 16, 2, 2),
        (65536, secure, 1e-9, 16, 2, 2),
        (65536, secure, 1.0, u32::MAX, 2, 2),
        (65536, secure, 1.0, 16, 0, 2),
        (65536, secure, 1.0, 16, 50, 2),
        (256, Security::None, 1.0, 16, 70, 2),
        (65536, secure, 1.0, 16, usize::MAX, 2),
        (65536, secure, 1.0, 16, 2, 0),
        (65536, secure, 1.0, 16, 2, 3),
        (65536, secure, 1.0, 16, 2, usize::MAX),
    ] {
        let chain = refreshing_chain(degree, security, max_value, [precision; 2], levels, slots);
        assert!(chain.is_none(), "{chain:?}");
    }
}
