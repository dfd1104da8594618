//! Arrays that record what is done to them. Every operation is built from a linear map, a product of two
//! arrays or matrices, and a function of one value.

mod arithmetic;
mod expression;
mod functions;
mod idioms;
mod masks;
mod operators;
mod order;
mod origin;
mod pools;
mod products;
mod proportion;
mod reductions;
mod shaping;
mod softmax;
mod steps;
mod tables;
mod whole;

use std::fmt;
use std::sync::Arc;

pub(crate) use expression::{Expression, Operation, in_order};
pub use origin::with_origin;
pub use products::Window;

use crate::ir::forest::Link;
use crate::ir::function::Function;
use crate::ir::graph::Unary;
use crate::ir::interval::Interval;
use crate::ir::linear::{Linear, MOST_ENTRIES, Sparse};
use crate::ir::shape;
use crate::ir::tensor::Tensor;
use crate::{Error, Result};

/// An array in a formula: an encrypted input, clear numbers, or something computed from those.
///
/// It describes one record. `+`, `-`, `*` and `/` work between arrays, numbers, vectors and [`Tensor`]s, with
/// NumPy's broadcasting. Negative axes and places count from the end. Clones share their history.
///
/// Operators cannot return errors, so a failed step's error takes the place of its result and of all that
/// follow from it, until [`Self::shape`] or compiling reports it, with the line that caused it.
#[derive(Clone)]
#[must_use = "an array may hold an error"]
pub struct Array(pub(crate) Result<Arc<Expression>>);

/// Why a step failed: a reason of its own, or an operand's error.
enum Refusal {
    Reason(String),
    Inherited(Error),
}

impl From<String> for Refusal {
    fn from(reason: String) -> Self {
        Self::Reason(reason)
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self::Inherited(error)
    }
}

type Built = Result<Array, Refusal>;

/// Runs one of the user's operations, which everything that it builds, and any refusal, is named after.
#[track_caller]
fn operation(name: &str, build: impl FnOnce() -> Built) -> Array {
    origin::within(name, std::panic::Location::caller(), || match build() {
        Ok(array) => array,
        Err(Refusal::Inherited(error)) => Array(Err(error)),
        Err(Refusal::Reason(reason)) => {
            Array(Err(Error::Operands { operation: origin::current().to_string(), reason }))
        }
    })
}

impl Array {
    /// An encrypted input, with the shape of one record. Errors and plans call it by its name.
    #[track_caller]
    pub fn input(name: &str, shape: &[usize]) -> Self {
        Self::any_input(name, shape, false)
    }

    #[track_caller]
    fn any_input(name: &str, shape: &[usize], is_whole: bool) -> Self {
        operation(&format!("input `{name}`"), || {
            shape::checked_count(shape)?;
            Ok(Self::new(shape.to_vec(), Operation::Input { name: name.into(), is_whole }, Vec::new()))
        })
    }

    /// Numbers that the server knows. Operations convert theirs, so this is seldom needed.
    #[track_caller]
    pub fn clear(values: impl Into<Tensor>) -> Self {
        let Tensor { shape, values } = values.into();
        operation("a clear array", || Self::of_values(shape, values))
    }

    /// The length of each axis, or the first error on the way to it.
    pub fn shape(&self) -> Result<&[usize]> {
        Ok(&self.expression()?.shape)
    }

    /// Its values, if it depends on no input.
    pub(crate) fn clear_values(&self) -> Option<&[f64]> {
        match &self.0.as_ref().ok()?.operation {
            Operation::Clear(values) => Some(values),
            _ => None,
        }
    }

    pub(crate) fn expression(&self) -> Result<&Arc<Expression>> {
        self.0.as_ref().map_err(Clone::clone)
    }

    fn count(&self) -> Result<usize> {
        Ok(self.shape()?.iter().product())
    }

    fn new(shape: Vec<usize>, operation: Operation, operands: Vec<Arc<Expression>>) -> Self {
        Self(Ok(Arc::new(Expression::new(shape, operation, operands))))
    }

    fn of_values(shape: Vec<usize>, values: Vec<f64>) -> Built {
        shape::checked_count(&shape)?;
        if let Some(index) = values.iter().position(|value| !value.is_finite()) {
            let (value, position) = (values[index], shape::position(&shape, index));
            return Err(format!("a clear value is {value} at {position:?}; keep them all finite").into());
        }
        Ok(Self::new(shape, Operation::Clear(values), Vec::new()))
    }

    /// An array whose value `index` is the sum of the terms that `row` passes on for it, each as the number
    /// of an operand, a value of that, and a weight. It is asked for the values in order.
    fn linear(
        operands: &[&Self],
        shape: Vec<usize>,
        mut row: impl FnMut(usize, &mut dyn FnMut(usize, usize, f64)),
    ) -> Built {
        let expressions = operands.iter().map(|operand| operand.expression()).collect::<Result<Vec<_>>>()?;
        let mut constant = vec![0.0; shape::checked_count(&shape)?];
        let (mut matrices, mut entries) = (vec![Sparse::default(); operands.len()], 0);
        for (index, sum) in constant.iter_mut().enumerate() {
            row(index, &mut |operand, column, weight| match operands[operand].clear_values() {
                Some(values) => *sum += weight * values[column],
                None => {
                    matrices[operand].push(column, weight);
                    entries += 1;
                }
            });
            matrices.iter_mut().for_each(Sparse::end_row);
            if entries > MOST_ENTRIES {
                return Err(
                    format!("it has over {MOST_ENTRIES} terms; split it into smaller operations").into()
                );
            }
        }
        let encrypted = expressions
            .into_iter()
            .zip(matrices)
            .filter(|(own, _)| !matches!(own.operation, Operation::Clear(_)));
        let (sources, matrices): (Vec<_>, Vec<_>) =
            encrypted.map(|(own, matrix)| (Arc::clone(own), Linear::from(matrix))).unzip();
        if sources.is_empty() {
            return Self::of_values(shape, constant);
        }
        if !constant.iter().all(|value| value.is_finite())
            || !matrices.iter().all(|matrix| matrix.is_finite())
        {
            return Err(String::from("its clear factors overflow; bring them nearer to 1").into());
        }
        Ok(Self::new(shape, Operation::Affine { matrices, constant: constant.into() }, sources))
    }

    /// The map of its values, in this shape.
    fn mapped(&self, map: Linear, shape: Vec<usize>) -> Built {
        let mut constant = vec![0.0; shape::checked_count(&shape)?];
        if let Some(values) = self.clear_values() {
            map.add_product(values, &mut constant);
            return Self::of_values(shape, constant);
        }
        let affine = Operation::Affine { matrices: vec![map], constant: constant.into() };
        Ok(Self::new(shape, affine, vec![Arc::clone(self.expression()?)]))
    }

    /// The values with these numbers, in this shape.
    fn gathered(&self, indices: &[usize], shape: Vec<usize>) -> Built {
        let (own, is_reshape) = (self.expression()?, indices.iter().copied().eq(0..self.count()?));
        if is_reshape && own.shape == shape {
            return Ok(self.clone());
        }
        if let Operation::Linked { link, slope } = own.operation
            && is_reshape
            && link != Link::TwoClasses
        {
            let reshaped = |operand: &Arc<Expression>| Self(Ok(Arc::clone(operand))).reshape(&shape).0;
            let operands = own.operands.iter().map(reshaped).collect::<Result<_>>()?;
            return Ok(Self::new(shape, Operation::Linked { link, slope }, operands));
        }
        Self::linear(&[self], shape, |index, term| term(0, indices[index], 1.0))
    }

    fn applied(&self, function: Function) -> Built {
        let shape = self.shape()?.to_vec();
        if let Some(simpler) = self.known_function(&function) {
            return Ok(simpler);
        }
        match self.clear_values() {
            Some(values) => Self::of_values(shape, values.iter().map(|&x| function.value(x)).collect()),
            None => Ok(Self::new(shape, Operation::Function(function), vec![Arc::clone(self.expression()?)])),
        }
    }

    /// The same array, known to lie in `range` for a reason that interval arithmetic cannot see.
    fn known_in(&self, range: Interval) -> Built {
        let expression = self.expression()?;
        if self.clear_values().is_some() {
            return Ok(self.clone());
        }
        Ok(Self::new(expression.shape.clone(), Operation::Known(range), vec![Arc::clone(expression)]))
    }
}

impl<T: Into<Tensor>> From<T> for Array {
    #[track_caller]
    fn from(values: T) -> Self {
        Self::clear(values)
    }
}

/// The values of an array that depends on no input.
impl TryFrom<&Array> for Tensor {
    type Error = Error;

    fn try_from(array: &Array) -> Result<Self> {
        let (shape, operation) = (array.shape()?, array.expression()?.origin.to_string());
        let reason =
            "it depends on an input, so it has no values yet; compile a program that has it as an output";
        Self::new(
            shape,
            array.clear_values().ok_or_else(|| Error::Operands { operation, reason: reason.into() })?,
        )
    }
}

impl From<i32> for Tensor {
    fn from(value: i32) -> Self {
        f64::from(value).into()
    }
}

impl From<&f64> for Tensor {
    fn from(value: &f64) -> Self {
        (*value).into()
    }
}

impl From<&Self> for Array {
    fn from(array: &Self) -> Self {
        array.clone()
    }
}

impl fmt::Debug for Array {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Ok(expression) => write!(formatter, "Array({:?}, from {})", expression.shape, expression.origin),
            Err(error) => write!(formatter, "Array({error})"),
        }
    }
}
