//! Counts the instructions that an invocation executes, from a compiler's listing and its loops' trips.

use std::collections::{HashMap, HashSet};

use anyhow::{Context, Result, ensure};
use petgraph::algo::dominators::simple_fast;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::{Dfs, DfsPostOrder, NodeFiltered, Reversed, Walker};
use vulkhe_engine::tools::Loop;

use super::Target;

/// A label, an instruction or both.
#[derive(Default)]
struct Line {
    label: Option<String>,
    /// The instructions that it issues.
    count: u32,
    jump: Option<String>,
    /// Whether the next line never follows it.
    leaves: bool,
}

fn plain_label(text: &str) -> Option<Line> {
    let name = text.trim().strip_suffix(':').filter(|name| name.chars().all(char::is_alphanumeric))?;
    Some(Line { label: Some(name.into()), ..Line::default() })
}

fn instruction(jump: Option<&str>, leaves: bool) -> Option<Line> {
    Some(Line { label: None, count: 1, jump: jump.map(String::from), leaves })
}

fn amd(text: &str) -> Option<Line> {
    let mut words = text.strip_prefix('\t')?.split_whitespace();
    let name = words.next()?;
    instruction(words.next().filter(|_| name.contains("branch")), matches!(name, "s_branch" | "s_endpgm"))
}

fn intel(text: &str) -> Option<Line> {
    let words: Vec<_> = text.split([' ', '(', ')']).filter(|word| !word.is_empty()).collect();
    // A `break` only masks lanes out; the loop ends at its `while`.
    let jumps = words.iter().take(2).any(|word| matches!(*word, "if" | "while"));
    let target = words.iter().find(|word| word.starts_with("LABEL")).filter(|_| jumps);
    instruction(target.copied(), false).filter(|_| text.starts_with(|c: char| !c.is_whitespace()))
}

fn nvidia(text: &str) -> Option<Line> {
    let words: Vec<_> = text.split("//").next()?.split_whitespace().collect();
    match words[..] {
        [block, _, label, ..] if block.starts_with("block") => {
            Some(Line { label: Some(label.into()), ..Line::default() })
        }
        [.., "bra", condition, target] => instruction(Some(target), words.len() == 3 && condition == "pT"),
        _ => instruction(None, words == ["exit"]).filter(|_| text.contains("//")),
    }
}

fn adreno(text: &str) -> Option<Line> {
    let repeats =
        ["(rpt", "(nop"].iter().filter_map(|prefix| text.split_once(prefix)?.1.get(..1)?.parse::<u32>().ok());
    let (name, target) =
        (text.split_whitespace().next()?, text.split_once("#l").map(|(_, number)| format!("l{number}")));
    let line = instruction(target.as_deref(), name.ends_with("jump") || name.ends_with("end"))?;
    (!text.starts_with(';')).then(|| Line { count: 1 + repeats.sum::<u32>(), ..line })
}

fn apple(text: &str) -> Option<Line> {
    let (address, rest) = text.split_once(": ")?;
    let (address, words) =
        (i64::from_str_radix(address.trim(), 16).ok()?, rest.split_whitespace().collect::<Vec<_>>());
    let offset = words.get(1)?.starts_with("jmp").then(|| words.get(2)?.parse::<i64>().ok()).flatten();
    let line =
        instruction(offset.map(|offset| (address + offset).to_string()).as_deref(), words[1] == "stop")?;
    Some(Line { label: Some(address.to_string()), ..line })
}

fn lines(target: Target, text: &str) -> Vec<Line> {
    let labelled = |parse: fn(&str) -> Option<Line>, text: &str| {
        text.lines().filter_map(|line| plain_label(line).or_else(|| parse(line))).collect()
    };
    match target {
        Target::Tgl | Target::Dg2 => labelled(intel, text),
        Target::Navi21 | Target::Navi31 | Target::Gfx1201 => labelled(amd, text),
        Target::Ga102 => labelled(nvidia, text),
        // These two have a preamble, which runs once for a whole dispatch.
        Target::A740 => labelled(adreno, text.split_once("shpe\n").map_or(text, |(_, rest)| rest)),
        Target::M1 => {
            let mut lines: Vec<_> = text.lines().filter_map(apple).collect();
            lines.truncate(lines.iter().position(|line| line.leaves).map_or(0, |stop| stop + 1));
            lines
        }
    }
}

/// Instructions that lie in the same loops, and are all conditional or all not.
#[derive(PartialEq, Eq, Hash)]
struct Region {
    loops: Vec<usize>,
    is_conditional: bool,
}

pub struct Listing {
    loops: usize,
    counts: HashMap<Region, u32>,
}

impl Listing {
    pub fn new(target: Target, text: &str) -> Result<Self> {
        let (lines, mut graph) = (lines(target, text), DiGraph::<u32, ()>::new());
        let nodes: Vec<_> = lines.iter().map(|line| graph.add_node(line.count)).collect();
        let places: HashMap<_, _> =
            lines.iter().zip(&nodes).filter_map(|(line, &node)| Some((line.label.as_ref()?, node))).collect();
        for (at, line) in lines.iter().enumerate() {
            let jump = line
                .jump
                .as_ref()
                .map(|label| places.get(label).with_context(|| format!("no label {label}")));
            let successors = jump.transpose()?.into_iter().chain(nodes.get(at + 1).filter(|_| !line.leaves));
            graph.extend_with_edges(successors.map(|&next| (nodes[at], next)));
        }
        let entry = *nodes.first().context("the driver gave no assembly")?;
        let tree = simple_fast(&graph, entry);
        let dominators = |node| tree.dominators(node).into_iter().flatten().collect::<HashSet<NodeIndex>>();
        let mut order: Vec<_> = DfsPostOrder::new(&graph, entry).iter(&graph).collect();
        order.reverse();

        // For each loop, its lines and those that every trip runs.
        let mut loops: Vec<(HashSet<NodeIndex>, HashSet<NodeIndex>)> = Vec::new();
        let sources = |node| graph.neighbors_directed(node, petgraph::Incoming);
        for &header in order.iter().filter(|&&node| sources(node).count() > 1) {
            let latches: Vec<_> =
                sources(header).filter(|&source| dominators(source).contains(&header)).collect();
            let Some(&last) = latches.iter().max() else { continue };
            let inside = NodeFiltered::from_fn(&graph, |node| node != header);
            let body =
                latches.iter().flat_map(|&latch| Dfs::new(Reversed(&inside), latch).iter(Reversed(&inside)));
            loops.push((body.chain([header]).collect(), dominators(last)));
        }
        let exits = order.iter().filter(|&&node| graph.neighbors(node).next().is_none());
        let always = exits.map(|&exit| dominators(exit)).max_by_key(HashSet::len).unwrap_or_default();

        let mut counts = HashMap::new();
        for node in order {
            let within: Vec<_> = (0..loops.len()).filter(|&number| loops[number].0.contains(&node)).collect();
            let is_conditional =
                !within.last().map_or(&always, |&innermost| &loops[innermost].1).contains(&node);
            *counts.entry(Region { loops: within, is_conditional }).or_default() += graph[node];
        }
        Ok(Self { loops: loops.len(), counts })
    }

    /// Each counted once.
    pub fn instructions(&self) -> u32 {
        self.counts.values().sum()
    }

    /// By an invocation that makes these trips, and runs this share of the conditional code.
    pub fn executed(&self, loops: &[Loop], taken: f64) -> Result<f64> {
        let kept: Vec<_> = loops.iter().filter(|own| !own.is_fixed || loops.len() == self.loops).collect();
        ensure!(kept.len() == self.loops, "its listing has {} loops, for {loops:?}", self.loops);
        let times = |region: &Region| {
            region.loops.iter().map(|&number| kept[number].trips).product::<f64>()
                * if region.is_conditional { taken } else { 1.0 }
        };
        Ok(self.counts.iter().map(|(region, &count)| times(region) * f64::from(count)).sum())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loops_are_counted_by_their_trips_wherever_their_blocks_lie() {
        // The inner loop's body comes after the outer one's jump back.
        let text = "\tv_a\nBB1:\n\ts_cbranch_scc0 BB4\nBB2:\n\ts_cbranch_scc0 BB3\n\tv_b\n\ts_branch BB1\nBB3:\n\tv_c\n\tv_d\n\
                    \ts_branch BB2\nBB4:\n\ts_cbranch_scc0 BB5\n\tv_e\n\tv_f\nBB5:\n\ts_endpgm\n";
        let listing = Listing::new(Target::Navi31, text).unwrap();
        let [outer, inner, unrolled] =
            [(3.0, false), (10.0, false), (7.0, true)].map(|(trips, is_fixed)| Loop { trips, is_fixed });
        assert_eq!(listing.instructions(), 12);
        assert_eq!(
            listing.executed(&[outer, inner, unrolled], 0.5).unwrap(),
            3.0 + 3.0 * (3.0 + 10.0 * 4.0) + 1.0
        );
        assert!(listing.executed(&[outer], 1.0).is_err());
    }
}
