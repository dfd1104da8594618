//! Tables and forests.

use pyo3::prelude::*;
use vulkhe_program::{Array, Column, Forest, Interface, Link, ProgramBuilder, Reading, TreeNode};

use crate::arrays::{Made, made};
use crate::failure::{Failure, Outcome};
use crate::handle::{Handle, Incoming, tensor};

/// Its name, its categories, whether it may be missing, its only values, its range, and its floats' bits.
pub(crate) type Described = (String, Vec<String>, bool, Vec<f64>, (f64, f64), u8);
/// Its name, columns and samples.
pub(crate) type Table = (String, Vec<Described>, Option<Incoming>);

pub(crate) fn column((name, categories, allows_missing, only, (low, high), bits): Described) -> Column {
    let column = Column::new(&name).categories(&categories).only(&only).range(low, high).float_bits(bits);
    if allows_missing { column.allow_missing() } else { column }
}

pub(crate) fn with_table(
    builder: ProgramBuilder,
    (name, columns, samples): Table,
) -> Outcome<ProgramBuilder> {
    let builder = builder.table(&name, &columns.into_iter().map(column).collect::<Vec<_>>());
    Ok(samples.as_ref().map(tensor).transpose()?.into_iter().fold(builder, ProgramBuilder::table_samples))
}

/// From columns, each with what stands for a missing number.
#[pyfunction]
fn table_numbers(columns: Vec<(usize, f64)>, place: &str) -> Outcome<Made> {
    let readings: Vec<_> =
        columns.into_iter().map(|(column, if_missing)| Reading::Number { column, if_missing }).collect();
    made(place, || Ok(Array::read(&readings)))
}

/// From columns, each with the value that is sought there, which is NaN for a missing one.
#[pyfunction]
fn table_flags(sought: Vec<(usize, f64)>, place: &str) -> Outcome<Made> {
    let flag = |(column, value): (usize, f64)| {
        if value.is_nan() { Reading::IsMissing(column) } else { Reading::Is(column, value) }
    };
    made(place, || Ok(Array::read(&sought.into_iter().map(flag).collect::<Vec<_>>())))
}

#[derive(FromPyObject)]
enum Node {
    Leaf(usize, Vec<f64>),
    Split(usize, Vec<f64>, [usize; 2], bool),
}

#[pyfunction]
fn table_forest(
    columns: Vec<usize>,
    base: Vec<f64>,
    trees: Vec<Vec<Node>>,
    is_single: bool,
    link: Option<&str>,
    place: &str,
) -> Outcome<Made> {
    let node = |node| match node {
        Node::Leaf(first_score, values) => TreeNode::Leaf { first_score, values },
        Node::Split(column, edges, children, missing_takes_first) => {
            TreeNode::Split { column, edges, children, missing_takes_first }
        }
    };
    let trees = trees.into_iter().map(|nodes| nodes.into_iter().map(node).collect());
    let forest = trees.fold(Forest::new(&columns, &base), Forest::tree);
    let forest = if is_single { forest.single_precision() } else { forest };
    let forest = match link {
        None => forest,
        Some("sigmoid") => forest.link(Link::Sigmoid),
        Some("two_classes") => forest.link(Link::TwoClasses),
        Some("softmax") => forest.link(Link::Softmax),
        Some("exp") => forest.link(Link::Exp),
        Some(other) => return Err(Failure::new("UnsupportedError", format!("there is no link `{other}`"))),
    };
    made(place, || Ok(Array::forest(forest)))
}

/// Whether it is read, its categories, whether it takes a missing value and an unknown text, and its floats' bits.
type Reader = (bool, Vec<String>, [bool; 2], u8);

/// For each column, if it takes a table.
#[pyfunction]
fn interface_table(interface: &Handle) -> Outcome<Option<Vec<Reader>>> {
    let interface = interface.get::<Interface>()?;
    let count = interface.inputs().flat_map(|(_, shape)| shape).product();
    Ok(interface.columns_read().map(|read| {
        let column = |column: usize| {
            let takes = [f64::NAN, -1.0].map(|value| interface.accepts(column, value));
            (
                read.binary_search(&column).is_ok(),
                interface.categories(column).to_vec(),
                takes,
                interface.float_bits(column),
            )
        };
        (0..count).map(column).collect()
    }))
}

/// For each vector that a client takes from a table, its readings: whether each is a flag, its column, and its number.
#[pyfunction]
fn interface_readings(interface: &Handle) -> Outcome<Vec<Vec<(bool, usize, f64)>>> {
    let parts = |reading: Reading| match reading {
        Reading::Number { column, if_missing } => Some((false, column, if_missing)),
        Reading::IsMissing(column) => Some((true, column, f64::NAN)),
        Reading::Is(column, value) => Some((true, column, value)),
        _ => None,
    };
    let views = interface.get::<Interface>()?.readings().into_iter();
    Ok(views.map(|view| view.into_iter().filter_map(parts).collect()).collect())
}

pub(crate) fn add(module: &Bound<'_, PyModule>) -> PyResult<()> {
    crate::export!(module: table_numbers, table_flags, table_forest, interface_table, interface_readings)
}
