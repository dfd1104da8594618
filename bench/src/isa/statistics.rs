//! Drivers' statistics, which differ by vendor, under common names.

use std::collections::BTreeSet;

use serde_json::{Map, Value, json};
use vulkhe_engine::tools::CompilerReport;

/// Each is the sum of those statistics that a driver has, in lower case.
const SUMS: [(&str, &[&str]); 5] = [
    ("instructions", &["instruction count", "instructions"]),
    ("cycles", &["cycle count", "cycles", "inverse throughput", "static cycle count", "ic"]),
    ("registers", &["vgprs", "register count", "number of gprs", "gprs", "registers used"]),
    ("spills", &["spill count", "spilled sgprs", "spilled vgprs", "spills to memory", "spills", "stp count"]),
    ("scratch_bytes", &["scratch memory size", "scratch size", "scratch", "slm size"]),
];

/// What a driver says may be resident, and the most that the targets' hardware holds.
const RESIDENT: [(&str, f64); 4] =
    [("max warps/sm", 48.0), ("subgroups per simd", 32.0), ("threads", 1024.0), ("max waves per core", 16.0)];

pub fn assembly(report: &CompilerReport) -> Option<&str> {
    let is_assembly = |name: &str| name.to_lowercase().contains("assembly");
    report.listings.iter().rev().find(|(name, _)| is_assembly(name)).map(|(_, text)| text.as_str())
}

/// Intel's driver reports no register count, so this counts the `g12`-style names in its assembly.
fn registers_named(assembly: &str) -> usize {
    let words = assembly.split(|c: char| !c.is_ascii_alphanumeric());
    words.filter_map(|word| word.strip_prefix('g')?.parse::<u32>().ok()).collect::<BTreeSet<_>>().len()
}

/// The common fields. With `shows_others`, the driver's other statistics follow under its own names.
pub fn fields(report: &CompilerReport, shows_others: bool) -> Map<String, Value> {
    let mut rest: Vec<_> = report.statistics.iter().collect();
    let mut take = |names: &[&str]| {
        let taken = rest.extract_if(.., |(name, _)| names.contains(&&*name.to_lowercase()));
        taken.map(|(_, value)| *value).reduce(|a, b| a + b)
    };
    let mut fields = Map::from_iter([("simd".to_owned(), json!(report.subgroup_size))]);
    fields.extend(SUMS.map(|(field, names)| (field.to_owned(), json!(take(names).map(|sum| sum as u64)))));
    if fields["registers"].is_null() {
        fields["registers"] = json!(assembly(report).map(registers_named));
    }
    let occupancy = RESIDENT.iter().find_map(|&(name, most)| Some((take(&[name])? / most).min(1.0)));
    fields.insert("occupancy".into(), json!(occupancy));
    let number = |value: f64| if value.fract() == 0.0 { json!(value as i64) } else { json!(value) };
    fields.extend(
        rest.into_iter().filter(|_| shows_others).map(|(name, value)| (name.clone(), number(*value))),
    );
    fields
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_statistics_are_renamed_and_others_kept() {
        let statistics =
            [("Max warps/SM", 16.0), ("Spilled SGPRs", 1.0), ("Spilled VGPRs", 2.0), ("Novel", 0.5)];
        let statistics = statistics.map(|(name, value)| (name.to_owned(), value)).into();
        let found = fields(&CompilerReport { statistics, ..CompilerReport::default() }, true);
        assert_eq!(
            [&found["occupancy"], &found["spills"], &found["Novel"]],
            [&json!(1.0 / 3.0), &json!(3), &json!(0.5)]
        );
        assert!(found["instructions"].is_null() && !found.contains_key("Max warps/SM"));
    }
}
