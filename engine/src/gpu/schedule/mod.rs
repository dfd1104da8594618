//! A plan made concrete for one degree and device: the passes, and the program for each kernel.

#[cfg(feature = "tools")]
pub(crate) mod inventory;

use vulkhe_glsl::catalogue::{Kernel, Module};

use crate::vulkan::Program;
use crate::{Arithmetic, DeviceInfo, Plan};

/// One trip through global memory. The fields are those of `exchange.glsl`.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Pass {
    log_radix: u32,
    rounds: u32,
    stages: u32,
    log_slots: u32,
    log_work_group: u32,
    /// Of its outermost round.
    log_stride: u32,
    outermost: bool,
    log_subgroup: Option<u32>,
}

impl Pass {
    /// At most, for the `block` of `exchange.glsl` with any padding.
    fn shared_bytes(&self) -> u32 {
        let words =
            if self.rounds == 1 { 1 } else { 1 << (self.log_radix + self.log_slots + self.log_work_group) };
        8 * (words + if words <= 1024 { words / 16 } else { 0 })
    }
}

/// The values of `SOURCE` in `switch_source.glsl`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Triple,
    Product,
    Automorphism,
    Square,
}

/// The values of `FACTORS` in `terms.glsl`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Factors {
    Scalars,
    Products,
    Diagonals,
    ShortProducts,
}

/// The values of `DIGITS` in `lift_forward.comp`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Digits {
    OnePrime,
    ManyPrimes,
}

/// How a key product gets its digits, and what it makes of its sums.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Product {
    Plain,
    /// Its digits serve several products, so they get their last pass beforehand.
    Hoisted,
    Dividing,
}

/// The limbs that `convert.comp` is compiled for.
pub(super) const LIMB_COUNTS: [usize; 6] = [4, 8, 12, 15, 22, 30];
/// The words of shared memory that `baby_steps.comp` is compiled for, if it has any.
pub(super) const SHARED_WORDS: [usize; 2] = [2048, 4096];
/// The terms that `sum_few_terms.comp` and `sum_terms.comp` take.
pub(super) const FEW_TERMS: usize = 4;
pub(super) const MANY_TERMS: usize = 16;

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

#[derive(Debug)]
pub(crate) struct Schedule {
    /// In forward order. There are at least two, so a fused load and a fused store never meet.
    pub(super) passes: Vec<Pass>,
    log_degree: u32,
    plan: Plan,
    log_group: u32,
    /// Of `baby_steps.comp`, when its work group shares loads.
    log_patch: u32,
    shared_words: usize,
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
                stages: log_radix,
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
            inner = Pass {
                rounds,
                stages: rounds * log_radix,
                log_slots,
                log_work_group,
                log_stride: log_threads,
                log_subgroup,
                ..inner
            };
        }

        // The outer passes share the other stages evenly.
        let (mut passes, mut stages) = (Vec::new(), log_degree - rounds * log_radix);
        let joined_rounds = stages.div_ceil(plan.outer.ilog2());
        let joined_radix = stages.div_ceil(joined_rounds);
        let log_tile = (log_group + joined_radix).min((device.shared_memory / 8).ilog2());
        // Its block must hold whole rounds, in runs of at least four entries.
        if plan.joined
            && joined_rounds > 1
            && (joined_rounds * joined_radix).max(stages + 2) <= log_tile.min(log_degree)
        {
            let log_work_group = log_tile.min(log_degree) - joined_radix;
            passes.push(Pass {
                rounds: joined_rounds,
                stages,
                log_slots: 0,
                log_work_group,
                ..single(joined_radix, log_degree - joined_radix)
            });
            stages = 0;
        }
        for left in (1..=stages.div_ceil(plan.outer.ilog2())).rev() {
            let taken = stages.div_ceil(left);
            stages -= taken;
            passes.push(single(taken, stages + rounds * log_radix));
        }
        passes.push(inner);
        let log_patch = (log_group + 1).min(device.work_group_size.ilog2()).min(log_degree);
        Self {
            passes,
            log_degree,
            plan,
            log_group,
            log_patch,
            shared_words: device.shared_memory as usize / 8,
        }
    }

    /// The radix of every round, in forward order, and the number of passes.
    pub(crate) fn rounds(&self) -> (impl Iterator<Item = u32>, usize) {
        (
            self.passes.iter().flat_map(|pass| {
                (0..pass.rounds).map(|round| 1 << pass.log_radix.min(pass.stages - round * pass.log_radix))
            }),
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
        let &Pass { log_radix, rounds, stages, log_slots, log_work_group, log_stride, log_subgroup, .. } =
            pass;
        let is_forward = !matches!(kernel, Kernel::NttInverse | Kernel::SwitchInverse);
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
            stages,
            self.plan.unrolled.into(),
            (is_forward && self.plan.has_narrow_code()).into(),
            0,
            (kernel == Kernel::KeyProduct).into(),
        ];
        Step {
            program: Program {
                module: Module::new(kernel, self.plan.arithmetic.flavour(), log_subgroup.is_some()),
                constants,
                shared_bytes: pass.shared_bytes(),
            },
            groups_in_row: 1 << (self.log_degree - log_radix - log_slots - log_work_group),
            weight: stages.div_ceil(3).max(1),
            pass: Some(*pass),
        }
    }

    /// An invocation takes `2^log_entries` entries.
    fn entrywise_with(&self, kernel: Kernel, log_entries: u32, own: &[u32]) -> Step {
        let (log_group, mut constants) = (self.log_group.min(self.log_degree - log_entries), [0; 14]);
        constants[..2].copy_from_slice(&[1 << log_group, self.log_degree]);
        constants[2..][..own.len()].copy_from_slice(own);
        let program = Program {
            module: Module::new(kernel, self.plan.arithmetic.flavour(), false),
            constants,
            shared_bytes: 0,
        };
        Step {
            program,
            groups_in_row: 1 << (self.log_degree - log_group - log_entries),
            weight: 1,
            pass: None,
        }
    }

    /// The outermost pass, with as few entries to an invocation as leave registers for their limbs.
    fn converting_pass(&self, limbs: usize) -> Pass {
        let stages = self.outermost().stages;
        // Intel's compiler, which gets pairs, spills four entries of 15 limbs.
        let most = if self.plan.arithmetic == Arithmetic::Pairs { 12 } else { 15 };
        let log_radix = (1 + u32::from(limbs <= most && self.plan.unrolled)).min(stages);
        // Small work groups spread one ciphertext over a whole device.
        let log_work_group = (stages + 3 - log_radix)
            .max(7)
            .min(self.log_group)
            .max(stages.next_multiple_of(log_radix) - log_radix);
        Pass {
            log_radix,
            rounds: stages.div_ceil(log_radix),
            log_slots: 0,
            log_work_group: log_work_group.min(self.log_degree - log_radix),
            log_stride: self.log_degree - log_radix,
            ..*self.outermost()
        }
    }

    /// With the stages and the radix's log of its passes.
    pub(super) fn convert(&self, limbs: usize) -> (Step, u32, u32) {
        let pass = self.converting_pass(limbs);
        (self.transform(Kernel::Convert, &pass, limbs as u32), pass.stages, pass.log_radix)
    }

    pub(super) fn expand(&self) -> Step {
        self.transform(Kernel::ExpandForward, self.outermost(), 0)
    }

    /// The work group of `baby_steps.comp`, and the words of shared memory that it may have.
    pub(super) fn patch_limits(&self) -> (usize, usize) {
        (1 << self.log_patch, if self.plan.block == 0 { 0 } else { self.shared_words })
    }

    pub(super) fn baby_steps(&self, shared_words: usize) -> Step {
        let mut step = self.entrywise_with(Kernel::BabySteps, 0, &[shared_words as u32]);
        (step.program.constants[13], step.program.shared_bytes) = (1, 8 * shared_words.max(1) as u32);
        if shared_words > 0 {
            (step.program.constants[0], step.groups_in_row) =
                (1 << self.log_patch, 1 << (self.log_degree - self.log_patch));
        }
        step
    }

    /// A kernel with an invocation for each entry.
    pub(super) fn entrywise(&self, kernel: Kernel) -> Step {
        self.entrywise_with(kernel, 0, &[])
    }

    pub(super) fn multiply(&self, left_polys: usize, right_polys: usize, one_term: bool) -> Step {
        self.entrywise_with(Kernel::Multiply, 0, &[left_polys as u32, right_polys as u32, one_term.into()])
    }

    /// An invocation takes `lane_polys` polynomials.
    pub(super) fn sum(&self, factors: Factors, terms: usize, lane_polys: usize) -> Step {
        let kernel = if terms <= FEW_TERMS { Kernel::SumFewTerms } else { Kernel::SumTerms };
        self.entrywise_with(kernel, 1, &[factors as u32, lane_polys as u32])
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

    pub(super) fn lift(&self, digits: Digits) -> Step {
        self.transform(Kernel::LiftForward, self.outermost(), digits as u32)
    }

    /// Whether the key product does the digits' last pass.
    pub(super) fn fuses(&self, product: Product) -> bool {
        self.plan.fused && product != Product::Hoisted
    }

    /// Whether the key product divides too, when the divisor has this many rows in all items. They then need a
    /// dispatch of their own, which must fill the device.
    pub(super) fn divides(&self, rows: usize) -> bool {
        let groups = rows * self.divide().groups_in_row as usize;
        self.plan.fused && (1..=groups).contains(&(self.plan.divides as usize))
    }

    pub(super) fn key_product(&self, source: Source, product: Product) -> Step {
        if self.fuses(product) {
            let mut step = self.transform(Kernel::KeyProduct, self.innermost(), source as u32);
            step.program.constants[12] = (product == Product::Dividing).into();
            return step;
        }
        let log_work_group = self.log_group.min(self.log_degree);
        let no_pass = Pass {
            log_radix: 0,
            rounds: 1,
            stages: 0,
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
}
