//! The side that has the program, and never sees a record.

use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;

use vulkhe::backend::with_cut_keys;
use vulkhe::{Engine, Evaluator, Options, Progress};

use crate::Result;
use crate::base::progress::{Meter, unwatched};
use crate::runtime::blinding::Blinding;
use crate::runtime::messages::EvaluationKeys;
use crate::runtime::messages::Owner;
use crate::runtime::messages::Reply;
use crate::runtime::messages::Request;
use crate::runtime::pack::Pack;
use crate::runtime::program::Program;
use crate::runtime::runner::{Evaluators, Runner};

/// Runs a program on one client's requests, on a GPU or the CPU. Threads may share it, and clones are cheap.
#[derive(Clone)]
pub struct Server {
    runner: Arc<Runner>,
    /// Without keys, and with them.
    bare: Evaluator,
    evaluators: Arc<Evaluators>,
    pub(crate) owner: Owner,
    blinding: Option<Arc<Blinding>>,
}

fn with_keys(
    bare: &Evaluator,
    keys: &EvaluationKeys,
    progress: impl FnMut(Progress) -> ControlFlow<()>,
) -> vulkhe::Result<Arc<Evaluators>> {
    let evaluator = keys
        .bootstrap
        .as_ref()
        .map_or_else(|| Ok(bare.clone()), |keys| bare.with_bootstrap_keys_and_progress(keys, progress))?;
    let evaluator = keys.relin.iter().try_fold(evaluator, |evaluator, key| evaluator.with_relin_key(key))?;
    let evaluator =
        keys.whole.iter().try_fold(evaluator, |evaluator, key| evaluator.with_galois_keys(key))?;
    let (mut evaluators, mut rest) = (Evaluators::from([(0, evaluator)]), &keys.cut[..]);
    let tiers = keys.interface().description.keys.chunk_by(|a, b| a.special_primes == b.special_primes);
    for (tier, own) in tiers.map_while(|tier| Some((tier, rest.split_off(..tier.len())?))) {
        evaluators.insert(tier[0].special_primes, with_cut_keys(bare, own)?);
    }
    Ok(Arc::new(evaluators))
}

impl Server {
    /// A server on the best real GPU, or else the CPU, unless the environment chooses otherwise.
    pub fn new(program: &Program, keys: &EvaluationKeys) -> Result<Self> {
        Self::with_options(program, keys, &Options::new())
    }

    /// A server with a chosen device, budgets, validation or cross-checking.
    pub fn with_options(program: &Program, keys: &EvaluationKeys, options: &Options) -> Result<Self> {
        Self::with_options_and_progress(program, keys, options, unwatched)
    }

    /// [`Self::with_options`], with reports to a callback, which can stop it.
    pub fn with_options_and_progress(
        program: &Program,
        keys: &EvaluationKeys,
        options: &Options,
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Self> {
        program.interface.check_same(keys.interface().description.id, "set of keys")?;
        let steps = program.body.code.steps.len();
        let mut meter = Meter::new(steps * (1 + usize::from(keys.bootstrap.is_some())), progress);
        let bare = Evaluator::with_options(&program.interface.parameters, options)?;
        let evaluators = with_keys(&bare, keys, meter.part(steps))?;
        Ok(Self {
            runner: Arc::new(Runner::new(program, &bare, || meter.advance(1))?),
            bare,
            evaluators,
            owner: keys.owner.clone(),
            blinding: Blinding::new(program, keys)?,
        })
    }

    /// A server for another client, which shares this one's device and encoded weights.
    pub fn with_keys(&self, keys: &EvaluationKeys) -> Result<Self> {
        self.owner.interface.check_same(keys.interface().description.id, "set of keys")?;
        Ok(Self {
            evaluators: with_keys(&self.bare, keys, unwatched)?,
            owner: keys.owner.clone(),
            blinding: Blinding::new(self.program(), keys)?,
            ..self.clone()
        })
    }

    /// Its program.
    pub fn program(&self) -> &Program {
        &self.runner.program
    }

    /// The engine beneath, which names the device and counts.
    pub fn engine(&self) -> &Engine {
        self.bare.engine()
    }

    pub(crate) fn run_pack(&self, pack: &Pack, advance: impl FnMut(usize) -> Result<()>) -> Result<Pack> {
        self.runner.start(&self.evaluators, self.blinding.as_deref(), pack, advance)?.finish()
    }

    /// Computes the results of a request. The same request and keys give the same bytes on every device.
    pub fn run(&self, request: &Request) -> Result<Reply> {
        self.run_with_progress(request, unwatched)
    }

    /// [`Self::run`], with reports to a callback, which can stop it.
    pub fn run_with_progress(
        &self,
        request: &Request,
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Reply> {
        self.owner.check_same(&request.owner, "request")?;
        let mut meter = Meter::new(request.packs.len() * self.runner.work(), progress);
        let packs = request.packs.iter().map(|pack| self.run_pack(pack, |work| meter.advance(work)));
        Ok(Reply { owner: self.owner.clone(), packs: packs.collect::<Result<_>>()? })
    }
}

impl fmt::Debug for Server {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Server")
            .field("program", self.program())
            .field("engine", self.engine())
            .finish_non_exhaustive()
    }
}
