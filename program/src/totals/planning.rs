//! What a user says to get the interface of some totals.

use vulkhe::Parameters;

use super::results::{error_of, rounding_of};
use crate::base::text::Short;
use crate::frontend::table::Column;
use crate::ir::code::LABEL;
use crate::ir::interval::Interval;
use crate::ir::shape;
use crate::runtime::description::{Description, InputCiphertext};
use crate::runtime::input::Input;
use crate::runtime::interface::Interface;
use crate::runtime::task::{Kind, Series, Sums, Task};
use crate::table_inputs::TableStatement;
use crate::{Error, Result};

/// The least with 128-bit security for the longest chain here.
const DEGREE: usize = 8192;
const PRIME_BITS: u32 = 60;
/// The first prime is so much larger than any noise, so that a damaged total is noticed.
const SPARE_BITS: u32 = 8;
/// With no tolerance, a range that is given with much to spare must not round small values away unnoticed.
const MOST_ROUNDING: f64 = 1e-3;

/// What is worked out over all records. As in pandas, a value that is missing is left out, and a covariance takes the
/// records that have both. A mean of no records is NaN.
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct Statistic {
    kind: Kind,
    /// With whether the result has an axis for them.
    columns: Option<(Vec<String>, bool)>,
    by: Option<String>,
}

impl Statistic {
    fn new(kind: Kind) -> Self {
        Self { kind, columns: None, by: None }
    }

    /// The number of records, or if it is [of](Self::of) columns, of the values that those have.
    pub fn count() -> Self {
        Self::new(Kind::Count)
    }

    /// The sum of each value. Like all that follow, it is of every column of numbers unless it is [of](Self::of) some.
    pub fn sum() -> Self {
        Self::new(Kind::Sum)
    }

    /// The mean of each value.
    pub fn mean() -> Self {
        Self::new(Kind::Mean)
    }

    /// The variance of each value. It divides by the count less `ddof`, which is 1 for a sample's and 0 for a population's.
    pub fn variance(ddof: u32) -> Self {
        Self::new(Kind::Variance(ddof))
    }

    /// The covariance of each value with each, which divides likewise.
    pub fn covariance(ddof: u32) -> Self {
        Self::new(Kind::Covariance(ddof))
    }

    /// The values from each edge up to the next, along a last axis. As in NumPy, the last bin has its upper edge too, and
    /// values beyond the edges are in none.
    pub fn histogram(edges: &[f64]) -> Self {
        Self::new(Kind::Histogram(edges.to_vec()))
    }

    /// Takes one column, and has no axis for it.
    pub fn of(self, column: &str) -> Self {
        Self { columns: Some((vec![column.into()], false)), ..self }
    }

    /// Takes these columns, along an axis.
    pub fn of_each(self, columns: &[impl AsRef<str>]) -> Self {
        Self { columns: Some((columns.iter().map(|own| own.as_ref().into()).collect(), true)), ..self }
    }

    /// Has a first axis, with a place for each of this column's [categories](Column::categories) or
    /// [values](Column::only).
    pub fn by(self, column: &str) -> Self {
        Self { by: Some(column.into()), ..self }
    }

    fn series(&self, name: &str, input: &Input) -> Result<Series> {
        let refusal =
            |reason: String| Error::Operands { operation: format!("the statistic {name:?}"), reason };
        let find = |column: &String| {
            let place = input.columns.iter().position(|own| own == column);
            place.ok_or_else(|| {
                refusal(format!("there is no column {column:?}; name one of {:?}", input.columns))
            })
        };
        let by = self.by.as_ref().map(find).transpose()?;
        let is_text = |own: usize| input.rules.get(own).is_some_and(|rule| !rule.categories.is_empty());
        let (values, shape): (Vec<usize>, _) = match &self.columns {
            Some((all, has_axis)) => {
                (all.iter().map(find).collect::<Result<_>>()?, vec![all.len(); usize::from(*has_axis)])
            }
            None if self.kind == Kind::Count => (Vec::new(), Vec::new()),
            None if input.rules.is_empty() => ((0..input.ranges.len()).collect(), input.shape.clone()),
            None => {
                let all: Vec<usize> =
                    (0..input.ranges.len()).filter(|&own| !is_text(own) && Some(own) != by).collect();
                (all.clone(), vec![all.len()])
            }
        };
        let is_counted = matches!(self.kind, Kind::Count | Kind::Histogram(_));
        let unfit = |own: &&usize| {
            self.kind != Kind::Count && is_text(**own) || !is_counted && !input.ranges[**own].is_finite()
        };
        let reason = match (values.iter().find(unfit), &self.kind) {
            _ if shape.contains(&0) => "it is of no column; give it one of numbers".into(),
            (Some(&own), _) if is_text(own) => {
                format!("column {:?} holds text; count by it", input.columns[own])
            }
            (Some(&own), _) => format!("column {:?} has no finite range; declare one", input.columns[own]),
            (_, Kind::Histogram(edges)) if edges.len() < 2 || !edges.is_sorted_by(|a, b| a < b) => {
                format!("its edges are {edges:?}; give two or more that rise")
            }
            _ if by.is_some_and(|own| input.rules[own].only.is_empty()) => {
                "the column that it goes by has no list of categories or values; declare one".into()
            }
            _ => {
                let values = values.into_iter().map(|own| own as u32).collect();
                return Ok(Series { name: name.into(), kind: self.kind.clone(), values, shape, by });
            }
        };
        Err(refusal(reason))
    }
}

#[derive(Debug, Clone)]
enum Records {
    Table(Vec<Column>),
    Array(Vec<usize>, Interval),
}

/// Describes the statistics of a [`Total`](super::Total). Nothing is checked until [`Self::plan`].
#[derive(Debug, Clone)]
#[must_use]
pub struct Totals {
    records: Records,
    most_records: u64,
    statistics: Vec<(String, Statistic)>,
    tolerance: Option<f64>,
}

impl Totals {
    /// For at most so many records of a table. A column that is summed needs a finite range.
    pub fn of_table(columns: &[Column], most_records: u64) -> Self {
        Self {
            records: Records::Table(columns.to_vec()),
            most_records,
            statistics: Vec::new(),
            tolerance: None,
        }
    }

    /// For at most so many arrays of this shape, with values from `low` to `high`.
    pub fn of_arrays(shape: &[usize], low: f64, high: f64, most_records: u64) -> Self {
        Self {
            records: Records::Array(shape.to_vec(), Interval::new(low, high)),
            ..Self::of_table(&[], most_records)
        }
    }

    /// Adds a result, with this name.
    pub fn statistic(mut self, name: &str, statistic: Statistic) -> Self {
        self.statistics.push((name.into(), statistic));
        self
    }

    /// The largest absolute error of any result, apart from its rounding to a float. With none, results are as precise as
    /// can be, and [their plan](super::TotalsPlan) tells how precise; a range that would round values by over 0.001 is refused.
    /// A loose one makes requests smaller.
    pub fn tolerance(self, tolerance: f64) -> Self {
        Self { tolerance: Some(tolerance), ..self }
    }

    fn input(&self) -> Result<Input> {
        match &self.records {
            Records::Array(shape, range) => {
                let count = shape::checked_count(shape)
                    .map_err(|remedy| Error::argument("a record's shape", shape, remedy))?;
                if !range.is_finite() {
                    return Err(Error::argument(
                        "the range",
                        (range.low, range.high),
                        "give finite ends, the lower first",
                    ));
                }
                Ok(Input {
                    name: "records".into(),
                    shape: shape.clone(),
                    ranges: vec![*range; count],
                    ..Input::default()
                })
            }
            Records::Table(columns) => {
                let table = TableStatement { name: "records".into(), columns: columns.clone() };
                table.check_columns()?;
                let (mut input, mut names) = (table.input(), std::collections::HashSet::new());
                if let Some(own) = columns.iter().find(|own| own.name.is_empty() || !names.insert(&own.name))
                {
                    return Err(Error::argument("a column's name", &own.name, "give each a name of its own"));
                }
                for rule in &mut input.rules {
                    // An unknown text would be in no group, and nothing would tell.
                    if rule.only.is_empty() {
                        rule.only = (0..rule.categories.len()).map(|own| own as f64).collect();
                    }
                    rule.only.dedup();
                }
                Ok(input)
            }
        }
    }

    fn all_series(&self, input: &Input) -> Result<Vec<Series>> {
        let mut names = std::collections::HashSet::new();
        if let Some((name, _)) = self.statistics.iter().find(|own| !names.insert(&own.0)) {
            return Err(Error::argument("a statistic's name", name, "give each a name of its own"));
        }
        if names.is_empty() {
            return Err(Error::argument("the number of statistics", 0, "give at least one"));
        }
        self.statistics.iter().map(|(name, own)| own.series(name, input)).collect()
    }

    /// The interface that the client, the senders and the server share.
    pub fn plan(&self) -> Result<Interface> {
        if !(1..=Sums::MOST_RECORDS).contains(&self.most_records) {
            return Err(Error::argument(
                "the most records",
                self.most_records,
                format!("use 1 to {}", Sums::MOST_RECORDS),
            ));
        }
        if let Some(own) = self.tolerance.filter(|&own| !(own.is_normal() && own > 0.0)) {
            return Err(Error::argument("the tolerance", own, "use a positive, finite number"));
        }
        let input = self.input()?;
        let mut sums = Sums { most_records: self.most_records, bits: 0, series: self.all_series(&input)? };
        if sums.length(&input) > Sums::MOST_LENGTH {
            let remedy =
                format!("at most {} fit; ask for fewer groups, bins or covariances", Sums::MOST_LENGTH);
            return Err(Error::argument("the number of sums", sums.length(&input), remedy));
        }
        let mut worst = |level: u32| {
            sums.bits = level * (PRIME_BITS - 1) - 1;
            let errors = sums.series.iter().map(|own| (error_of(&sums, own, &input), own.name.clone()));
            errors.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default()
        };
        let level = if worst(1).0 <= self.tolerance.unwrap_or(0.0) { 1 } else { 2 };
        let (error, name) = worst(level);
        if !error.is_finite() || self.tolerance.is_some_and(|own| error > own) {
            let reason = format!(
                "its error may reach {}; raise the tolerance, narrow the ranges, or take fewer records",
                Short(error)
            );
            return Err(Error::impossible(&format!("the statistic {name:?}"), reason));
        }
        let is_coarse = |own: &&Series| rounding_of(&sums, own, &input) > MOST_ROUNDING;
        if let Some(own) = sums.series.iter().find(is_coarse).filter(|_| self.tolerance.is_none()) {
            let reason = format!(
                "its range is so wide that values would be rounded by {}; narrow it, or accept that with a tolerance of {}",
                Short(rounding_of(&sums, own, &input)),
                Short(1.01 * error)
            );
            return Err(Error::impossible(&format!("the statistic {:?}", own.name), reason));
        }
        let first = Sums::most_noise(DEGREE, self.most_records).ilog2() + 2 + SPARE_BITS;
        let bits = [vec![first.max(33)], vec![PRIME_BITS; level as usize], vec![DEGREE.ilog2() + 8]].concat();
        let share = InputCiphertext { input: 0, cells: Vec::new(), level: level as usize, scale: LABEL };
        let description = Description {
            lanes: 1,
            tolerance: self.tolerance.unwrap_or(error),
            ciphertexts: vec![share; sums.ciphertexts(&input, DEGREE)],
            inputs: vec![input],
            task: Task::Totals(sums),
            ..Description::default()
        };
        Interface::compiled(description, Parameters::builder(DEGREE).prime_bits(&bits).hybrid(1, 1).build()?)
    }
}
