//! A plan made concrete for one degree and device: the passes, and the program for each kernel.

use vulkhe_glsl::catalogue::{Flavour, Kernel, Module};

use crate::vulkan::Program;
use crate::{DeviceInfo, Plan};

/// One trip through global memory. The fields are those of `exchange.glsl`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Pass {
    log_radix: u32,
    rounds: u32,
    log_slots: u32,
    log_work_group: u32,
    /// Of its outermost round.
    log_stride: u32,
    outermost: bool,
    log_subgroup: Option<u32>,
}

/// The values of `SOURCE` in `switch_source.glsl`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Triple,
    Product,
    Automorphism,
}

/// The values of `FACTORS` in `terms.glsl`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Factors {
    Scalars,
    Products,
    Diagonals,
}

/// The terms that `sum_few_terms.comp` takes.
pub(super) const FEW_TERMS: usize = 4;

/// A program, and how it covers a row.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Step {
    pub(crate) program: Program,
    pub(super) groups_in_row: u32,
    /// Its work on each entry, in units of three NTT stages.
    pub(super) weight: u32,
    #[cfg_attr(not(feature = "tools"), expect(dead_code, reason = "only the ledger reads it"))]
    pass: Option<Pass>,
}

#[cfg(feature = "tools")]
impl Step {
    pub(super) fn rounds(&self) -> u32 {
        self.pass.map_or(0, |pass| pass.rounds)
    }

    /// Those of the forward transform that its pass does.
    pub(super) fn stages(&self) -> std::ops::Range<u32> {
        self.pass.map_or(0..0, |pass| {
            let first = self.program.constants[1] - pass.log_stride - pass.log_radix;
            first..first + pass.rounds * pass.log_radix
        })
    }
}

#[derive(Debug)]
pub(crate) struct Schedule {
    /// In forward order. There are at least two, so a fused load and a fused store never meet.
    pub(super) passes: Vec<Pass>,
    log_degree: u32,
    flavour: Flavour,
    fused: bool,
    log_group: u32,
}

impl Schedule {
    pub(crate) fn new(plan: Plan, degree: usize, device: &DeviceInfo) -> Self {
        let log_degree = degree.ilog2();
        let log_group = plan.group.min(device.work_group_size).ilog2();
        let single = |log_radix: u32, log_stride: u32| {
            let log_slots = plan.columns.ilog2().min(log_stride);
            let (log_work_group, outermost) =
                (log_group.min(log_degree - log_radix - log_slots), log_stride + log_radix == log_degree);
            Pass {
                log_radix,
                rounds: 1,
                log_slots,
                log_work_group,
                log_stride,
                outermost,
                log_subgroup: None,
            }
        };

        let log_radix = plan.inner.ilog2().min(log_degree - 1);
        let subgroup = device.subgroup_size.filter(|_| plan.shuffles);
        let most_invocations = match subgroup {
            Some(size) if device.subgroup_size_varies => {
                device.work_group_size.min(size.saturating_mul(device.subgroups_in_group))
            }
            _ => device.work_group_size,
        };
        let log_block =
            (plan.block.min(device.shared_memory / 8).min(most_invocations * plan.slots * plan.inner))
                .checked_ilog2()
                .map_or(0, |log_block| log_block.min(log_degree - 1));
        let rounds = (log_block / log_radix).max(1);
        let mut inner = single(log_radix, 0);
        if rounds > 1 {
            let log_threads = (rounds - 1) * log_radix;
            let log_slots = plan.slots.ilog2().min(log_threads);
            let log_work_group = log_threads - log_slots;
            let log_subgroup = subgroup.map(u32::ilog2).filter(|&log_size| log_size <= log_work_group);
            inner =
                Pass { rounds, log_slots, log_work_group, log_stride: log_threads, log_subgroup, ..inner };
        }

        // The outer passes share the other stages evenly.
        let (mut passes, mut stages) = (Vec::new(), log_degree - rounds * log_radix);
        for left in (1..=stages.div_ceil(plan.outer.ilog2())).rev() {
            let taken = stages.div_ceil(left);
            stages -= taken;
            passes.push(single(taken, stages + rounds * log_radix));
        }
        passes.push(inner);
        Self { passes, log_degree, flavour: plan.arithmetic.flavour(), fused: plan.fused, log_group }
    }

    /// The radix of every round, in forward order, and the number of passes.
    pub(crate) fn rounds(&self) -> (impl Iterator<Item = u32>, usize) {
        (
            self.passes
                .iter()
                .flat_map(|pass| std::iter::repeat_n(1 << pass.log_radix, pass.rounds as usize)),
            self.passes.len(),
        )
    }

    pub(super) fn outermost(&self) -> &Pass {
        &self.passes[0]
    }

    pub(super) fn innermost(&self) -> &Pass {
        &self.passes[self.passes.len() - 1]
    }

    pub(super) fn middle(&self) -> &[Pass] {
        &self.passes[1..self.passes.len() - 1]
    }

    /// A transform kernel; `variant` is its own constant, number 8.
    fn transform(&self, kernel: Kernel, pass: &Pass, variant: u32) -> Step {
        let &Pass { log_radix, rounds, log_slots, log_work_group, log_stride, log_subgroup, .. } = pass;
        let constants = [
            1 << log_work_group,
            self.log_degree,
            log_radix,
            rounds,
            log_slots,
            log_work_group,
            log_stride,
            log_subgroup.unwrap_or(0),
            variant,
        ];
        Step {
            program: Program { module: Module::new(kernel, self.flavour, log_subgroup.is_some()), constants },
            groups_in_row: 1 << (self.log_degree - log_radix - log_slots - log_work_group),
            weight: (log_radix * rounds).div_ceil(3).max(1),
            pass: Some(*pass),
        }
    }

    fn entrywise_with(&self, kernel: Kernel, [a, b, c]: [u32; 3]) -> Step {
        let log_group = self.log_group.min(self.log_degree);
        let program = Program {
            module: Module::new(kernel, self.flavour, false),
            constants: [1 << log_group, self.log_degree, a, b, c, 0, 0, 0, 0],
        };
        Step { program, groups_in_row: 1 << (self.log_degree - log_group), weight: 1, pass: None }
    }

    /// A kernel with an invocation for each entry.
    pub(super) fn entrywise(&self, kernel: Kernel) -> Step {
        self.entrywise_with(kernel, [0; 3])
    }

    pub(super) fn multiply(&self, left_polys: usize, right_polys: usize, one_term: bool) -> Step {
        self.entrywise_with(Kernel::Multiply, [left_polys as u32, right_polys as u32, one_term.into()])
    }

    pub(super) fn sum(&self, factors: Factors, terms: usize) -> Step {
        let kernel = if terms <= FEW_TERMS { Kernel::SumFewTerms } else { Kernel::SumTerms };
        self.entrywise_with(kernel, [factors as u32, 0, 0])
    }

    pub(super) fn forward(&self, pass: &Pass) -> Step {
        self.transform(Kernel::NttForward, pass, 0)
    }

    pub(super) fn inverse(&self, pass: &Pass, centres: bool) -> Step {
        self.transform(Kernel::NttInverse, pass, (centres && pass.outermost).into())
    }

    /// The first pass of the inverse NTT of a key switch's last polynomial.
    pub(super) fn switch_inverse(&self, source: Source) -> Step {
        match source {
            Source::Triple => self.inverse(self.innermost(), false),
            fused => self.transform(Kernel::SwitchInverse, self.innermost(), fused as u32),
        }
    }

    pub(super) fn lift(&self, one_prime: bool) -> Step {
        self.transform(Kernel::LiftForward, self.outermost(), one_prime.into())
    }

    /// Whether the key product does the digits' last pass. Hoisted digits serve several products,
    /// so they get that pass beforehand.
    pub(super) fn fuses_key_product(&self, hoisted: bool) -> bool {
        self.fused && !hoisted
    }

    pub(super) fn key_product(&self, source: Source, hoisted: bool) -> Step {
        if self.fuses_key_product(hoisted) {
            return self.transform(Kernel::KeyProduct, self.innermost(), source as u32);
        }
        let log_work_group = self.log_group.min(self.log_degree);
        let no_pass = Pass {
            log_radix: 0,
            rounds: 1,
            log_slots: 0,
            log_work_group,
            log_stride: 0,
            log_subgroup: None,
            ..*self.innermost()
        };
        self.transform(Kernel::KeyProduct, &no_pass, source as u32)
    }

    pub(super) fn divide(&self) -> Step {
        self.transform(Kernel::DivideForward, self.innermost(), 0)
    }

    /// Every program that operations on plaintexts and pairs use, by name.
    #[cfg(feature = "tools")]
    pub(crate) fn named_programs(&self) -> Vec<(String, Program)> {
        let radix = |pass: &Pass| 1 << pass.log_radix;
        let mut steps = Vec::new();
        for pass in &self.passes {
            let place = match pass {
                Pass { outermost: true, .. } => "pass",
                Pass { rounds: 1, log_stride: 1.., .. } => "middle_pass",
                Pass { rounds: 1, .. } => "inner_pass",
                Pass { .. } => "block",
            };
            steps.push((format!("ntt_radix{}_{place}", radix(pass)), self.forward(pass)));
            steps.push((format!("intt_radix{}_{place}", radix(pass)), self.inverse(pass, false)));
        }
        let outer = radix(self.outermost());
        steps.push((format!("intt_radix{outer}_pass_centred"), self.inverse(self.outermost(), true)));
        steps.push((format!("lift_radix{outer}_pass"), self.lift(true)));
        steps.push((format!("convert_radix{outer}_pass"), self.lift(false)));
        let fixed = [
            ("intt_of_product", self.switch_inverse(Source::Product)),
            ("intt_of_automorphism", self.switch_inverse(Source::Automorphism)),
            ("key_product_relinearize", self.key_product(Source::Triple, false)),
            ("key_product_multiply", self.key_product(Source::Product, false)),
            ("key_product_rotate", self.key_product(Source::Automorphism, false)),
            ("key_product_hoisted", self.key_product(Source::Automorphism, true)),
            ("divide", self.divide()),
            ("mixed_radix", self.entrywise(Kernel::MixedRadix)),
            ("add_mod", self.entrywise(Kernel::Add)),
            ("linear", self.sum(Factors::Scalars, FEW_TERMS)),
            ("linear_long", self.sum(Factors::Scalars, usize::MAX)),
            ("dot", self.sum(Factors::Products, FEW_TERMS)),
            ("dot_long", self.sum(Factors::Products, usize::MAX)),
            ("diagonals", self.sum(Factors::Diagonals, FEW_TERMS)),
            ("diagonals_long", self.sum(Factors::Diagonals, usize::MAX)),
            ("automorphism", self.entrywise(Kernel::Automorphism)),
            ("mad_mod", self.multiply(1, 1, true)),
            ("multiply_plain", self.multiply(2, 1, true)),
            ("tensor_product", self.multiply(2, 2, true)),
            ("matmul_plain", self.multiply(2, 1, false)),
            ("matmul", self.multiply(2, 2, false)),
        ];
        steps.extend(fixed.map(|(name, step)| (name.to_owned(), step)));
        steps.into_iter().map(|(name, step)| (name, step.program)).collect()
    }
}
