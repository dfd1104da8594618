//! From the user's arrays to a graph.

use std::collections::HashMap;
use std::sync::Arc;

use rayon::prelude::*;

use crate::frontend::array::{Expression, Operation, in_order};
use crate::frontend::norms::bound_normalized;
use crate::ir::function::Function;
use crate::ir::graph::{Affine, Assembler, Extent, Graph, Node, Op, Record};
use crate::ir::interval::Interval;
use crate::{Error, Result};

struct Tracer<'a> {
    assembler: Assembler<Function>,
    /// By the expressions' ids.
    nodes: HashMap<u64, usize>,
    samples: &'a [Record],
}

impl Tracer<'_> {
    fn push(&mut self, expression: &Expression, op: Op<Function>) -> usize {
        let (shape, origin) = (expression.shape.clone(), Arc::clone(&expression.origin));
        self.assembler.push(Node { op, shape, extent: Extent::UNKNOWN, origin })
    }

    fn add_all(&mut self, roots: &[Arc<Expression>]) -> Result<()> {
        // A softmax chooses among its operands.
        let opens = |own: &Expression| {
            !self.nodes.contains_key(&own.id) && !matches!(own.operation, Operation::Softmax { .. })
        };
        for expression in in_order(roots, opens) {
            if !self.nodes.contains_key(&expression.id) {
                let node = self.add(expression)?;
                self.nodes.insert(expression.id, node);
            }
        }
        Ok(())
    }

    fn node_of(&mut self, expression: &Arc<Expression>) -> Result<usize> {
        self.add_all(std::slice::from_ref(expression)).map(|()| self.nodes[&expression.id])
    }

    /// For each sample, where an array's values lie.
    fn spans(&mut self, expression: &Arc<Expression>) -> Result<Vec<Interval>> {
        let node = self.node_of(expression)?;
        let span = |record: &Record| Interval::of(self.assembler.graph.values_of(node, record));
        Ok(self.samples.par_iter().map(span).collect())
    }

    fn add_softmax(&mut self, softmax: &Expression) -> Result<usize> {
        let mut all_hidden = None;
        for logits in softmax.logits() {
            match (logits.mask, all_hidden) {
                (Some(mask), _) if !matches!(mask.counts.operation, Operation::Clear(_)) => {
                    if let Some(sample) = self.spans(mask.counts)?.iter().position(|own| own.low == 0.0) {
                        all_hidden = mask.is_deep().then_some(sample);
                        continue;
                    }
                }
                (None, Some(sample)) => {
                    let reason = format!(
                        "its mask hides a whole row of sample {sample}; leave at least one value in each row, as a \
                         mask of the keys alone does"
                    );
                    return Err(Error::impossible(&softmax.origin, reason));
                }
                _ => {}
            }
            let span = Interval::hull(self.spans(logits.centred)?);
            if logits.holds(span) {
                return self.node_of(&logits.steps(span)?);
            }
        }
        unreachable!("the last way always holds")
    }

    fn add(&mut self, expression: &Expression) -> Result<usize> {
        let operands: Vec<usize> =
            expression.operands.iter().filter_map(|operand| self.nodes.get(&operand.id).copied()).collect();
        let op = match &expression.operation {
            Operation::Read(_) | Operation::Forest(_) => {
                let reason = "it reads a table, and the program has none; describe that with `table`".into();
                return Err(Error::Operands { operation: expression.origin.to_string(), reason });
            }
            Operation::Linked { .. } | Operation::Whole(_) => return Ok(operands[0]),
            Operation::Input { .. } => {
                let reason =
                    "the outputs depend on it, but it has neither samples nor a range; give it one of those";
                return Err(Error::Operands {
                    operation: expression.origin.to_string(),
                    reason: reason.into(),
                });
            }
            Operation::Clear(values) => Op::Affine(Affine { terms: Vec::new(), constant: values[..].into() }),
            Operation::Affine { matrices, constant } => Op::Affine(Affine {
                terms: operands.into_iter().zip(matrices.iter().cloned()).collect(),
                constant: Arc::clone(constant),
            }),
            Operation::Product => Op::Product(operands[0].min(operands[1]), operands[0].max(operands[1])),
            Operation::MatrixProduct(sizes) => Op::MatrixProduct(operands[0], operands[1], *sizes),
            Operation::Function(function) => Op::Unary(function.clone(), operands[0]),
            Operation::Known(range) => {
                let extent = &mut self.assembler.graph.nodes[operands[0]].extent;
                *extent = Extent::proved(extent.proved.within(*range));
                return Ok(operands[0]);
            }
            Operation::Softmax { .. } => return self.add_softmax(expression),
        };
        Ok(self.push(expression, op))
    }
}

/// The graph whose first nodes are `inputs`.
pub(crate) fn trace(
    inputs: &[Arc<Expression>],
    outputs: &[Arc<Expression>],
    samples: &[Record],
) -> Result<Graph<Function>> {
    let mut tracer = Tracer { assembler: Assembler::new(), nodes: HashMap::new(), samples };
    for (number, input) in inputs.iter().enumerate() {
        let node = tracer.push(input, Op::Input(number));
        tracer.nodes.insert(input.id, node);
    }
    tracer.add_all(outputs)?;
    let outputs = outputs.iter().map(|output| tracer.nodes[&output.id]).collect();
    let mut graph = Graph { outputs, ..tracer.assembler.graph };
    bound_normalized(&mut graph);
    debug_assert_eq!(graph.verify(&graph.input_counts()), Ok(()), "{graph}");
    Ok(graph)
}
