//! How the NTT is cut into kernels on a device.

use std::fmt;
use std::str::FromStr;

use vulkhe_glsl::catalogue::Flavour;

use crate::store::StoredFile;
use crate::{DeviceInfo, DeviceKind, Error};

/// How kernels do their 64-bit arithmetic. All give the same results.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Arithmetic {
    /// Tuned, on 64-bit integers.
    Int64,
    /// Tuned, on pairs of 32-bit words. It runs on every device.
    Pairs,
    /// Untuned, on 64-bit integers: the baseline for benchmarks.
    Textbook,
}

impl Arithmetic {
    const ALL: [Self; 3] = [Self::Int64, Self::Pairs, Self::Textbook];

    pub(crate) fn flavour(self) -> Flavour {
        match self {
            Self::Int64 => Flavour::Int64,
            Self::Pairs => Flavour::Pairs,
            Self::Textbook => Flavour::Textbook,
        }
    }
}

/// The arithmetic, radices and work-group shapes of the kernels. All plans give the same results.
///
/// A plan prints as, and parses from, text such as
/// `arithmetic=pairs,outer=16,columns=1,inner=8,block=4096,slots=1,shuffles=0,fused=1,group=256,joined=0,unrolled=0,divides=0`;
/// a setting left out keeps the value shown here.
///
/// | Setting | Meaning | Values |
/// |---|---|---|
/// | `arithmetic` | See [`Arithmetic`] | `int64`, `pairs`, `textbook` |
/// | `outer` | Largest radix of the passes through global memory | 2 to 32 |
/// | `columns` | Neighbouring butterfly groups that an invocation of those passes holds | 1, 2, 4 |
/// | `inner` | Radix of the pass over neighbouring entries | 2 to 32 |
/// | `block` | Entries that this pass keeps in shared memory, if they fit | 0, or 512 to 8192 |
/// | `slots` | Butterfly groups that each of its invocations holds | 1, 2, 4 |
/// | `shuffles` | Whether its nearest exchanges use subgroup shuffles | 0, 1 |
/// | `fused` | Whether a key switch sums against the key inside that pass | 0, 1 |
/// | `group` | Work-group size of the other kernels | 64 to 1024 |
/// | `joined` | Whether the outer passes are one, with a block in shared memory | 0, 1 |
/// | `unrolled` | Whether rounds are written out, and again without folds for primes of up to 56 bits; conversions then hold four entries | 0, 1 |
/// | `divides` | The job's size from which that sum also divides: the work groups of the rows that are divided out | 0 for never, or 1 to 65536 |
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Plan {
    pub(crate) arithmetic: Arithmetic,
    pub(crate) outer: u32,
    pub(crate) columns: u32,
    pub(crate) inner: u32,
    pub(crate) block: u32,
    pub(crate) slots: u32,
    pub(crate) shuffles: bool,
    pub(crate) fused: bool,
    pub(crate) group: u32,
    pub(crate) joined: bool,
    pub(crate) unrolled: bool,
    pub(crate) divides: u32,
}

const STAGED: Plan = Plan {
    arithmetic: Arithmetic::Pairs,
    outer: 16,
    columns: 1,
    inner: 8,
    block: 4096,
    slots: 1,
    shuffles: false,
    fused: true,
    group: 256,
    joined: false,
    unrolled: false,
    divides: 0,
};
/// Four entries and their eight sums fit 80 registers, and small blocks give one ciphertext many work groups.
const TUNED: Plan = Plan { inner: 4, block: 1024, joined: true, unrolled: true, divides: 256, ..STAGED };
const SHUFFLED_RADIX_2: Plan = Plan { outer: 2, inner: 2, shuffles: true, ..STAGED };

const VENDOR_AMD: u32 = 0x1002;
const VENDOR_APPLE: u32 = 0x106b;
const VENDOR_INTEL: u32 = 0x8086;
const VENDOR_NVIDIA: u32 = 0x10de;
const VENDOR_QUALCOMM: u32 = 0x5143;
/// Khronos gave Mesa this number, which its driver for Apple reports.
const VENDOR_MESA: u32 = 0x10005;
const STORED_HEADING: &str = "vulkhe plan 1\n";

impl Plan {
    /// The paper's NTT variants by name, from `naive` upwards, and two of our own. Change their
    /// arithmetic with [`Self::with_arithmetic`].
    pub fn ladder() -> impl Iterator<Item = (&'static str, Self)> {
        [
            ("naive", Self { outer: 2, inner: 2, block: 0, fused: false, ..STAGED }),
            ("radix2_slots1", SHUFFLED_RADIX_2),
            ("radix2_slots2", Self { slots: 2, ..SHUFFLED_RADIX_2 }),
            ("radix2_slots4", Self { slots: 4, ..SHUFFLED_RADIX_2 }),
            ("radix4", Self { outer: 4, inner: 4, ..STAGED }),
            ("radix8", Self { outer: 8, ..STAGED }),
            ("radix16", Self { outer: 16, inner: 16, ..STAGED }),
            ("radix8_shuffles", Self { outer: 8, shuffles: true, ..STAGED }),
            ("radix8_registers", Self { outer: 8, columns: 4, block: 0, ..STAGED }),
        ]
        .into_iter()
    }

    /// The default for a device. Software drivers, which pay for every load and store, keep clear
    /// of shared memory; all others get [`Self::for_gpu`].
    pub fn default_for(device: &DeviceInfo) -> Self {
        let for_gpu = Self::for_gpu(device);
        if device.kind == DeviceKind::Software {
            Self { arithmetic: for_gpu.arithmetic, outer: 8, columns: 4, block: 0, ..STAGED }
        } else {
            for_gpu
        }
    }

    /// The default for a real GPU with these capabilities. It follows the statistics of the
    /// vendors' compilers, never the timings of a software driver.
    pub fn for_gpu(device: &DeviceInfo) -> Self {
        let plan = match device.vendor_id {
            // A software driver stands in for the measured vendors, in tests.
            _ if device.kind == DeviceKind::Software => Self::usual(),
            VENDOR_AMD | VENDOR_APPLE | VENDOR_MESA | VENDOR_NVIDIA => Self::usual(),
            // These have no 64-bit sums, and their compilers do better with the carries written out.
            VENDOR_INTEL | VENDOR_QUALCOMM => TUNED,
            _ => return Self::frugal(),
        };
        // Small work groups still fill a whole block.
        let slots = (plan.block / plan.inner).div_ceil(device.work_group_size.max(128)).next_power_of_two();
        Self { arithmetic: if device.int64 { plan.arithmetic } else { Arithmetic::Pairs }, slots, ..plan }
    }

    pub(crate) fn usual() -> Self {
        TUNED.with_arithmetic(Arithmetic::Int64)
    }

    /// The staged plan with the fewest registers: an invocation holds four entries, or two sums. Mali
    /// has 64 registers, which the fused sums alone would fill.
    pub(crate) fn frugal() -> Self {
        Self { outer: 4, inner: 4, block: 1024, fused: false, ..STAGED }
    }

    pub(crate) fn has_narrow_code(self) -> bool {
        self.unrolled && self.arithmetic != Arithmetic::Textbook
    }

    /// The same plan with other arithmetic.
    #[must_use]
    pub fn with_arithmetic(self, arithmetic: Arithmetic) -> Self {
        Self { arithmetic, ..self }
    }

    /// Its arithmetic.
    pub fn arithmetic(self) -> Arithmetic {
        self.arithmetic
    }

    /// Checks that the device has the features that the plan uses. Sizes shrink to fit instead.
    pub fn check(self, device: &DeviceInfo) -> Result<(), Error> {
        let reason = if let Some(defect) = &device.defect {
            defect
        } else if self.arithmetic != Arithmetic::Pairs && !device.int64 {
            "it has no 64-bit integers; use a plan with arithmetic=pairs"
        } else if self.shuffles && device.subgroup_size.is_none() {
            "it has no shuffles at a fixed subgroup size; use a plan with shuffles=0"
        } else {
            return Ok(());
        };
        Err(Error::Unsupported { device: device.name.clone(), reason: reason.into() })
    }

    /// The plan that `tune` saved for this device and driver, if there is a usable one.
    pub(crate) fn load(folder: &std::path::Path, device: &DeviceInfo) -> Option<Self> {
        let text = String::from_utf8(StoredFile::new(folder, "plan", device).read()?).ok()?;
        text.strip_prefix(STORED_HEADING)?.parse().ok().filter(|plan: &Self| plan.check(device).is_ok())
    }

    #[cfg(feature = "tools")]
    pub(crate) fn save(
        self,
        folder: &std::path::Path,
        device: &DeviceInfo,
    ) -> std::io::Result<std::path::PathBuf> {
        let file = StoredFile::new(folder, "plan", device);
        file.write(format!("{STORED_HEADING}{self}").as_bytes())?;
        Ok(file.path().into())
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { outer, columns, inner, block, slots, group, divides, .. } = self;
        let (arithmetic, [shuffles, fused, joined, unrolled]) = (
            self.arithmetic.flavour().name(),
            [self.shuffles, self.fused, self.joined, self.unrolled].map(u8::from),
        );
        write!(formatter, "arithmetic={arithmetic},outer={outer},columns={columns},inner={inner},")?;
        write!(formatter, "block={block},slots={slots},shuffles={shuffles},fused={fused},group={group},")?;
        write!(formatter, "joined={joined},unrolled={unrolled},divides={divides}")
    }
}

impl FromStr for Plan {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let mut plan = STAGED;
        for setting in text.split(',').map(str::trim) {
            let refuse =
                |expected| Error::Setting { name: "a plan's setting", value: setting.into(), expected };
            let (name, value) = setting.split_once('=').unwrap_or_default();
            let power = |least: u32, most: u32, expected| {
                value
                    .parse()
                    .ok()
                    .filter(|n: &u32| n.is_power_of_two() && (least..=most).contains(n))
                    .ok_or_else(|| refuse(expected))
            };
            let flag = || Ok::<_, Error>(value != "0" && power(1, 1, "0 or 1")? == 1);
            match name {
                "arithmetic" => {
                    let named =
                        Arithmetic::ALL.into_iter().find(|arithmetic| arithmetic.flavour().name() == value);
                    plan.arithmetic = named.ok_or_else(|| refuse("int64, pairs or textbook"))?;
                }
                "outer" => plan.outer = power(2, 32, "a power of two from 2 to 32")?,
                "inner" => plan.inner = power(2, 32, "a power of two from 2 to 32")?,
                "block" if value == "0" => plan.block = 0,
                "block" => plan.block = power(512, 8192, "0, or a power of two from 512 to 8192")?,
                "columns" => plan.columns = power(1, 4, "1, 2 or 4")?,
                "slots" => plan.slots = power(1, 4, "1, 2 or 4")?,
                "shuffles" => plan.shuffles = flag()?,
                "fused" => plan.fused = flag()?,
                "joined" => plan.joined = flag()?,
                "unrolled" => plan.unrolled = flag()?,
                "divides" if value == "0" => plan.divides = 0,
                "divides" => plan.divides = power(1, 65536, "0, or a power of two up to 65536")?,
                "group" => plan.group = power(64, 1024, "a power of two from 64 to 1024")?,
                _ => {
                    return Err(refuse(
                        "name=value, with arithmetic, outer, columns, inner, block, slots, shuffles, fused, group, joined, unrolled or divides",
                    ));
                }
            }
        }
        Ok(plan)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn plans_survive_their_text() {
        for (_, plan) in Plan::ladder().chain([("tuned", TUNED)]) {
            for plan in Arithmetic::ALL.map(|arithmetic| plan.with_arithmetic(arithmetic)) {
                assert_eq!(plan.to_string().parse(), Ok(plan));
            }
        }
    }

    #[test]
    fn an_unknown_vendor_gets_the_plan_with_the_fewest_registers() {
        const VENDOR_ARM: u32 = 0x13b5;
        let plan = |vendor| Plan::default_for(&DeviceInfo::described(DeviceKind::Integrated, vendor));
        let Plan { outer, inner, slots, columns, fused, .. } = plan(VENDOR_ARM);
        assert_eq!((outer, inner, slots, columns, fused), (4, 4, 1, 1, false));
        assert!(
            [VENDOR_AMD, VENDOR_APPLE, VENDOR_INTEL, VENDOR_NVIDIA, VENDOR_QUALCOMM]
                .map(plan)
                .iter()
                .all(|plan| plan.joined)
        );
    }

    #[test]
    fn bad_settings_are_named() {
        for setting in ["outer=3", "inner=64", "block=256", "shuffles=2", "arithmetic=f64", "radix=8", ""] {
            let error = format!("slots=2,{setting}").parse::<Plan>().unwrap_err();
            assert!(matches!(&error, Error::Setting { value, .. } if value == setting), "{error}");
        }
    }
}
