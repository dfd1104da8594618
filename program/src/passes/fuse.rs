//! Folds linear nodes into one another, so that constant factors and moves cost nothing of their own.

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::ir::graph::{Affine, Assembler, Graph, Node, Op, Unary};
use crate::ir::linear::{Linear, MOST_ENTRIES, Sparse};

/// The most products spent on one fusion.
const MOST_WORK: usize = 1 << 28;

/// `Σ outer · inner` for one source of `columns` values, unless that would spell out a large map or have over `limit`
/// entries. A missing inner map is the identity.
fn composed(parts: &[(&Linear, Option<&Linear>)], columns: usize, limit: usize) -> Option<Vec<Linear>> {
    let (mut kept, mut spelled) = (Vec::<Linear>::new(), Vec::new());
    for &(outer, inner) in parts {
        match inner.map_or_else(|| Some(outer.clone()), |inner| outer.after(inner, columns)) {
            Some(whole) if parts.len() == 1 || !whole.is_small() => {
                match kept.iter_mut().find_map(|own| Some((whole.plus(own)?, own))) {
                    Some((sum, own)) => *own = sum,
                    None => kept.push(whole),
                }
            }
            _ => {
                (outer.is_small() && inner.is_none_or(Linear::is_small)).then_some(())?;
                let (outer, inner) = (outer.expanded(), inner.map(Linear::expanded));
                inner.as_ref().is_none_or(|inner| outer.work_after(inner) <= MOST_WORK).then_some(())?;
                spelled.push((outer, inner));
            }
        }
    }
    if !spelled.is_empty() {
        let parts: Vec<_> = spelled.iter().map(|(outer, inner)| (&**outer, inner.as_deref())).collect();
        kept.push(Sparse::sum_of_products(&parts, columns, limit)?.into());
    }
    Some(kept)
}

/// `outer` with some of its nodes replaced by what they are, if all their maps can be `composed`.
fn substituted<F>(nodes: &[Node<F>], outer: &Affine, opened: &[usize], limit: usize) -> Option<Affine> {
    let (mut parts, mut constant) = (BTreeMap::<usize, Vec<_>>::new(), outer.constant.to_vec());
    for (node, map) in &outer.terms {
        match &nodes[*node].op {
            Op::Affine(inner) if opened.contains(node) => {
                map.add_product(&inner.constant, &mut constant);
                inner
                    .terms
                    .iter()
                    .for_each(|(source, own)| parts.entry(*source).or_default().push((map, Some(own))));
            }
            _ => parts.entry(*node).or_default().push((map, None)),
        }
    }
    let mut terms = Vec::new();
    for (source, parts) in parts {
        let maps = composed(&parts, nodes[source].count(), limit)?;
        terms.extend(maps.into_iter().filter(|map| !map.is_zero()).map(|map| (source, map)));
    }
    Some(Affine { terms, constant: constant.into() })
}

/// `outer` with every linear operand folded in that is thin, or that it alone reads and does not grow by.
fn fused<F>(nodes: &[Node<F>], outer: &Affine, is_shared: impl Fn(usize) -> bool) -> Affine {
    let inner = |node: usize| if let Op::Affine(inner) = &nodes[node].op { Some(inner) } else { None };
    let sources = |affine: &Affine| affine.terms.iter().map(|&(node, _)| node).collect::<Vec<_>>();
    let thin: Vec<usize> =
        sources(outer).into_iter().filter(|&node| inner(node).is_some_and(Affine::is_thin)).collect();
    let one_by_one = || {
        let open = |result: Affine, &node: &usize| {
            substituted(nodes, &result, &[node], MOST_ENTRIES).unwrap_or(result)
        };
        thin.iter().fold(outer.clone(), open)
    };
    let mut result = substituted(nodes, outer, &thin, MOST_ENTRIES).unwrap_or_else(one_by_one);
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
            let terms = vec![(other, Sparse::diagonal(factors.iter().copied()).into())];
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
                let affine = fused(&graph.nodes, outer, is_shared);
                // A matrix keeps its name through a change of scale, for the plan to say where the time goes.
                if let [(inner, _)] = outer.terms[..]
                    && outer.is_thin()
                    && !affine.is_thin()
                    && !graph.outputs.contains(&number)
                {
                    graph.nodes[number].origin = Arc::clone(&graph.nodes[inner].origin);
                }
                graph.nodes[number].op = Op::Affine(affine);
            }
        }
        graph = pruned(&graph, &kept);
        debug_assert_eq!(graph.verify(&graph.input_counts()), Ok(()));
    }
    graph
}
