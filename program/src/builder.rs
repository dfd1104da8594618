//! What a user says to get a program, and the checks of that.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::sync::Arc;

use vulkhe::Progress;

use crate::analysis::inputs::{Role, Source, count_records, sample_records};
use crate::base::progress::{Phases, unwatched};
use crate::describe::{Outline, Preparation, program};
use crate::frontend::array::Array;
use crate::frontend::array::{Expression, Operation};
use crate::frontend::demands::Demands;
use crate::frontend::table::Column;
use crate::frontend::trace::trace;
use crate::ir::contract::Contract;
use crate::ir::flooding::Flooding;
use crate::ir::interval::Interval;
use crate::ir::shape;
use crate::ir::tensor::Tensor;
use crate::like::{Earlier, unlike};
use crate::passes::budget::Promise;
use crate::runtime::description::Finish;
use crate::runtime::input::Input;
use crate::runtime::interface::{Interface, is_secure};
use crate::runtime::program::Program;
use crate::search::{Compiler, Machine, Settings, Target};
use crate::table_inputs::{Inputs, TableStatement};
use crate::{Error, Result};

#[derive(Debug, Clone)]
enum Statement {
    Samples(Tensor),
    Range([Tensor; 2]),
    Columns(Vec<String>),
    Role(Role),
}

/// Describes a [`Program`]. Nothing is checked until [`Self::compile`].
///
/// Each input needs samples, a range, or both. Inputs and outputs are numbered in the order of their first mention,
/// and [stored](Self::stored) and [clear](Self::clear) inputs apart.
/// A program may take one [table](Self::table) instead.
#[derive(Debug, Clone)]
#[must_use]
pub struct ProgramBuilder {
    statements: Vec<(Array, Statement)>,
    table: Option<TableStatement>,
    table_samples: Option<Tensor>,
    outputs: Vec<Array>,
    like: Option<Interface>,
    shareable: Option<u64>,
    preparation: Preparation,
    settings: Settings,
}

fn check_positive(name: &'static str, value: Option<f64>) -> Result<()> {
    let wrong = value.filter(|&value| !(value.is_normal() && value > 0.0));
    wrong.map_or(Ok(()), |value| Err(Error::argument(name, value, "use a positive, finite number")))
}

fn declared(input: &Expression, ends: &[Tensor; 2]) -> Result<Vec<Interval>> {
    let refusal =
        |reason: String| Error::Operands { operation: format!("the range of {}", input.origin), reason };
    let spread = |end: &Tensor| {
        Ok(shape::broadcast(&end.shape, &input.shape)
            .map_err(refusal)?
            .into_iter()
            .map(|index| end.values[index])
            .collect())
    };
    let [low, high]: [Result<Vec<f64>>; 2] = ends.each_ref().map(spread);
    let range = |(low, high): (f64, f64)| {
        let wrong = || refusal(format!("its ends are {low} and {high}; give finite ones, the lower first"));
        Some(Interval::new(low, high)).filter(|range| range.is_finite()).ok_or_else(wrong)
    };
    low?.into_iter().zip(high?).map(range).collect()
}

impl Program {
    /// Starts describing a program whose results are within this absolute error.
    pub fn builder(tolerance: f64) -> ProgramBuilder {
        let settings = Settings {
            tolerance,
            records: None,
            margin: None,
            gap: None,
            promise: None,
            flooding: None,
            insecure_degree: None,
            memory_limit: 12 << 30,
            machine: Machine::default(),
        };
        ProgramBuilder {
            statements: Vec::new(),
            table: None,
            table_samples: None,
            outputs: Vec::new(),
            like: None,
            shareable: None,
            preparation: Preparation::default(),
            settings,
        }
    }
}

impl ProgramBuilder {
    /// Typical values of an input, with a first axis of records. Ranges are calibrated on them, with a margin.
    pub fn samples(mut self, input: &Array, samples: impl Into<Tensor>) -> Self {
        self.statements.push((input.clone(), Statement::Samples(samples.into())));
        self
    }

    /// The values that an input may have. Each end is a number, or an array that broadcasts to a record.
    pub fn range(mut self, input: &Array, low: impl Into<Tensor>, high: impl Into<Tensor>) -> Self {
        self.statements.push((input.clone(), Statement::Range([low.into(), high.into()])));
        self
    }

    /// Names an input's values, for errors and for clients that hold tables.
    pub fn columns(mut self, input: &Array, names: &[impl AsRef<str>]) -> Self {
        self.statements.push((
            input.clone(),
            Statement::Columns(names.iter().map(|name| name.as_ref().into()).collect()),
        ));
        self
    }

    /// Has an input be encrypted once, with [`Client::encrypt_stored`](crate::Client::encrypt_stored), and kept by the server.
    /// Every record of every request then uses that one value.
    pub fn stored(mut self, input: &Array) -> Self {
        self.statements.push((input.clone(), Statement::Role(Role::Stored)));
        self
    }

    /// Has an input be the server's own data, which all records use and clients never see. It needs a [range](Self::range),
    /// within which [`Program::with_clear_inputs`] or [`Server::with_clear_inputs`](crate::Server::with_clear_inputs) gives
    /// it new values at any time.
    pub fn clear(mut self, input: &Array) -> Self {
        self.statements.push((input.clone(), Statement::Role(Role::Clear)));
        self
    }

    /// Makes a record of this table the program's one input. It has a value for each column, which may be missing or stand
    /// for a text, and [`Array::read`] and [`Array::forest`] take it from there.
    pub fn table(mut self, name: &str, columns: &[Column]) -> Self {
        self.table = Some(TableStatement { name: name.into(), columns: columns.to_vec() });
        self
    }

    /// Typical records of the table. Arithmetic on its numbers is calibrated on them; trees need none.
    pub fn table_samples(mut self, samples: impl Into<Tensor>) -> Self {
        self.table_samples = Some(samples.into());
        self
    }

    /// Adds a result.
    pub fn output(mut self, output: &Array) -> Self {
        self.outputs.push(output.clone());
        self
    }

    /// How many records a request is likely to have, which the plan is made fastest for. Any number works. The
    /// default is the number of samples, or else 1.
    pub fn records(mut self, records: usize) -> Self {
        self.settings.records = Some(records);
        self
    }

    /// How far calibrated ranges reach beyond the samples on each side, as a share of their width. The default is
    /// a quarter, or less if the tolerance cannot be met with that; the plan tells.
    pub fn margin(mut self, margin: f64) -> Self {
        self.settings.margin = Some(margin);
        self
    }

    /// Comparisons of values nearer than this, and signs of values nearer to zero, may give anything between their
    /// two answers. Without a gap, decryption refuses a record that is too near a tie.
    pub fn gap(mut self, gap: f64) -> Self {
        self.settings.gap = Some(gap);
        self
    }

    /// How the tolerance is kept. The default is the worst case, unless there are 32 samples or more and that would
    /// cost over 1.5 times as much; the plan tells.
    pub fn promise(mut self, promise: Promise) -> Self {
        self.settings.promise = Some(promise);
        self
    }

    /// Makes results safe to show to those who saw their ciphertexts, for so many decrypted records under one secret key.
    /// Decryption adds noise, within the tolerance, that hides what they would tell of the key, and refuses any more.
    ///
    /// That takes 25 bits of precision or more, and a bound on the noise of every record, which a plan with calibrated
    /// ranges, a measured promise or bootstraps lacks. It does not stop a server that departs from the program.
    pub fn shareable(mut self, decryptions: u64) -> Self {
        self.shareable = Some(decryptions);
        self
    }

    /// The most memory that a server should need, keys included. The default is 12 GiB.
    pub fn memory_limit(mut self, bytes: u64) -> Self {
        self.settings.memory_limit = bytes;
        self
    }

    /// The device that the plan is made fastest for; the default is the CPU. The program runs on either.
    pub fn target(mut self, target: Target) -> Self {
        self.settings.machine.target = target;
        self
    }

    /// The memory of the GPU that is the [target](Self::target), which must hold all keys and weights. The default is
    /// 8 GiB.
    pub fn gpu_memory(mut self, bytes: u64) -> Self {
        self.settings.machine.gpu_memory = Some(bytes);
        self
    }

    /// Uses a ring of this degree, with **no security**. Small rings make quick tests.
    pub fn insecure_degree(mut self, degree: usize) -> Self {
        self.settings.insecure_degree = Some(degree);
        self
    }

    /// Gives the program the interface of an earlier one, whose clients, keys and requests then serve it as they are. Its
    /// tolerance may be no wider than that one's. Compiling says what differs if the model does not fit.
    pub fn like(mut self, interface: &Interface) -> Self {
        self.like = Some(interface.clone());
        self
    }

    /// Has the interface carry a recipe for making the inputs, and the plan say what that discloses. This serves the
    /// workspace, and may change in any release.
    #[doc(hidden)]
    pub fn preparation(mut self, recipe: &[u8], disclosures: &[String]) -> Self {
        self.preparation = Preparation { recipe: recipe.into(), disclosures: disclosures.to_vec() };
        self
    }

    fn check_settings(&self) -> Result<()> {
        let Settings { tolerance, records, margin, gap, insecure_degree, .. } = self.settings;
        check_positive("the tolerance", Some(tolerance))?;
        check_positive("the margin", margin)?;
        check_positive("the gap", gap)?;
        if let Some(degree) =
            insecure_degree.filter(|degree| !degree.is_power_of_two() || !(64..=131072).contains(degree))
        {
            return Err(Error::argument("the degree", degree, "use a power of two from 64 to 131072"));
        }
        if let Machine { target: Target::Cpu, gpu_memory: Some(bytes) } = self.settings.machine {
            return Err(Error::argument(
                "a GPU's memory",
                bytes,
                "the target is the CPU; make it the GPU, or leave this out",
            ));
        }
        if self.table.is_some() && !self.statements.is_empty()
            || self.table.is_none() && self.table_samples.is_some()
        {
            let remedy =
                "give a program either one table, with its `table_samples`, or arrays from `Array::input`";
            return Err(Error::argument("the kind of input", "mixed", remedy));
        }
        let counts = [
            ("the number of records", records.unwrap_or(1)),
            ("the number of shareable decryptions", usize::from(self.shareable != Some(0))),
            ("the number of outputs", self.outputs.len()),
            ("the number of inputs", self.statements.len() + usize::from(self.table.is_some())),
        ];
        counts
            .into_iter()
            .find(|&(_, count)| count == 0)
            .map_or(Ok(()), |(name, _)| Err(Error::argument(name, 0, "give at least one")))
    }

    fn inputs(&self, outputs: &[Arc<Expression>], earlier: Option<&mut Earlier<'_>>) -> Result<Inputs> {
        let demands = Demands::of(outputs)?;
        let Some(table) = &self.table else {
            let mut inputs = self.arrays(demands)?;
            return earlier.map_or(Ok(()), |own| own.hold_arrays(&mut inputs)).map(|()| inputs);
        };
        let inputs = |samples: Option<&Tensor>| table.inputs(outputs, samples, self.settings.tolerance);
        let samples = self.table_samples.as_ref();
        earlier.map_or_else(|| inputs(samples), |own| own.hold_table(&table.input(), samples, inputs))
    }

    fn arrays(&self, mut demands: Demands) -> Result<Inputs> {
        let (mut inputs, mut names, mut sources) =
            (Vec::<Arc<Expression>>::new(), Vec::new(), Vec::<Source>::new());
        let role_of = |array: &Array| {
            let id = |own: &Array| own.expression().map(|own| own.id).ok();
            let own = self.statements.iter().filter(|own| id(&own.0) == id(array));
            own.filter_map(|own| if let Statement::Role(role) = own.1 { Some(role) } else { None }).next()
        };
        let mut statements: Vec<_> = self.statements.iter().collect();
        statements.sort_by_cached_key(|own| role_of(&own.0).unwrap_or_default());
        for (array, statement) in statements {
            let input = array.expression()?;
            let Operation::Input { name, .. } = &input.operation else {
                let reason = "it is given samples or a range, but is no input; give those to the array from `Array::input`";
                return Err(Error::Operands { operation: input.origin.to_string(), reason: reason.into() });
            };
            let number = inputs.iter().position(|other| other.id == input.id).unwrap_or_else(|| {
                inputs.push(Arc::clone(input));
                names.push(name.clone());
                sources.push(Source {
                    count: input.shape.iter().product(),
                    role: role_of(array).unwrap_or_default(),
                    is_whole: demands.whole.contains(&input.id),
                    limits: demands.limits.remove(&input.id).unwrap_or_default(),
                    ..Source::default()
                });
                inputs.len() - 1
            });
            match statement {
                Statement::Samples(samples) => sources[number].samples = Some(samples.clone()),
                Statement::Columns(names) => sources[number].columns.clone_from(names),
                Statement::Range(ends) => sources[number].declared = Some(declared(input, ends)?),
                Statement::Role(role) if *role == sources[number].role => {}
                Statement::Role(_) => {
                    let reason = "it is both stored and clear; choose one".into();
                    return Err(Error::Operands { operation: input.origin.to_string(), reason });
                }
            }
        }
        if sources[0].role != Role::Sent {
            return Err(Error::argument(
                "the number of inputs in a request",
                0,
                "leave one neither stored nor clear",
            ));
        }
        let mut first = None;
        for ((input, name), source) in inputs.iter().zip(&names).zip(&mut sources) {
            if ![0, source.count].contains(&source.columns.len()) {
                let remedy = format!("give one for each of the {} values of `{name}`", source.count);
                return Err(Error::argument("the number of columns", source.columns.len(), remedy));
            }
            if source.role == Role::Clear && source.declared.is_none() {
                let reason = "a range from its samples would tell clients of them; declare one".into();
                return Err(Error::Operands { operation: input.origin.to_string(), reason });
            }
            if source.samples.is_none() && source.declared.is_none() {
                let reason = "it has neither samples nor a range; give it one of those".into();
                return Err(Error::Operands { operation: input.origin.to_string(), reason });
            }
            for (range, &limit) in source.declared.iter_mut().flatten().zip(&source.limits) {
                *range = range.within(limit);
            }
            let Some(samples) = &source.samples else { continue };
            let mut ranges = source.declared.clone().unwrap_or_else(|| source.limits.clone());
            ranges.resize(source.count, Interval::ALL);
            let (count, accepted) =
                (count_records(name, &input.shape, samples)?, Input::of(name, &input.shape, source, ranges));
            for (record, values) in samples.rows().enumerate() {
                accepted
                    .first_flaw(values)
                    .map_or(Ok(()), |index| Err(accepted.flaw_error(record, index, values[index])))?;
            }
            if count == 0 || *first.get_or_insert(count) != count {
                return Err(Error::argument(
                    "the number of samples",
                    count,
                    format!("give `{name}` at least one, and as many as the other inputs"),
                ));
            }
        }
        Ok(Inputs { expressions: inputs, names, sources, ..Inputs::default() })
    }

    /// Plans the program, or says what makes that impossible.
    pub fn compile(&self) -> Result<Program> {
        self.compile_with_progress(unwatched)
    }

    /// [`Self::compile`], with reports to a callback, which can stop it. They are in thousandths, and only roughly in step
    /// with the time.
    pub fn compile_with_progress(
        &self,
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Program> {
        let phases = Phases::new(&mut progress);
        let (mut outputs, mut finishes) = (Vec::new(), Vec::new());
        for output in &self.outputs {
            let own = output.expression()?;
            let (sent, finish) = match own.operation {
                Operation::Linked { link, slope } => (&own.operands[1], Finish::Link(link, slope)),
                Operation::Whole(_) if self.settings.tolerance < 0.5 => (own, Finish::Round),
                _ => (own, Finish::Nothing),
            };
            outputs.push(Arc::clone(sent));
            finishes.push(finish);
        }
        self.check_settings()?;
        let mut earlier =
            self.like.as_ref().map(|own| Earlier::new(own, self.settings.tolerance)).transpose()?;
        earlier.iter().try_for_each(|own| own.check_recipe(&self.preparation.recipe))?;
        let Inputs { expressions, names, sources, views, forests } =
            &self.inputs(&outputs, earlier.as_mut())?;
        let shapes: Vec<&[usize]> = outputs.iter().map(|output| &output.shape[..]).collect();
        earlier.iter().try_for_each(|own| own.check_outputs(&shapes, &finishes))?;
        let samples = &sample_records(sources);
        let (graph, pulse) = (&trace(expressions, &outputs, samples)?, phases.pulse());
        let records =
            self.settings.records.or(self.table_samples.as_ref().map(|own| own.rows().len().max(1)));
        let insecure_degree = self.like.as_ref().map_or(self.settings.insecure_degree, |own| {
            (!is_secure(&own.parameters)).then_some(own.parameters.degree())
        });
        let flooding = match &earlier {
            Some(own) => own.flooding(self.shareable, self.settings.tolerance)?,
            None => self.shareable.map(|count| Flooding::new(count, self.settings.tolerance)),
        };
        let tolerance = self.settings.tolerance - flooding.map_or(0.0, Flooding::error);
        let settings = &Settings { tolerance, records, flooding, insecure_degree, ..self.settings.clone() };
        let contract = earlier.as_ref().map(Earlier::contract);
        let compiler = Compiler {
            graph,
            forests,
            names,
            sources,
            samples,
            settings,
            contract,
            pulse,
            shortage: Cell::new(0.0),
        };
        let table = self.table.as_ref().map(TableStatement::input);
        let outline = Outline { preparation: &self.preparation, table, views, finishes: &finishes };
        let planned = compiler.compile().map_err(|error| match error {
            Error::Impossible { operation, reason } if operation == Contract::OPERATION => unlike(reason),
            other => other,
        })?;
        let program = program(&compiler, planned, outline, earlier)?;
        pulse.begin(1.0).map(|()| program)
    }
}
