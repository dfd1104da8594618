//! The steps of the ladder, by name.

use anyhow::{Result, ensure};
use vulkhe::{Arithmetic, Options, Plan};

use crate::setup::Setup;

pub const BASELINE: &str = "naive";
pub const BEST: &str = "best";

pub struct Variant {
    pub name: String,
    /// `None` on the CPU.
    pub plan: Option<Plan>,
    pub options: Options,
}

/// The variants that `wanted` names, in the ladder's order; `all` names every one.
///
/// A plain name has textbook arithmetic, and `+tuned` the device's own. A device with no 64-bit
/// integers has only its own. `best` is the plan that the library uses on the device.
pub fn chosen(setup: &Setup, wanted: &[String]) -> Result<Vec<Variant>> {
    let variant = |name: &str, plan| Variant {
        name: name.into(),
        plan: Some(plan),
        options: setup.options.clone().plan(plan),
    };
    let Some(device) = &setup.device else {
        return Ok(vec![Variant { name: BEST.into(), plan: None, options: setup.options.clone() }]);
    };
    let best = vulkhe_engine::tools::chosen_plan(&setup.options, device);
    let tuned = if best.arithmetic() == Arithmetic::Textbook {
        Plan::default_for(device).arithmetic()
    } else {
        best.arithmetic()
    };
    let mut all = Vec::new();
    for (suffix, arithmetic) in
        [("", if device.int64 { Arithmetic::Textbook } else { tuned }), ("+tuned", tuned)]
    {
        all.extend(
            Plan::ladder()
                .map(|(name, plan)| variant(&format!("{name}{suffix}"), plan.with_arithmetic(arithmetic))),
        );
    }
    all.push(variant(BEST, best));

    let names: Vec<_> = all.iter().map(|variant| variant.name.clone()).collect();
    for name in wanted {
        ensure!(
            name == "all" || names.contains(name),
            "there is no variant {name:?}; use all, or some of {}",
            names.join(",")
        );
    }
    all.retain(|variant| wanted.iter().any(|name| name == "all" || *name == variant.name));
    all.retain(|variant| {
        variant.plan.is_none_or(|plan| {
            plan.check(device).inspect_err(|error| eprintln!("Leaving out {}: {error}", variant.name)).is_ok()
        })
    });
    Ok(all)
}
