//! The side that has the program, and never sees a record.

use std::fmt;
use std::ops::ControlFlow;
use std::sync::Arc;

use vulkhe::{Engine, Options, Progress};

use crate::Result;
use crate::base::progress::{Meter, unwatched};
use crate::ir::tensor::Tensor;
use crate::runtime::blinding::Blinding;
use crate::runtime::kept::{self, KeptInputs, StoredInputs};
use crate::runtime::keyring::Keyring;
use crate::runtime::messages::EvaluationKeys;
use crate::runtime::messages::Owner;
use crate::runtime::messages::Reply;
use crate::runtime::messages::Request;
use crate::runtime::pack::Pack;
use crate::runtime::program::Program;
use crate::runtime::replies::Replies;
use crate::runtime::stations::Stations;

/// Runs a program on one client's requests, on GPUs or the CPU. Threads may share it, and clones are cheap.
///
/// Packs, of one request or of several, spread over its devices and their tiles. If a device is lost or hangs, it
/// logs a warning and never uses that device again. The work goes to the others, or else to the CPU.
#[derive(Clone)]
pub struct Server {
    stations: Arc<Stations>,
    keyring: Arc<Keyring>,
    pub(crate) owner: Owner,
    blinding: Option<Arc<Blinding>>,
    kept: KeptInputs,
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
        program.interface.check_keys(keys.interface().keys_name()?)?;
        let steps = program.body.code.steps.len();
        let work = options.by_device().len() * steps * (1 + usize::from(keys.bootstrap.is_some()));
        let mut meter = Meter::new(work, progress);
        let stations = Arc::new(Stations::open(program, options, || meter.advance(1))?);
        let keyring = Arc::new(Keyring::new(keys, &stations));
        stations
            .working()
            .try_for_each(|station| keyring.evaluators(station, meter.part(steps)).map(drop))?;
        Self::with_keyring(stations, keyring, keys)
    }

    fn with_keyring(stations: Arc<Stations>, keyring: Arc<Keyring>, keys: &EvaluationKeys) -> Result<Self> {
        let owner = Owner { interface: stations.program().interface.clone(), key: keys.owner.key };
        let kept = KeptInputs { stored: None, clear: stations.clear.clone() };
        Ok(Self { blinding: Blinding::new(stations.program(), keys)?, stations, keyring, owner, kept })
    }

    /// A server for another client, which shares this one's devices, encoded weights and clear inputs.
    pub fn with_keys(&self, keys: &EvaluationKeys) -> Result<Self> {
        let kept = KeptInputs { stored: None, clear: self.kept.clear.clone() };
        Ok(Self { kept, ..Self::on(&self.stations, keys)? })
    }

    /// The same server, with these [stored inputs](crate::ProgramBuilder::stored) for every request.
    pub fn with_stored_inputs(&self, inputs: &StoredInputs) -> Result<Self> {
        self.owner.check_same(&inputs.owner, "set of stored inputs")?;
        let kept = KeptInputs { stored: Some(Arc::clone(&inputs.ciphertexts)), ..self.kept.clone() };
        Ok(Self { kept, ..self.clone() })
    }

    /// The same server, with these values of the [clear inputs](crate::Interface::clear_inputs) in the place of its program's.
    pub fn with_clear_inputs(&self, values: &[&Tensor]) -> Result<Self> {
        let kept =
            KeptInputs { clear: Some(kept::clear(&self.owner.interface, values)?), ..self.kept.clone() };
        Ok(Self { kept, ..self.clone() })
    }

    pub(crate) fn on(stations: &Arc<Stations>, keys: &EvaluationKeys) -> Result<Self> {
        stations.program().interface.check_keys(keys.interface().keys_name()?)?;
        let keyring = Arc::new(Keyring::new(keys, stations));
        for station in stations.working() {
            keyring.evaluators(station, unwatched).map(drop).or_else(|error| station.give_up_for(error))?;
        }
        Self::with_keyring(Arc::clone(stations), keyring, keys)
    }

    /// Its program.
    pub fn program(&self) -> &Program {
        self.stations.program()
    }

    /// The engine beneath, which names the device and counts. With several, it is the first of [`Self::engines`].
    pub fn engine(&self) -> &Engine {
        self.engines().next().unwrap_or_else(|| self.stations.chosen[0].bare.engine())
    }

    /// An engine for each device that it still uses.
    pub fn engines(&self) -> impl Iterator<Item = &Engine> {
        self.stations.working().map(|station| station.bare.engine())
    }

    /// The reply to each pack, in order.
    pub(crate) fn replies(
        &self,
        packs: impl Iterator<Item = Result<Pack>>,
        advance: impl FnMut(usize) -> Result<()>,
    ) -> impl Iterator<Item = Result<Pack>> {
        let packs = packs.map(|pack| self.kept.completed(&self.owner.interface, pack?));
        Replies::new(&self.stations, &self.keyring, self.blinding.as_deref(), packs, advance)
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
        let mut meter = Meter::new(request.packs.len() * self.stations.chosen[0].runner.work(), progress);
        let packs = self.replies(request.packs.iter().cloned().map(Ok), |work| meter.advance(work));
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
