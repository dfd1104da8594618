//! The list of cases.

use vulkhe_engine::tools::{self, Limits};
use vulkhe_engine::{Arithmetic, DeviceInfo, Plan};
use vulkhe_host_ref::testing::Fill;
use vulkhe_host_ref::{MAX_DEGREE, MAX_PRIMES, MIN_DEGREE};

/// Which operations a case runs.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Every operation.
    All,
    /// The NTT and its inverse.
    Transforms,
    /// Those, and one key switch that uses every fused kernel.
    Fused,
    /// Every form of key switch.
    Switches,
    /// Those, and the linear transforms.
    Hybrid,
    /// Sums and items at their largest.
    LongSums,
}

impl Scope {
    pub(super) fn includes(self, operation: &str) -> bool {
        match self {
            Self::All | Self::LongSums => true,
            Self::Transforms => operation.ends_with("ntt"),
            Self::Fused => operation.ends_with("ntt") || operation == "switch_product_rescale_add",
            Self::Switches => operation.starts_with("switch"),
            Self::Hybrid => operation.starts_with("switch") || operation.starts_with("transform"),
        }
    }
}

/// A ring, its operands, and how the device is opened for them.
#[derive(Debug, Clone)]
pub struct Case {
    /// Unique, and usable as a filter.
    pub name: String,
    pub(super) degree: usize,
    /// As for [`crate::ring`].
    pub(super) bits: Vec<u32>,
    pub(super) special_primes: usize,
    pub(super) digit_primes: usize,
    pub(super) levels: Vec<usize>,
    pub(super) items: usize,
    pub(super) fills: &'static [Fill],
    pub(super) scope: Scope,
    pub(super) plan: Option<Plan>,
    pub(super) limits: Limits,
    pub(super) tiles: usize,
    /// Whether its plan asks for a feature that the device does not offer.
    pub(super) is_optional: bool,
}

const HYBRID_BITS: [u32; 10] = [60, 0, 50, 60, 33, 32, 51, 60, 31, 49];

impl Case {
    /// Every operation at every level, with every fill.
    fn new(name: String, degree: usize, bits: &[u32], plan: Option<Plan>) -> Self {
        Self {
            name,
            degree,
            bits: bits.to_vec(),
            special_primes: 1,
            digit_primes: 1,
            levels: (1..bits.len()).collect(),
            items: 3,
            fills: &Fill::ALL,
            scope: Scope::All,
            plan,
            limits: Limits::default(),
            tiles: 1,
            is_optional: false,
        }
    }

    fn hybrid(self, special_primes: usize, digit_primes: usize) -> Self {
        Self {
            special_primes,
            digit_primes,
            levels: (1..=self.bits.len() - special_primes).collect(),
            ..self
        }
    }

    /// The top level and one fill, for cases too large for a software driver to repeat.
    fn once(self, items: usize) -> Self {
        Self { levels: vec![self.bits.len() - self.special_primes], items, fills: &[Fill::Random], ..self }
    }
}

fn changed(plan: Plan, settings: &str) -> Plan {
    format!("{plan},{settings}").parse().unwrap_or_else(|error| panic!("a case's plan is wrong: {error}"))
}

/// The cases for a device, or for the CPU back end. Unless `thorough`, large rings get one level and
/// fill, and the plans that are no default get few sizes.
pub fn cases(device: Option<&DeviceInfo>, thorough: bool) -> Vec<Case> {
    let degrees = || (MIN_DEGREE.ilog2()..=MAX_DEGREE.ilog2()).map(|log| 1usize << log);
    let tuned = device.map(|device| Plan::default_for(device).arithmetic());
    let mut plans = vec![("default", None)];
    // The kernels that real GPUs run by default, wherever this runs, and with every job counted as large.
    let for_gpu = device.map(|device| changed(Plan::for_gpu(device), "divides=1"));
    plans.extend(for_gpu.map(|plan| ("gpu", Some(plan))));

    let mut cases = Vec::new();
    for &(label, plan) in &plans {
        for degree in degrees() {
            let bits: &[u32] = if thorough || degree <= 8192 { &[60, 0, 50, 60] } else { &[60, 0, 60] };
            let case = Case::new(format!("size/{label}/{degree}"), degree, bits, plan);
            cases.push(if thorough || degree <= 1024 {
                case
            } else {
                case.once(if degree <= 8192 { 2 } else { 1 })
            });
        }
        cases.push(Case::new(format!("hybrid/{label}/128"), 128, &HYBRID_BITS, plan).hybrid(3, 3));
        let large = Case::new(format!("hybrid/{label}/8192"), 8192, &HYBRID_BITS[..7], plan).hybrid(2, 3);
        cases.push(Case { scope: Scope::Hybrid, ..large.once(1) });
    }

    let named = |name: &str, degree, bits: &[u32]| Case::new(name.into(), degree, bits, None);
    let every_size: Vec<u32> = (20..=60).map(|step| 20 + step * 17 % 41).collect();
    cases.push(Case {
        items: 1,
        fills: &[Fill::Largest, Fill::TransformedEdges],
        ..named("chain/every_prime_size", 16, &every_size)
    });
    for (label, bits) in [("60", 60), ("50", 50)] {
        let longest = named(&format!("chain/longest_{label}"), 16, &[bits; MAX_PRIMES]).once(1);
        cases.push(Case { scope: Scope::Switches, fills: &[Fill::Largest, Fill::Random], ..longest });
    }
    cases.push(Case {
        scope: Scope::Switches,
        ..named("chain/wide_digits", 16, &[[50, 60]; 24].concat()).hybrid(20, 20).once(2)
    });
    // Digits that just fill a conversion's limbs, or just miss, with narrow and wide primes.
    for (bits, count) in [(60, 6), (60, 7), (60, 8), (50, 9), (56, 12), (58, 15)] {
        let case = Case::new(format!("chain/digits_of_{count}"), 16, &vec![bits; 3 * count - 1], for_gpu);
        cases.push(Case {
            scope: Scope::Switches,
            fills: &Fill::ALL,
            ..case.hybrid(count - 1, count).once(1)
        });
    }
    cases.push(Case { scope: Scope::LongSums, ..named("long_sums", 16, &[60, 50, 0]) });
    let Some(tuned) = tuned else { return cases };

    let lowered = |rows: u64, degree: u64| Limits {
        binding_range: 8 * rows * degree,
        force_staging: true,
        ..Limits::default()
    };
    let limits = [
        ("binding_range", 64, lowered(40, 64)),
        ("binding_below_one_item", 128, lowered(9, 128)),
        ("unaligned_rows", 16, lowered(24, 16)),
        ("group_count", 64, Limits { group_count: 2, bindings: 8, ..Limits::default() }),
        (
            "submission_bytes",
            64,
            Limits {
                submission_bytes: 5000,
                force_incoherent: true,
                force_staging: true,
                ..Limits::default()
            },
        ),
        ("submission_work", 64, Limits { submission_work: 1000, ..Limits::default() }),
    ];
    for (label, degree, limits) in limits {
        let case = |layout: &str, bits| Case {
            limits,
            tiles: 2,
            fills: &[Fill::Random],
            items: 5,
            ..named(&format!("limits/{label}/{layout}"), degree, bits)
        };
        cases.push(Case { levels: vec![1, 4, 6], ..case("seal", &HYBRID_BITS[..7]) });
        cases.push(Case { scope: Scope::Hybrid, ..case("hybrid", &HYBRID_BITS[..7]).hybrid(2, 2) });
    }
    cases.push(Case {
        scope: Scope::LongSums,
        limits: lowered(700, 16),
        tiles: 3,
        fills: &[Fill::Random],
        ..named("limits/long_sums", 16, &[60, 50])
    });

    // Each limit at the least that Vulkan allows. Buffers are 24 in a set, or the 8 that vulkhe asks of a stage.
    let least = Limits {
        binding_range: 1 << 27,
        group_count: 65535,
        work_group_size: 128,
        shared_memory: 16384,
        binding_alignment: 256,
        allocation_count: 4096,
        ..Limits::default()
    };
    for (bindings, degree, scope) in [(24, 16, Scope::All), (8, 16, Scope::All), (24, 65536, Scope::Fused)] {
        let bits = &HYBRID_BITS[..if degree == 16 { 7 } else { 5 }];
        let case = Case::new(format!("limits/least/{bindings}_buffers/{degree}"), degree, bits, for_gpu);
        cases.push(Case { limits: Limits { bindings, ..least }, scope, ..case.hybrid(2, 2).once(1) });
    }

    for degree in if thorough { degrees().collect() } else { vec![8192] } {
        cases.push(
            Case::new(format!("size/frugal/{degree}"), degree, &[60, 0, 60], Some(tools::frugal_plan()))
                .once(1),
        );
    }

    // Settings that `tune` may combine, and no default does.
    for (label, settings) in [
        ("padded_radix8", "outer=2,inner=8,block=512"),
        ("shuffles", "outer=4,slots=2,shuffles=1,group=64"),
        ("joined_radix16", "inner=8,block=0,outer=32,fused=0"),
    ] {
        let plan = for_gpu.map(|plan| changed(plan, settings));
        let degree = if label == "joined_radix16" { 1024 } else { 8192 };
        cases.push(Case {
            scope: Scope::Fused,
            ..Case::new(format!("mixed/{label}"), degree, &[60, 0, 60], plan).once(1)
        });
    }

    for (arithmetic, label) in
        [(Arithmetic::Int64, "int64"), (Arithmetic::Pairs, "pairs"), (Arithmetic::Textbook, "textbook")]
    {
        if arithmetic != tuned {
            let plan = for_gpu.map(|plan| plan.with_arithmetic(arithmetic));
            cases.push(Case::new(format!("arithmetic/{label}"), 128, &HYBRID_BITS, plan).hybrid(2, 2));
        }
        for (name, plan) in Plan::ladder() {
            let sizes: Vec<usize> = if thorough { degrees().collect() } else { vec![32768] };
            for degree in sizes {
                let case = Case::new(
                    format!("ladder/{name}/{label}/{degree}"),
                    degree,
                    &[60, 0, 60],
                    Some(plan.with_arithmetic(arithmetic)),
                );
                cases.push(Case {
                    scope: if thorough || arithmetic == tuned { Scope::Fused } else { Scope::Transforms },
                    ..case.once(1)
                });
            }
        }
    }
    for case in &mut cases {
        let lacks_feature = |(plan, device): (Plan, &DeviceInfo)| {
            plan.check(device).is_err() && Plan::default_for(device).check(device).is_ok()
        };
        case.is_optional = case.plan.zip(device).is_some_and(lacks_feature);
    }
    cases
}
