//! The instruction sets, and the choice among them.

use std::sync::OnceLock;

use super::field::Field;
use super::float::{self, Float};
use super::instruction_set::InstructionSet;
use super::integer::Integer;
use super::kernels::{Kernels, RowKernels};
use super::lanes::{self, Lanes, Lanes52};
use super::madd52::{self, Madd52};
use super::self_test;
use crate::{Error, Modulus, ShoupFactor};

const VARIABLE: &str = "VULKHE_SIMD";

fn boxed<const W: usize>(
    field: impl Field<W>,
    modulus: &Modulus,
    twiddles: &[ShoupFactor],
) -> Box<dyn RowKernels> {
    Box::new(Kernels::new(field, modulus, twiddles))
}

fn kernels<const W: usize>(
    lanes: impl Lanes<W>,
    modulus: &Modulus,
    twiddles: &[ShoupFactor],
) -> Box<dyn RowKernels> {
    if modulus.bits() <= float::MOST_BITS {
        boxed(Float::new(lanes, modulus), modulus, twiddles)
    } else {
        boxed(Integer::new(lanes, modulus), modulus, twiddles)
    }
}

/// The smallest primes take the same processor's `plainer` lanes.
fn kernels_with_52<const W: usize>(
    lanes: impl Lanes52<W>,
    plainer: impl Lanes<W>,
    modulus: &Modulus,
    twiddles: &[ShoupFactor],
) -> Box<dyn RowKernels> {
    match modulus.bits() {
        bits if madd52::BITS.contains(&bits) => boxed(Madd52::new(lanes, modulus), modulus, twiddles),
        ..=float::MOST_BITS => boxed(Float::new(plainer, modulus), modulus, twiddles),
        _ => boxed(Integer::new(lanes, modulus), modulus, twiddles),
    }
}

/// Fastest first.
static SETS: &[InstructionSet] = &[
    #[cfg(target_arch = "x86_64")]
    InstructionSet {
        name: "AVX-512 IFMA",
        width: 8,
        is_present: || lanes::avx512::Ifma::is_available() && lanes::avx512::Avx512::is_available(),
        build: |modulus, twiddles| {
            Some(kernels_with_52(
                lanes::avx512::Ifma::try_new()?,
                lanes::avx512::Avx512::try_new()?,
                modulus,
                twiddles,
            ))
        },
    },
    #[cfg(target_arch = "x86_64")]
    InstructionSet {
        name: "AVX-512",
        width: 8,
        is_present: lanes::avx512::Avx512::is_available,
        build: |modulus, twiddles| Some(kernels(lanes::avx512::Avx512::try_new()?, modulus, twiddles)),
    },
    #[cfg(target_arch = "x86_64")]
    InstructionSet {
        name: "AVX2",
        width: 4,
        is_present: lanes::avx2::Avx2::is_available,
        build: |modulus, twiddles| Some(kernels(lanes::avx2::Avx2::try_new()?, modulus, twiddles)),
    },
    #[cfg(all(target_arch = "aarch64", target_endian = "little"))]
    InstructionSet {
        name: "NEON",
        width: 2,
        is_present: lanes::neon::Neon::is_available,
        build: |modulus, twiddles| Some(kernels(lanes::neon::Neon::try_new()?, modulus, twiddles)),
    },
];

/// A name without its case and punctuation, so that `avx512` finds AVX-512.
fn spelling(name: &str) -> String {
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The sets that `setting` allows and that work here, fastest first.
fn allowed<'a>(sets: &'a [InstructionSet], setting: &str) -> Result<Vec<&'a InstructionSet>, Error> {
    let works = |set: &&InstructionSet| {
        let failure = self_test::first_failure(set);
        failure.inspect(|step| log::warn!("{} is not used: its {step} failed a known-answer test", set.name));
        failure.is_none()
    };
    let mut working: Vec<_> = sets.iter().filter(|set| (set.is_present)()).filter(works).collect();
    let wanted = spelling(setting);
    let first = match &*wanted {
        "auto" => Some(0),
        "portable" => Some(working.len()),
        _ if setting.trim().is_empty() => Some(0),
        _ => working.iter().position(|set| spelling(set.name) == wanted),
    };
    let choices =
        || working.iter().map(|set| spelling(set.name) + ", ").collect::<String>() + "portable or auto";
    let first = first.ok_or_else(|| Error::InstructionSet { value: setting.into(), choices: choices() })?;
    Ok(working.split_off(first))
}

/// The set for rings of this degree, or `None` for the portable code. The variable is read once.
pub(crate) fn chosen(degree: usize) -> Result<Option<&'static InstructionSet>, Error> {
    static ALLOWED: OnceLock<Result<Vec<&InstructionSet>, Error>> = OnceLock::new();
    let sets = ALLOWED
        .get_or_init(|| allowed(SETS, &std::env::var_os(VARIABLE).unwrap_or_default().to_string_lossy()));
    Ok(sets.as_ref().map_err(Error::clone)?.iter().copied().find(|set| degree >= set.width * set.width))
}

/// A ring with the portable code, one for each set that this processor has, and those on emulated lanes.
///
/// Being inline, the emulation is compiled only by a test that calls it.
#[cfg(feature = "testing")]
#[inline]
pub fn ring_for_each_set(degree: usize, primes: &[u64]) -> Vec<crate::Ring> {
    use lanes::emulated::Emulated;

    use super::instruction_set::Build;
    let emulated = |name, build: Build| InstructionSet { name, width: 8, is_present: || true, build };
    let emulated = [
        emulated("emulated AVX-512", |modulus, twiddles| Some(kernels(Emulated::<false>, modulus, twiddles))),
        emulated("emulated AVX-512 IFMA", |modulus, twiddles| {
            Some(kernels_with_52(Emulated::<true>, Emulated::<false>, modulus, twiddles))
        }),
    ];
    let sets = SETS.iter().chain(&emulated).filter(|set| (set.is_present)()).map(Some);
    let ring = |set| crate::Ring::with_instructions(degree, primes, set).expect("a valid test ring");
    [None].into_iter().chain(sets).map(ring).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::simd::instruction_set::Build;

    fn names(sets: &[InstructionSet], setting: &str) -> Result<Vec<&'static str>, String> {
        allowed(sets, setting)
            .map(|sets| sets.iter().map(|set| set.name).collect())
            .map_err(|error| error.to_string())
    }

    #[test]
    fn every_set_of_this_processor_passes_the_known_answer_test() {
        let present: Vec<_> = SETS.iter().filter(|set| (set.is_present)()).map(|set| set.name).collect();
        assert_eq!(names(SETS, ""), Ok(present));
    }

    #[test]
    fn a_set_is_chosen_by_name_unless_it_is_absent_or_wrong() {
        let set = |name| InstructionSet { name, ..SETS[SETS.len() - 1] };
        let faulty: Build = |modulus, twiddles| {
            let mut twiddles = twiddles.to_vec();
            twiddles.swap(300, 301);
            (SETS[SETS.len() - 1].build)(modulus, &twiddles)
        };
        let sets = [
            InstructionSet { is_present: || false, ..set("Absent") },
            InstructionSet { build: faulty, ..set("Faulty") },
            set("Eight lanes"),
            set("Slow-2"),
        ];
        for setting in ["", " ", "auto", "EIGHT_LANES"] {
            assert_eq!(names(&sets, setting).unwrap(), ["Eight lanes", "Slow-2"]);
        }
        assert_eq!(names(&sets, "slow2").unwrap(), ["Slow-2"]);
        assert_eq!(names(&sets, "portable"), Ok(vec![]));
        for setting in ["absent", "faulty", "slow", "?"] {
            let message = names(&sets, setting).unwrap_err();
            assert!(message.contains(&format!("VULKHE_SIMD is {setting:?}")), "{message}");
            assert!(message.ends_with("use eightlanes, slow2, portable or auto"), "{message}");
        }
    }
}
