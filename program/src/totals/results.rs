//! From sums to statistics, and how far off those can be.

use std::fmt;

use vulkhe::backend::packed_ciphertext_bytes;

use crate::Result;
use crate::base::text::{Bytes, Short};
use crate::ir::tensor::Tensor;
use crate::runtime::input::Input;
use crate::runtime::interface::Interface;
use crate::runtime::task::{Grid, Kind, Series, Sums, Task};

pub(super) fn sums_of(interface: &Interface) -> Result<(&Sums, &Input)> {
    match &interface.description.task {
        Task::Totals(sums) => Ok((sums, &interface.description.inputs[0])),
        _ => Err(interface.not_for("totals")),
    }
}

/// The most that a value is rounded by.
pub(super) fn rounding_of(sums: &Sums, series: &Series, input: &Input) -> f64 {
    sums.grids(series, input).iter().fold(0.0, |most, own| own.step.max(most)) / 2.0
}

/// The most by which rounding each value to its grid moves a result.
pub(super) fn error_of(sums: &Sums, series: &Series, input: &Input) -> f64 {
    let rounding = rounding_of(sums, series, input);
    match series.kind {
        Kind::Count | Kind::Histogram(_) => 0.0,
        Kind::Sum => sums.most_records as f64 * rounding,
        Kind::Mean => rounding,
        Kind::Variance(ddof) | Kind::Covariance(ddof) => {
            // No deviation is above a range's radius. A result that would overflow makes this infinite.
            let radius =
                series.values.iter().fold(0.0, |most, &own| input.ranges[own as usize].radius().max(most));
            let factor = f64::from(ddof) + 1.0;
            if (factor * radius * radius).is_finite() {
                factor * rounding * (2.0 * radius + rounding)
            } else {
                f64::INFINITY
            }
        }
    }
}

/// `Σ (x − x̄)(y − ȳ)`. Whole means are taken off first, so nothing cancels in floats.
fn comoment(count: i128, [x, y, product]: [i128; 3]) -> f64 {
    let [(mean_x, rest_x), (mean_y, rest_y)] = [x, y].map(|sum| (sum / count, sum % count));
    let centred = product - mean_x * y - mean_y * x + count * mean_x * mean_y;
    centred as f64 - (rest_x * rest_y) as f64 / count as f64
}

/// A cell's results, unless its sums are more than so many records can give.
fn cell_results(
    kind: &Kind,
    (count, sums): (i128, &[i128]),
    grids: [Option<&Grid>; 2],
    bits: u32,
) -> Option<Vec<f64>> {
    let is_within = |sum: i128, bits: u32| sum.abs() <= count << bits;
    let total = |sum: i128| grids[0].map(|own| (sum + count * i128::from(own.centre)) as f64);
    Some(match (kind, sums) {
        (Kind::Count, _) => vec![count as f64],
        (Kind::Histogram(_), _) if sums.iter().all(|own| (0..=count).contains(own)) => {
            sums.iter().map(|&own| own as f64).collect()
        }
        (Kind::Sum, &[x]) if is_within(x, bits) => vec![total(x)? * grids[0]?.step],
        (Kind::Mean, &[x]) if is_within(x, bits) => vec![total(x)? / count as f64 * grids[0]?.step],
        (&Kind::Variance(ddof) | &Kind::Covariance(ddof), &[x, y, product])
            if is_within(x, bits) && is_within(y, bits) && is_within(product, 2 * bits) =>
        {
            let divisor = count - i128::from(ddof);
            let value =
                if divisor > 0 { comoment(count, [x, y, product]) / divisor as f64 } else { f64::NAN };
            vec![value * grids[0]?.step * grids[1]?.step]
        }
        _ => return None,
    })
}

/// One statistic from its sums, unless those are more than so many records can give.
pub(super) fn result(
    sums: &Sums,
    series: &Series,
    input: &Input,
    (found, records): (&[i128], u64),
) -> Option<Tensor> {
    let (grids, width, has_gaps) = (sums.grids(series, input), series.width(input), series.has_gaps(input));
    let mut values = Vec::new();
    for group in found.chunks(series.group_length(input)) {
        let mut own = Vec::new();
        for (number, pair) in series.cells().enumerate() {
            let (count, cell) = group[1 + number * width..][..width].split_at(usize::from(has_gaps));
            let count = count.first().copied().unwrap_or(group[0]);
            (0..=records.into()).contains(&count).then_some(())?;
            own.extend(cell_results(
                &series.kind,
                (count, cell),
                pair.map(|own| grids.get(own)),
                sums.value_bits(series),
            )?);
        }
        (0..=records.into()).contains(&group[0]).then_some(())?;
        let side = series.values.len();
        match series.kind {
            Kind::Count if side == 0 => values.push(group[0] as f64),
            Kind::Covariance(_) => {
                let at = |row: usize, column: usize| own[row * (row + 1) / 2 + column];
                values.extend((0..side).flat_map(|i| (0..side).map(move |j| at(i.max(j), i.min(j)))));
            }
            _ => values.extend(own),
        }
    }
    Some(Tensor { shape: series.result_shape(input), values })
}

/// One result of a total.
#[derive(Debug, Clone, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct StatisticPlan {
    /// Its name.
    pub name: String,
    /// `count`, `sum`, `mean`, `variance`, `covariance` or `histogram`.
    pub kind: &'static str,
    /// With groups first, then columns, and last a covariance's other columns or a histogram's bins.
    pub shape: Vec<usize>,
    /// Those that it is of, in a table.
    pub columns: Vec<String>,
    /// The categories or values that it goes by.
    pub groups: Vec<String>,
    /// A histogram's.
    pub edges: Vec<f64>,
    /// The most that it can be off, apart from its rounding to a float.
    pub error: f64,
}

/// What some totals give and cost. Its `Display` is a report.
#[derive(Debug, Clone, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct TotalsPlan {
    /// A total refuses any more.
    pub most_records: u64,
    /// The size of a sender's request, for any number of records, and about that of a total.
    pub request_bytes: u64,
    /// In the order in which they were given.
    pub statistics: Vec<StatisticPlan>,
}

impl TotalsPlan {
    /// That of an interface from [`Totals::plan`](super::Totals::plan).
    pub fn of(interface: &Interface) -> Result<Self> {
        let ((sums, input), parameters) = (sums_of(interface)?, &interface.parameters);
        let statistic = |series: &Series| {
            let rule = series.by.map(|own| &input.rules[own]);
            let group =
                |value: &f64| rule?.categories.get(*value as usize).cloned().or(Some(value.to_string()));
            StatisticPlan {
                name: series.name.clone(),
                kind: match series.kind {
                    Kind::Count => "count",
                    Kind::Sum => "sum",
                    Kind::Mean => "mean",
                    Kind::Variance(_) => "variance",
                    Kind::Covariance(_) => "covariance",
                    Kind::Histogram(_) => "histogram",
                },
                shape: series.result_shape(input),
                columns: series
                    .values
                    .iter()
                    .filter_map(|&own| input.columns.get(own as usize).cloned())
                    .collect(),
                groups: rule.iter().flat_map(|own| &own.only).filter_map(group).collect(),
                edges: if let Kind::Histogram(edges) = &series.kind { edges.clone() } else { Vec::new() },
                error: error_of(sums, series, input),
            }
        };
        let each = packed_ciphertext_bytes(parameters, parameters.top_level(), false);
        Ok(Self {
            most_records: sums.most_records,
            request_bytes: interface.description.ciphertexts.len() as u64 * each,
            statistics: sums.series.iter().map(statistic).collect(),
        })
    }
}

impl fmt::Display for TotalsPlan {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            formatter,
            "Records     at most {}\nA request   {}",
            self.most_records,
            Bytes(self.request_bytes)
        )?;
        for StatisticPlan { name, kind, shape, error, .. } in &self.statistics {
            let precision = if *error == 0.0 { "exact".into() } else { format!("within {}", Short(*error)) };
            write!(formatter, "\nStatistic   {name:?}: {kind} of shape {shape:?}, {precision}")?;
        }
        Ok(())
    }
}
