//! What the interface of a program that takes a table tells its clients, in words.

use crate::base::text::Short;
use crate::ir::forest::Forests;
use crate::ir::table::Reading;
use crate::runtime::description::{Description, Finish};

/// A longer list is cut short, and counted.
const MOST_LISTED: usize = 12;

fn listed(all: impl Iterator<Item = String>) -> String {
    let mut all: Vec<String> = all.collect();
    let rest = all.split_off(all.len().min(MOST_LISTED)).len();
    all.extend((rest > 0).then(|| format!("and {rest} more")));
    all.join(", ")
}

pub(crate) fn disclosures(description: &Description, forests: &Forests) -> Vec<String> {
    let Some(input) = description.table() else { return Vec::new() };
    let name = |column: usize| {
        input.columns.get(column).map_or(format!("column {column}"), |own| format!("{own:?}"))
    };
    let (mut lines, columns) = (Vec::new(), || 0..input.rules.len());
    let mut say =
        |what: &str, list: String| lines.extend((!list.is_empty()).then(|| format!("{what}: {list}")));
    let readings = || description.views.iter().flat_map(|view| &view.readings);

    say("the columns", listed(columns().map(name)));
    say(
        "those that may be missing",
        listed(columns().filter(|&own| input.rules[own].allows_missing).map(name)),
    );
    for (column, rule) in input.rules.iter().enumerate() {
        let sought = readings().filter_map(|(reading, _)| match *reading {
            Reading::Is(own, value) if own == column => Some(value),
            _ => None,
        });
        let mut numbers: Vec<f64> = sought.chain(rule.only.iter().copied()).collect();
        numbers.sort_by(f64::total_cmp);
        numbers.dedup();
        let list = match rule.categories.is_empty() {
            true => listed(numbers.iter().map(f64::to_string)),
            false => listed(rule.categories.iter().map(|own| format!("{own:?}"))),
        };
        say(&format!("the categories of {}", name(column)), list);
    }
    let bounded =
        columns().filter(|&own| input.ranges[own].low.is_finite() || input.ranges[own].high.is_finite());
    say("the ranges of", listed(bounded.map(|own| format!("{} ({})", name(own), input.ranges[own]))));
    let fillers = readings().filter_map(|(reading, _)| match *reading {
        Reading::Number { column, if_missing } if input.rules[column].allows_missing => {
            Some(format!("{} ({})", name(column), Short(if_missing)))
        }
        _ => None,
    });
    say("what stands for a missing number in", listed(fillers));
    let tested = columns().filter(|own| forests.all.iter().any(|forest| forest.columns.contains(own)));
    say("that trees, of about the size and depth that the layout shows, may test", listed(tested.map(name)));
    let linked = description
        .outputs
        .iter()
        .enumerate()
        .filter(|(_, output)| matches!(output.finish, Finish::Link(..)));
    say(
        "the trees' scores, to which the client applies the last function, behind output",
        listed(linked.map(|own| own.0.to_string())),
    );
    lines
}
