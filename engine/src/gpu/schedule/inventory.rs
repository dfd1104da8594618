//! A schedule's kernels by name, and what they are made of, for the tools that count and compile them.

use vulkhe_glsl::catalogue::Kernel;

use super::{Digits, FEW_TERMS, Factors, LIMB_COUNTS, Pass, Product, SHARED_WORDS, Schedule, Source, Step};
use crate::vulkan::Program;

/// The largest primes that `butterfly.glsl` calls narrow.
pub(crate) const NARROW_BITS: u32 = 56;

impl Step {
    /// The trips of its loop over rounds, if it has one.
    pub(in crate::gpu) fn rolled_rounds(&self) -> Option<u32> {
        let pass =
            self.pass.filter(|pass| pass.rounds > 1 && !pass.outermost && self.program.constants[10] == 0);
        pass.map(|pass| pass.rounds)
    }

    /// With only the code that a prime of this size runs.
    pub(in crate::gpu) fn for_bits(&self, bits: u32) -> Program {
        let mut program = self.program;
        program.constants[11] *= if bits <= NARROW_BITS { 2 } else { 0 };
        program.constants[13] *= if bits <= 48 { 0 } else { 2 };
        program
    }

    /// Those of the forward transform that its pass does.
    pub(in crate::gpu) fn stages(&self) -> std::ops::Range<u32> {
        self.pass.map_or(0..0, |pass| {
            let first = self.program.constants[1] - pass.log_stride - pass.log_radix;
            first..first + pass.stages
        })
    }
}

impl Schedule {
    /// The named programs, all conversions, and sums and products of small items, each also as [`Step::for_bits`] gives it.
    pub(crate) fn all_programs(&self) -> impl Iterator<Item = Program> {
        let products = (1..=3).flat_map(move |left| {
            (1..=left).flat_map(move |right| [true, false].map(|one| self.multiply(left, right, one)))
        });
        let factors = [Factors::Scalars, Factors::Diagonals, Factors::ShortProducts];
        let sums = factors.into_iter().flat_map(move |factors| {
            (1..=3)
                .flat_map(move |polys| [FEW_TERMS, usize::MAX].map(|terms| self.sum(factors, terms, polys)))
        });
        let steps = self
            .named_steps()
            .into_iter()
            .map(|(_, step)| step)
            .chain(products)
            .chain(LIMB_COUNTS.map(|limbs| self.convert(limbs).0))
            .chain(sums);
        steps.flat_map(|step| {
            [step.program, step.for_bits(0), step.for_bits(NARROW_BITS), step.for_bits(u32::MAX)]
        })
    }

    pub(crate) fn named_programs(&self) -> Vec<(String, Program)> {
        self.named_steps().into_iter().map(|(name, step)| (name, step.program)).collect()
    }

    /// Every program that operations on plaintexts and pairs use, by name.
    fn named_steps(&self) -> Vec<(String, Step)> {
        let radix = |pass: &Pass| 1 << pass.log_radix;
        let mut steps = Vec::new();
        for pass in &self.passes {
            let place = match pass {
                Pass { outermost: true, rounds: 1, .. } => "pass",
                Pass { outermost: true, .. } => "joined_pass",
                Pass { rounds: 1, log_stride: 1.., .. } => "middle_pass",
                Pass { rounds: 1, .. } => "inner_pass",
                Pass { .. } => "block",
            };
            steps.push((format!("ntt_radix{}_{place}", radix(pass)), self.forward(pass)));
            steps.push((format!("intt_radix{}_{place}", radix(pass)), self.inverse(pass, false)));
        }
        let outer = radix(self.outermost());
        steps.push((format!("intt_radix{outer}_pass_centred"), self.inverse(self.outermost(), true)));
        for (name, digits) in [("lift", Digits::OnePrime), ("mixed_lift", Digits::ManyPrimes)] {
            steps.push((format!("{name}_radix{outer}_pass"), self.lift(digits)));
        }
        // Small rings add nothing new.
        let limbs = &LIMB_COUNTS[..if self.log_degree < 13 { 1 } else { LIMB_COUNTS.len() }];
        steps.extend(limbs.iter().map(|&limbs| (format!("convert_{limbs}_limbs"), self.convert(limbs).0)));
        for (name, source) in [
            ("relinearize", Source::Triple),
            ("multiply", Source::Product),
            ("rotate", Source::Automorphism),
            ("square", Source::Square),
        ] {
            steps.push((format!("key_product_{name}"), self.key_product(source, Product::Plain)));
            let dividing = self.key_product(source, Product::Dividing);
            steps.extend(self.divides(1 << 16).then(|| (format!("key_product_{name}_dividing"), dividing)));
        }
        let fixed = [
            ("intt_of_product", self.switch_inverse(Source::Product)),
            ("intt_of_square", self.switch_inverse(Source::Square)),
            ("intt_of_automorphism", self.switch_inverse(Source::Automorphism)),
            ("key_product_hoisted", self.key_product(Source::Automorphism, Product::Hoisted)),
            ("divide", self.divide()),
            ("mixed_radix", self.entrywise(Kernel::MixedRadix)),
            ("add_mod", self.entrywise(Kernel::Add)),
            ("linear", self.sum(Factors::Scalars, FEW_TERMS, 2)),
            ("linear_long", self.sum(Factors::Scalars, usize::MAX, 3)),
            ("linear_plain", self.sum(Factors::Scalars, FEW_TERMS, 1)),
            ("linear_plain_long", self.sum(Factors::Scalars, usize::MAX, 1)),
            ("dot", self.sum(Factors::ShortProducts, FEW_TERMS, 2)),
            ("dot_long", self.sum(Factors::ShortProducts, usize::MAX, 3)),
            ("dot_of_large_items", self.sum(Factors::Products, usize::MAX, 1)),
            ("diagonals", self.sum(Factors::Diagonals, FEW_TERMS, 2)),
            ("diagonals_long", self.sum(Factors::Diagonals, usize::MAX, 2)),
            ("expand", self.expand()),
            ("baby_steps", self.baby_steps(0)),
            ("automorphism", self.entrywise(Kernel::Automorphism)),
            ("mad_mod", self.multiply(1, 1, true)),
            ("multiply_plain", self.multiply(2, 1, true)),
            ("tensor_product", self.multiply(2, 2, true)),
            ("matmul_plain", self.multiply(2, 1, false)),
            ("matmul", self.multiply(2, 2, false)),
        ];
        steps.extend(fixed.map(|(name, step)| (name.to_owned(), step)));
        for words in SHARED_WORDS.into_iter().filter(|&words| words <= self.patch_limits().1) {
            steps.push((format!("baby_steps_sharing_{words}"), self.baby_steps(words)));
        }
        steps
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{DeviceInfo, DeviceKind, Plan};

    #[test]
    fn every_plan_shrinks_to_the_least_device_at_every_degree() {
        let device = DeviceInfo::described(DeviceKind::Discrete, 0);
        let large = ["outer=32,inner=32,block=8192,slots=4,group=1024,joined=1", "outer=2,joined=1,group=64"];
        let plans = Plan::ladder().map(|(_, plan)| plan).chain([Plan::usual(), Plan::frugal()]);
        for plan in plans.chain(large.map(|text| text.parse().unwrap())) {
            for program in (4..=17)
                .flat_map(|log| Schedule::new(plan, 1 << log, &device).all_programs().collect::<Vec<_>>())
            {
                assert!(
                    program.work_group_size() <= device.work_group_size
                        && program.shared_bytes <= device.shared_memory,
                    "{plan}: {program:?}"
                );
            }
        }
    }
}
