//! The inputs of the graph of a program that takes a table: each vector of readings, and each forest's scores.

use std::sync::Arc;

use crate::analysis::inputs::{Source, count_records};
use crate::frontend::array::{Expression, Operation, in_order};
use crate::frontend::table::Column;
use crate::ir::forest::{Forest, Forests};
use crate::ir::interval::Interval;
use crate::ir::table::{MOST_COLUMNS, Reading};
use crate::ir::tensor::Tensor;
use crate::runtime::input::Input;
use crate::{Error, Result};

/// What the user says of a table.
#[derive(Debug, Clone)]
pub(crate) struct TableStatement {
    pub(crate) name: String,
    pub(crate) columns: Vec<Column>,
}

/// A graph's inputs, in order.
#[derive(Default)]
pub(crate) struct Inputs {
    pub(crate) expressions: Vec<Arc<Expression>>,
    pub(crate) names: Vec<String>,
    pub(crate) sources: Vec<Source>,
    /// With a table, the first inputs' readings. The others are forests' scores.
    pub(crate) views: Vec<Vec<Reading>>,
    pub(crate) forests: Forests,
}

impl TableStatement {
    /// Before its ranges are narrowed to those of its readings.
    pub(crate) fn input(&self) -> Input {
        let (columns, is_named) =
            (|| self.columns.iter(), self.columns.iter().any(|own| !own.name.is_empty()));
        Input {
            name: self.name.clone(),
            shape: vec![self.columns.len()],
            columns: columns().filter(|_| is_named).map(|own| own.name.clone()).collect(),
            ranges: columns().map(|own| own.range).collect(),
            rules: columns().map(|own| own.rule.clone()).collect(),
            ..Input::default()
        }
    }

    pub(crate) fn check_columns(&self) -> Result<()> {
        if !(1..=MOST_COLUMNS).contains(&self.columns.len()) {
            return Err(Error::argument(
                "the number of columns",
                self.columns.len(),
                format!("give 1 to {MOST_COLUMNS}"),
            ));
        }
        let empty = self.columns.iter().find(|own| !own.range.contains(own.range.low));
        empty.map_or(Ok(()), |own| {
            Err(Error::argument(
                "a column's range",
                (own.range.low, own.range.high),
                "give two numbers, the lower first",
            ))
        })
    }

    fn view(&self, origin: &str, readings: &[Reading], samples: Option<&Tensor>) -> Result<Source> {
        let refusal = |reason: String| Error::Operands { operation: origin.into(), reason };
        let range = |reading: &Reading| match *reading {
            Reading::Number { column, .. } => self.columns[column].range,
            _ => Interval::new(0.0, 1.0),
        };
        let declared = Some(readings.iter().map(range).collect::<Vec<_>>());
        let declared = declared.filter(|ranges| ranges.iter().all(|range| range.is_finite()));
        if declared.is_none() && samples.is_none() {
            return Err(refusal(
                "arithmetic on its numbers needs samples, or a range for each column; give one of those"
                    .into(),
            ));
        }
        let read = |samples: &Tensor| {
            let values = samples.rows().flat_map(|record| readings.iter().map(|reading| reading.of(record)));
            Tensor::of_records(samples.rows().len(), &[readings.len()], values.collect())
        };
        let samples = samples.map(read);
        if let Some(index) =
            samples.iter().find_map(|own| own.values.iter().position(|value| !value.is_finite()))
        {
            let (sample, column) = (index / readings.len(), readings[index % readings.len()].column());
            return Err(refusal(format!(
                "sample {sample} gives no finite number in column {column}; drop or mend it"
            )));
        }
        Ok(Source { count: readings.len(), samples, declared, ..Source::default() })
    }

    /// Those that these outputs depend on.
    pub(crate) fn inputs(
        &self,
        outputs: &[Arc<Expression>],
        samples: Option<&Tensor>,
        tolerance: f64,
    ) -> Result<Inputs> {
        self.check_columns()?;
        let (all, mut inputs) = (in_order(outputs, |_| true), Inputs::default());
        for own in &all {
            let last = match &own.operation {
                Operation::Read(readings) => readings.iter().map(|reading| reading.column()).max(),
                Operation::Forest(forest) => forest.columns.last().copied(),
                _ => None,
            };
            if let Some(column) = last.filter(|&column| column >= self.columns.len()) {
                let reason = format!(
                    "it reads column {column}, and the table has {}; they count from 0",
                    self.columns.len()
                );
                return Err(Error::Operands { operation: own.origin.to_string(), reason });
            }
        }
        // Trees alone are right for any record.
        let samples = samples.filter(|_| all.iter().any(|own| matches!(own.operation, Operation::Read(_))));
        if let Some(samples) = samples {
            if count_records(&self.name, &[self.columns.len()], samples)? == 0 {
                return Err(Error::argument("the number of samples", 0, "give at least one"));
            }
            let input = self.input();
            for (record, values) in samples.rows().enumerate() {
                input
                    .first_flaw(values)
                    .map_or(Ok(()), |index| Err(input.flaw_error(record, index, values[index])))?;
            }
        }
        for own in &all {
            let Operation::Read(readings) = &own.operation else { continue };
            inputs.sources.push(self.view(&own.origin, readings, samples)?);
            inputs.views.push(readings.clone());
            inputs.expressions.push(Arc::clone(own));
        }
        inputs.forests.first = inputs.views.len();
        for own in &all {
            let Operation::Forest(forest) = &own.operation else { continue };
            inputs.sources.push(scores(forest, samples, tolerance));
            inputs.forests.all.push(Forest::clone(forest));
            inputs.expressions.push(Arc::clone(own));
        }
        if inputs.expressions.is_empty() {
            return Err(Error::argument(
                "the number of readings and forests",
                0,
                "let an output depend on the table",
            ));
        }
        Ok(Inputs { names: vec![self.name.clone(); inputs.expressions.len()], ..inputs })
    }
}

/// They share one range around zero, so that the graph takes them as they are.
fn scores(forest: &Forest, samples: Option<&Tensor>, tolerance: f64) -> Source {
    let (count, size) = (forest.base.len(), Interval::hull(forest.bounds()).size());
    let of_samples = |samples: &Tensor| {
        Tensor::of_records(
            samples.rows().len(),
            &[count],
            samples.rows().flat_map(|own| forest.scores(own)).collect(),
        )
    };
    let declared = Some(vec![Interval::around_zero((1.0 + 1e-9) * size.max(tolerance)); count]);
    Source { count, samples: samples.map(of_samples), declared, ..Source::default() }
}
