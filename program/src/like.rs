//! Holds a retrained model to an earlier interface, and says how two differ.

use std::rc::Rc;

use crate::analysis::inputs::Source;
use crate::base::text::Short;
use crate::ir::contract::Contract;
use crate::ir::flooding::Flooding;
use crate::ir::interval::Interval;
use crate::ir::packed::Arrangement;
use crate::ir::table::Reading;
use crate::ir::tensor::Tensor;
use crate::runtime::description::{Description, Finish};
use crate::runtime::encryptor::check_trusted;
use crate::runtime::input::Input;
use crate::runtime::interface::{Interface, Version};
use crate::runtime::task::Task;
use crate::table_inputs::Inputs;
use crate::{Error, Result};

/// The share of the samples that earlier clients may refuse.
const MOST_REFUSED: f64 = 0.05;

const OTHER_RECIPE: &str =
    "its clients prepare records with another tokenizer, table of embeddings or resizing";

pub(crate) fn unlike(reason: impl Into<String>) -> Error {
    Error::Unlike { reason: reason.into() }
}

fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(unlike(otherwise())) }
}

fn covers(outer: Interval, inner: Interval) -> bool {
    outer.contains(inner.low) && outer.contains(inner.high)
}

fn value_name(input: &Input, index: usize) -> String {
    input
        .columns
        .get(index)
        .map_or_else(|| format!("value {index} of `{}`", input.name), |own| format!("column {own:?}"))
}

/// In shape or in columns. Unnamed ones go by their places.
fn input_difference(old: &Input, shape: &[usize], columns: &[String]) -> Option<String> {
    let absent = |these: &[String], those: &[String]| these.iter().find(|own| !those.contains(own)).cloned();
    let are_named = !columns.is_empty() && !old.columns.is_empty();
    Some(match (absent(columns, &old.columns), absent(&old.columns, columns)) {
        (Some(added), _) if are_named => {
            format!("it takes the column {added:?}, which the earlier one does not")
        }
        (_, Some(dropped)) if are_named => format!("it lacks the earlier one's column {dropped:?}"),
        _ if shape != old.shape => {
            format!("input `{}` has shape {shape:?}, and had {:?}", old.name, old.shape)
        }
        _ if are_named && columns != old.columns => {
            format!("its columns were in the order {:?}", old.columns)
        }
        _ => return None,
    })
}

pub(crate) fn difference(old: &Description, new: &Description) -> String {
    let pairs = || old.inputs.iter().zip(&new.inputs);
    let shapes =
        |own: &Description| own.outputs.iter().map(|output| output.shape.clone()).collect::<Vec<_>>();
    let differences = [
        (old.task != new.task, "it has other totals, or another search"),
        (old.flooding != new.flooding, "it differs in whether results may be shared"),
        (old.recipe != new.recipe, OTHER_RECIPE),
        (old.inputs.len() != new.inputs.len(), "it has another number of inputs"),
        (pairs().any(|(old, new)| old.rules != new.rules), "its columns take other categories or gaps"),
        (shapes(old) != shapes(new), "its outputs have other shapes"),
        (old.tolerance != new.tolerance, "it has another tolerance"),
        (old.parameters != new.parameters, "it has other parameters, so it needs new keys"),
        (pairs().any(|(old, new)| old.ranges != new.ranges), "its inputs have other ranges"),
    ];
    let found = differences.into_iter().find(|own| own.0).map(|own| own.1);
    pairs().find_map(|(old, new)| input_difference(old, &new.shape, &new.columns)).unwrap_or_else(|| {
        found.unwrap_or("it has another layout, other keys or other ranges of results").into()
    })
}

/// Whether the new table takes, in this column, all that earlier clients send.
fn check_column(old: &Input, new: &Input, column: usize) -> Result<()> {
    let (name, was, is) = (value_name(old, column), &old.rules[column], &new.rules[column]);
    if let Some(added) = is.categories.iter().find(|own| !was.categories.contains(own)) {
        return Err(unlike(format!("{name} has the new category {added:?}")));
    }
    require(is.categories == was.categories, || {
        format!("{name} had the categories {:?}, in that order", was.categories)
    })?;
    require(is.allows_missing || !was.allows_missing, || format!("{name} may no longer be missing"))?;
    require(is.only.is_empty() || !was.only.is_empty(), || {
        format!("{name} no longer takes unknown categories")
    })?;
    if let Some(&dropped) = was.only.iter().find(|&&own| !is.accepts(own, Interval::ALL)) {
        let value = was
            .categories
            .get(dropped as usize)
            .map_or_else(|| dropped.to_string(), |own| format!("{own:?}"));
        return Err(unlike(format!("{name} no longer takes {value}")));
    }
    require(is.only.is_empty() || is.only.len() <= was.only.len(), || format!("{name} has new categories"))?;
    require(is.float_bits == was.float_bits, || format!("{name} is scaled in floats of another width"))?;
    let (before, now) = (old.ranges[column], new.ranges[column]);
    require(covers(now, before), || format!("{name} has the range {now}, and had {before}"))
}

/// The earlier interface, while a model is fitted to it.
pub(crate) struct Earlier<'a> {
    pub(crate) interface: &'a Interface,
    pub(crate) warnings: Vec<String>,
}

impl<'a> Earlier<'a> {
    pub(crate) fn new(interface: &'a Interface, tolerance: f64) -> Result<Self> {
        check_trusted(interface)?;
        if !matches!(interface.description.task, Task::Records) {
            return Err(interface.not_for("a program's records"));
        }
        require(interface.version() > Version::First, || {
            "that has version 1, whose replies are not blinded".into()
        })?;
        require(tolerance <= interface.tolerance(), || {
            format!(
                "its tolerance is {}, and clients count on {}",
                Short(tolerance),
                Short(interface.tolerance())
            )
        })?;
        Ok(Self { interface, warnings: Vec::new() })
    }

    /// Its clients flood results as they did, whatever is `wanted`.
    pub(crate) fn flooding(&self, wanted: Option<u64>, tolerance: f64) -> Result<Option<Flooding>> {
        let own = self.interface.description.flooding;
        require(wanted.is_none() || wanted == self.interface.shareable(), || {
            format!("its clients make {} results safe to share", self.interface.shareable().unwrap_or(0))
        })?;
        let is_room = own.is_none_or(|own| own.tolerance() <= tolerance);
        require(is_room, || "its clients add noise for sharing, which takes their own tolerance".into())
            .map(|()| own)
    }

    pub(crate) fn check_recipe(&self, recipe: &[u8]) -> Result<()> {
        require(self.interface.description.recipe == recipe, || OTHER_RECIPE.into())
    }

    /// The rows that earlier clients would send, of each input's samples. Those must be most of them.
    fn accepted(&mut self, samples: &[(&Input, &Tensor)]) -> Result<Vec<Tensor>> {
        let count = samples.first().map_or(0, |own| own.1.rows().len());
        let flaw = |row: usize| {
            samples
                .iter()
                .find_map(|&(input, all)| Some((input, all.row(row), input.first_flaw(all.row(row))?)))
        };
        let kept: Vec<usize> = (0..count).filter(|&row| flaw(row).is_none()).collect();
        if let Some((input, values, index)) = (0..count).find_map(flaw) {
            let (refused, name, range) = (count - kept.len(), value_name(input, index), input.ranges[index]);
            let text = format!(
                "clients refuse {refused} of its {count} samples, such as one with {} in {name}, whose range is {range}",
                Short(values[index])
            );
            require(refused as f64 <= MOST_REFUSED * count as f64, || text.clone())?;
            self.warnings.push(text);
        }
        let rows = |&(input, all): &(&Input, &Tensor)| {
            Tensor::of_records(
                kept.len(),
                &input.shape,
                kept.iter().flat_map(|&row| all.row(row)).copied().collect(),
            )
        };
        Ok(samples.iter().map(rows).collect())
    }

    /// Gives arrays the earlier ranges, and only the samples within those.
    pub(crate) fn hold_arrays(&mut self, inputs: &mut Inputs) -> Result<()> {
        let description = &self.interface.description;
        require(description.table().is_none(), || "it takes arrays, and the earlier one a table".into())?;
        let (count, earlier) = (inputs.sources.len(), description.inputs.len());
        require(count == earlier, || format!("it has {count} inputs, and the earlier one {earlier}"))?;
        // Clients may match inputs by name.
        let names: Vec<&String> = description.inputs.iter().map(|input| &input.name).collect();
        let has_moved = |(name, &before): (&String, &&String)| name != before && names.contains(&name);
        require(!inputs.names.iter().zip(&names).any(has_moved), || {
            format!("its inputs were in the order {names:?}")
        })?;
        for ((old, new), source) in description.inputs.iter().zip(&inputs.expressions).zip(&inputs.sources) {
            input_difference(old, &new.shape, &source.columns)
                .map_or(Ok(()), |reason| Err(unlike(reason)))?;
            require(old.role == source.role, || {
                format!("it differs in whether `{}` is stored or clear", old.name)
            })?;
            require(old.is_whole || !source.is_whole, || {
                format!("it takes only whole numbers in `{}`", old.name)
            })?;
            for (index, &before) in old.ranges.iter().enumerate() {
                let limit = source.limits.get(index).copied().unwrap_or(Interval::ALL);
                let declared = source.declared.as_ref().map_or(before, |own| own[index]);
                let now = if covers(limit, before) { declared } else { limit };
                require(covers(limit, before) && covers(before, declared), || {
                    format!("{} has the range {now}, and had {before}", value_name(old, index))
                })?;
            }
        }
        let given = description.inputs.iter().zip(&inputs.sources);
        let given: Vec<_> = given.filter_map(|(old, source)| Some((old, source.samples.as_ref()?))).collect();
        let mut kept = self.accepted(&given)?.into_iter();
        for (source, old) in inputs.sources.iter_mut().zip(&description.inputs) {
            let samples = source.samples.take().and_then(|_| kept.next());
            *source = Source { samples, declared: Some(old.ranges.clone()), ..std::mem::take(source) };
        }
        Ok(())
    }

    /// The same for a table, whose `inputs` are made from the samples that they are given.
    pub(crate) fn hold_table(
        &mut self,
        new: &Input,
        samples: Option<&Tensor>,
        inputs: impl Fn(Option<&Tensor>) -> Result<Inputs>,
    ) -> Result<Inputs> {
        let description = &self.interface.description;
        let old =
            description.table().ok_or_else(|| unlike("it takes a table, and the earlier one arrays"))?;
        input_difference(old, &new.shape, &new.columns).map_or(Ok(()), |reason| Err(unlike(reason)))?;
        let Inputs { views, forests, .. } = inputs(samples)?;
        let tested = forests.all.iter().flat_map(|forest| forest.columns.iter().copied());
        let mut read = views.iter().flatten().map(|reading| reading.column()).chain(tested);
        read.try_for_each(|column| check_column(old, new, column))?;
        let earlier: Vec<Vec<Reading>> = self.interface.readings();
        if let Some(added) =
            views.iter().flatten().find(|own| !earlier.iter().flatten().any(|other| other == *own))
        {
            return Err(unlike(format!(
                "it computes with {} in a way that clients do not send",
                value_name(old, added.column())
            )));
        }
        require(views == earlier, || "it computes with the columns in other groups".into())?;
        let kept =
            samples.filter(|_| !views.is_empty()).map(|all| self.accepted(&[(old, all)])).transpose()?;
        let mut inputs = inputs(kept.as_ref().map(|own| &own[0]))?;
        for (source, view) in inputs.sources.iter_mut().zip(&description.views) {
            source.declared = Some(view.readings.iter().map(|&(_, range)| range).collect());
        }
        Ok(inputs)
    }

    /// From each output's shape, and what a client should do to it.
    pub(crate) fn check_outputs(&self, shapes: &[&[usize]], finishes: &[Finish]) -> Result<()> {
        let outputs = &self.interface.description.outputs;
        let earlier: Vec<&[usize]> = outputs.iter().map(|output| &output.shape[..]).collect();
        require(shapes == earlier, || {
            format!("its outputs have the shapes {shapes:?}, and had {earlier:?}")
        })?;
        let other = outputs.iter().zip(finishes).position(|(output, finish)| output.finish != *finish);
        other.map_or(Ok(()), |number| {
            Err(unlike(format!("output {number} needs another last step on the client")))
        })
    }

    pub(crate) fn contract(&self) -> Rc<Contract> {
        let own = &self.interface.description;
        Rc::new(Contract {
            parameters: self.interface.parameters.clone(),
            lanes: own.lanes,
            inputs: own
                .ciphertexts
                .iter()
                .map(|own| Arrangement { input: own.input, cells: own.cells.clone() })
                .collect(),
            entries: own.ciphertexts.iter().map(|own| (own.level, own.scale)).collect(),
            output_ranges: own.outputs.iter().map(|output| output.range).collect(),
            output_cells: own.outputs.iter().map(|output| (output.blocks, output.cells.clone())).collect(),
            scales: own.scales.clone(),
            witnesses: own.witnesses.clone(),
            harmless: own.harmless,
            reply_level: own.reply_level,
            bootstraps: own.bootstraps,
            keys: own.keys.clone(),
        })
    }

    /// Clients bring the same inputs to ±1, since that follows from the ranges, unless the interface is not the compiler's.
    pub(crate) fn check_normalized(&self, normalized: &[bool]) -> Result<()> {
        let description = &self.interface.description;
        let earlier: Vec<bool> = match description.table() {
            Some(_) => description.views.iter().map(|view| view.normalized).collect(),
            None => description.inputs.iter().map(|input| input.normalized).collect(),
        };
        require(normalized.starts_with(&earlier), || "clients scale its inputs otherwise".into())
    }
}
