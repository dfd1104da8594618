//! Folds linear nodes into one another, so that constant factors and moves cost nothing of their own.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Affine, Assembler, Graph, Node, Op, Unary};
use crate::sparse::{MOST_ENTRIES, Sparse};

/// The most products spent on one fusion.
const MOST_WORK: usize = 1 << 28;

/// `outer` with some of its nodes replaced by what they are, unless a matrix would have over `limit` entries.
fn substituted<F>(nodes: &[Node<F>], outer: &Affine, opened: &[usize], limit: usize) -> Option<Affine> {
    let (mut parts, mut constant) = (BTreeMap::<usize, Vec<_>>::new(), outer.constant.to_vec());
    for (node, matrix) in &outer.terms {
        match &nodes[*node].op {
            Op::Affine(inner) if opened.contains(node) => {
                matrix.add_product(&inner.constant, &mut constant);
                for (source, own) in &inner.terms {
                    (matrix.work_after(own) <= MOST_WORK).then_some(())?;
                    parts.entry(*source).or_default().push((&**matrix, Some(&**own)));
                }
            }
            _ => parts.entry(*node).or_default().push((&**matrix, None)),
        }
    }
    let mut terms = Vec::new();
    for (source, parts) in parts {
        let matrix = match (&parts[..], outer.terms.iter().find(|(node, _)| *node == source)) {
            ([(_, None)], Some((_, unchanged))) => Arc::clone(unchanged),
            _ => Arc::new(Sparse::sum_of_products(&parts, nodes[source].count(), limit)?),
        };
        terms.extend((!matrix.is_zero()).then_some((source, matrix)));
    }
    Some(Affine { terms, constant: constant.into() })
}

/// `outer` with every linear operand folded in that is thin, or that it alone reads and does not grow by.
fn fused<F>(nodes: &[Node<F>], outer: &Affine, is_shared: impl Fn(usize) -> bool) -> Affine {
    let inner = |node: usize| if let Op::Affine(inner) = &nodes[node].op { Some(inner) } else { None };
    let sources = |affine: &Affine| affine.terms.iter().map(|&(node, _)| node).collect::<Vec<_>>();
    let thin: Vec<usize> =
        sources(outer).into_iter().filter(|&node| inner(node).is_some_and(Affine::is_thin)).collect();
    let mut result = substituted(nodes, outer, &thin, MOST_ENTRIES).unwrap_or_else(|| outer.clone());
    for (node, inner) in sources(&result).into_iter().filter_map(|node| Some((node, inner(node)?))) {
        let limit = result.entries() + inner.entries();
        if !is_shared(node) {
            result = substituted(nodes, &result, &[node], limit)
                .filter(|fused| fused.entries() <= limit)
                .unwrap_or(result);
        }
    }
    result
}

/// A product or a function as a linear node, if an operand has turned out to be constant.
fn with_constants<F: Unary>(nodes: &[Node<F>], op: &Op<F>) -> Option<Affine> {
    let constant = |node: usize| match &nodes[node].op {
        Op::Affine(Affine { terms, constant }) if terms.is_empty() => Some(constant),
        _ => None,
    };
    match op {
        Op::Product(left, right) => {
            let (factors, other) = constant(*left).zip(Some(*right)).or(constant(*right).zip(Some(*left)))?;
            let terms = vec![(other, Arc::new(Sparse::diagonal(factors.iter().copied())))];
            Some(Affine { terms, constant: vec![0.0; factors.len()].into() })
        }
        Op::Unary(function, operand) => Some(Affine {
            terms: Vec::new(),
            constant: constant(*operand)?.iter().map(|&x| function.value(x)).collect(),
        }),
        _ => None,
    }
}

/// The nodes that `outputs` and `kept` need, with equal ones merged.
fn pruned<F: Unary>(graph: &Graph<F>, kept: impl Fn(&Node<F>) -> bool) -> Graph<F> {
    let mut needed: Vec<bool> = graph.nodes.iter().map(kept).collect();
    graph.outputs.iter().for_each(|&output| needed[output] = true);
    for (number, node) in graph.nodes.iter().enumerate().rev() {
        if needed[number] {
            node.op.operands().into_iter().for_each(|operand| needed[operand] = true);
        }
    }
    let (mut assembler, mut places) = (Assembler::new(), vec![0; needed.len()]);
    for (number, node) in graph.nodes.iter().enumerate().filter(|&(number, _)| needed[number]) {
        let op = node.op.moved(|operand| places[operand], F::clone);
        places[number] = assembler.push(Node {
            op,
            shape: node.shape.clone(),
            extent: node.extent,
            origin: Arc::clone(&node.origin),
        });
    }
    Graph { outputs: graph.outputs.iter().map(|&output| places[output]).collect(), ..assembler.graph }
}

/// The same function with fewer linear nodes. Those that are `kept` stay though nothing reads them.
pub(crate) fn fuse<F: Unary>(graph: &Graph<F>, kept: impl Fn(&Node<F>) -> bool) -> Graph<F> {
    let mut graph = graph.clone();
    // Moves go first, so that the second round sees who really shares a sum.
    for only_thin in [true, false] {
        let readers = graph.readers();
        for number in 0..graph.nodes.len() {
            if let Some(affine) = with_constants(&graph.nodes, &graph.nodes[number].op) {
                graph.nodes[number].op = Op::Affine(affine);
            }
            if let Op::Affine(outer) = &graph.nodes[number].op {
                let is_shared =
                    |node: usize| only_thin || readers[node].len() > 1 || graph.outputs.contains(&node);
                graph.nodes[number].op = Op::Affine(fused(&graph.nodes, outer, is_shared));
            }
        }
        graph = pruned(&graph, &kept);
    }
    graph
}
