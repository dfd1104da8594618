//! The fields at the edges of their stated ranges, which whole operations rarely reach.

use super::field::{Field, TERMS_BETWEEN_RELAXING};
use super::float::Float;
use super::integer::Integer;
use super::lanes::emulated::Emulated;
use super::lanes::{self, Lanes, Lanes52};
use super::madd52::{self, Madd52};
use super::sums::MOST_TERMS;
use crate::{Modulus, generate_primes};

/// Runs a generic function on the emulated lanes, and on all that this processor has.
macro_rules! on_all_lanes {
    ($check:ident) => {
        $check(Emulated::<false>);
        $check(Emulated::<true>);
        #[cfg(target_arch = "x86_64")]
        {
            $check(lanes::avx2::Avx2::try_new().expect("these tests need a processor with AVX2"));
            lanes::avx512::Avx512::try_new().into_iter().for_each($check);
            lanes::avx512::Ifma::try_new().into_iter().for_each($check);
        }
        #[cfg(target_arch = "aarch64")]
        $check(lanes::neon::Neon::try_new().unwrap());
    };
}

/// The largest and smallest primes of each size, roughly.
fn moduli(sizes: std::ops::RangeInclusive<u32>) -> impl Iterator<Item = Modulus> {
    let lowest = |bits: u32| {
        ((1u64 << (bits - 1)) + 1..).step_by(32).find_map(|candidate| Modulus::new(candidate).ok()).unwrap()
    };
    sizes
        .flat_map(move |bits| [Modulus::new(generate_primes(16, &[bits]).unwrap()[0]).unwrap(), lowest(bits)])
}

/// Both ends of `0..=top` and a spread between, denser near the top.
fn sample(top: u64) -> impl Iterator<Item = u64> + Clone {
    let spread =
        (1..100u64).map(move |i| top - i.wrapping_mul(0x9e37_79b9_7f4a_7c15) % (top >> (i % 8)).max(1));
    [0, 1, top / 2, top / 2 + 1, top - 1, top].into_iter().chain(spread)
}

fn check_sums<const W: usize>(field: impl Field<W>, modulus: &Modulus) {
    for a in sample(modulus.value() - 1) {
        let (b, mut sum, mut expected) = (modulus.value() - 1 - a % 3, field.empty_sum(), 0);
        for term in 0..MOST_TERMS {
            if term > 0 && term % TERMS_BETWEEN_RELAXING == 0 {
                sum = field.relax(sum);
            }
            sum = field.accumulate(sum, field.residue_operand([a; W]), field.residue_operand([b; W]));
            expected = modulus.mad(a, b, expected);
            assert_eq!(field.finish(sum), [expected; W], "{modulus:?}, {a}, term {term}");
        }
    }
}

fn check_float<const W: usize, L: Lanes<W>>(lanes: L) {
    for modulus in moduli(10..=50) {
        let (field, q) = (Float::new(lanes, &modulus), modulus.value());
        for w in sample(q - 1) {
            let factor = field.broadcast(Float::<L>::factor_words(&modulus, modulus.shoup(w)));
            for y in sample(1 << 52).flat_map(|size| [size as i64, -(size as i64)]) {
                let value = [(y as f64).to_bits(); W];
                let product = field.mul(value, factor);
                assert!(
                    f64::from_bits(product[0]).abs()
                        <= q as f64 * (0.5 + y.abs() as f64 / 2f64.powi(53)) + 1.0,
                    "{q}, {w}, {y}"
                );
                assert_eq!(
                    field.export_small(product),
                    [modulus.mul(modulus.reduce_signed(y), w); W],
                    "{q}, {w}, {y}"
                );
                assert_eq!(field.export(value), [modulus.reduce_signed(y); W], "{q}, {y}");
            }
        }
        check_sums(field, &modulus);
    }
}

#[test]
fn float_products_are_exact_and_within_their_bound_up_to_two_to_the_52() {
    on_all_lanes!(check_float);
}

#[test]
fn float_stages_stay_within_two_to_the_52_at_worst() {
    for modulus in moduli(10..=50) {
        let (field, q, limit) =
            (Float::new(Emulated::<false>, &modulus), modulus.value() as f64, 2f64.powi(52));
        let mut bound = limit;
        for stage in 0..17 {
            let kept = if stage % field.stages_between_folds() == 0 { q / 2.0 + 1.0 } else { bound };
            bound = kept + q / 2.0 + bound * q / 2f64.powi(53);
            assert!(bound <= limit, "{q}, stage {stage}");
        }
        assert!(q * f64::from(field.stages_between_settling()).exp2() <= limit);
    }
}

fn check_integer<const W: usize, L: Lanes<W>>(lanes: L) {
    for modulus in moduli(51..=60) {
        let (field, q) = (Integer::new(lanes, &modulus), modulus.value());
        for w in sample(q - 1) {
            let factor = field.broadcast(Integer::<L>::factor_words(&modulus, modulus.shoup(w)));
            for y in sample(u64::MAX) {
                let product = field.mul([y; W], factor)[0];
                assert!(product < 4 * q && product % q == modulus.mul(y, w), "{q}, {w}, {y}");
            }
        }
        for lazy in sample(16 * q - 1).chain((1..16).flat_map(|multiple| [multiple * q - 1, multiple * q])) {
            assert_eq!(field.export([lazy; W]), [lazy % q; W]);
            assert!(field.fold([lazy; W])[0] < 8 * q && field.settle([lazy; W])[0] < 4 * q);
        }
        check_sums(field, &modulus);
    }
}

#[test]
fn integer_products_are_below_four_q_for_any_word() {
    on_all_lanes!(check_integer);
}

fn check_madd52<L: Lanes52<8>>(lanes: L) {
    const MASK: u64 = (1 << 52) - 1;
    for modulus in moduli(madd52::BITS) {
        let (field, q) = (Madd52::new(lanes, &modulus), modulus.value());
        let room = 2 * q * u64::from(field.stages_between_folds());
        assert!(room > 0 && (2 * q) << field.stages_between_settling() <= 1 << 52);
        for y in sample(MASK).chain([(1 << 51) - 1, 1 << 51]) {
            let value = [y | !MASK; 8];
            for w in sample(q - 1).filter(|&w| w != 0) {
                let words = Madd52::<L>::factor_words(&modulus, modulus.shoup(w));
                assert_eq!(field.tile_factor([[words[0]; 8]; 2]), field.broadcast(words));
                let product = field.mul(value, field.broadcast(words))[0] & MASK;
                assert!(product < 2 * q && product % q == modulus.mul(y, w), "{q}, {w}, {y}");
            }
            let folded = field.fold(value)[0] & MASK;
            assert!(folded + room <= MASK && folded % q == y % q, "{q}, {y}");
            assert_eq!(field.export(value), [y % q; 8]);
            let sum =
                (0..MOST_TERMS).fold(field.empty_sum(), |sum, _| field.accumulate(sum, value, [q - 1; 8]));
            assert_eq!(field.finish(sum), [modulus.mul(y * MOST_TERMS as u64, q - 1); 8]);
        }
        for word in sample(u64::MAX >> 1) {
            let value = field.import_word::<true>([word; 8])[0] & MASK;
            assert!(value < 1 << 51 && value % q == word % q, "{q}, {word}");
        }
        check_sums(field, &modulus);
    }
}

#[test]
fn values_of_52_bits_stay_in_range_whatever_lies_above_them() {
    check_madd52(Emulated::<true>);
    #[cfg(target_arch = "x86_64")]
    lanes::avx512::Ifma::try_new().into_iter().for_each(check_madd52);
}
