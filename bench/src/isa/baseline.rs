//! Recorded instruction counts, and the check against them.
//!
//! A baseline has a line of target, name and instructions for each kernel, and one of target and driver.

use std::collections::{BTreeSet, HashMap};

use serde_json::Value;

/// With the recorded driver, and with another version, which compiles differently.
const ALLOWED_RISE: [f64; 2] = [1.03, 1.25];

fn text<'a>(row: &'a Value, field: &str) -> &'a str {
    row[field].as_str().unwrap_or_default()
}

fn driver_line(row: &Value) -> String {
    format!("{} is compiled by {}", text(row, "target"), text(row, "driver"))
}

pub fn record(rows: &[Value]) -> String {
    let counts = rows
        .iter()
        .map(|row| format!("{} {} {}", text(row, "target"), text(row, "name"), row["instructions"]));
    rows.iter()
        .map(driver_line)
        .collect::<BTreeSet<_>>()
        .into_iter()
        .chain(counts)
        .map(|line| line + "\n")
        .collect()
}

/// The targets' drivers that are not the recorded ones.
pub fn new_drivers(rows: &[Value], baseline: &str) -> BTreeSet<String> {
    let recorded: BTreeSet<_> = baseline.lines().collect();
    rows.iter().map(driver_line).filter(|line| !recorded.contains(&**line)).collect()
}

pub fn regressions(rows: &[Value], baseline: &str) -> Vec<String> {
    let counts: HashMap<_, _> = baseline.lines().filter_map(|line| line.rsplit_once(' ')).collect();
    let (mut found, new_drivers) = (Vec::new(), new_drivers(rows, baseline));
    for row in rows {
        let kernel = format!("{} {}", text(row, "target"), text(row, "name"));
        if row["spills"] != 0 || row["scratch_bytes"].as_u64() > Some(0) {
            found.push(format!(
                "{kernel} has {} spills and {} bytes of scratch",
                row["spills"], row["scratch_bytes"]
            ));
        }
        let rise = ALLOWED_RISE[usize::from(new_drivers.contains(&driver_line(row)))];
        match (row["instructions"].as_f64(), counts.get(&*kernel).and_then(|count| count.parse::<f64>().ok()))
        {
            (Some(now), Some(before)) if now <= before * rise => {}
            (Some(now), Some(before)) => {
                found.push(format!("{kernel} rose from {before} to {now} instructions"))
            }
            _ => found.push(format!("{kernel} has no count to compare")),
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn spills_rises_and_unknown_kernels_fail_the_check() {
        let row = |name, instructions, spills, driver| json!({"target": "tgl", "name": name, "instructions": instructions, "spills": spills, "driver": driver});
        let baseline = &record(&[row("ntt", 100, 0, "Mesa 22")]);
        assert!(
            regressions(&[row("ntt", 103, 0, "Mesa 22"), row("ntt", 125, 0, "Mesa 23")], baseline).is_empty()
        );
        for (bad, text) in [
            (row("ntt", 104, 0, "Mesa 22"), "rose from 100 to 104"),
            (row("ntt", 126, 0, "Mesa 23"), "rose from 100 to 126"),
            (row("ntt", 90, 1, "Mesa 23"), "1 spills"),
            (row("new", 1, 0, "Mesa 22"), "no count"),
        ] {
            assert!(regressions(&[bad], baseline)[0].contains(text));
        }
    }
}
