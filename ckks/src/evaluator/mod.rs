//! The strict evaluator: SEAL's operations and rules, written once over ring operations.

mod arithmetic;
mod in_place;
mod levels;
mod matmul;
mod products;
mod rotations;
mod switch_noise;
mod transfer;
mod values;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use matmul::Dimensions;
pub use transfer::Download;
use values::level_of;
pub use values::{DeviceCiphertext, DevicePlaintext, HostOperand, Operand};
use vulkhe_engine::{DeviceBatch, Op, Rotation, SwitchKey};

use crate::bootstrap::Refresher;
use crate::{Engine, EngineError, Error, GaloisKeys, ObjectKind, Options, Parameters, RelinKey, Result};

/// A key in use, whose copies leave the devices when the last evaluator with it goes.
struct HeldKey {
    key: SwitchKey,
    engine: Arc<Engine>,
}

impl Drop for HeldKey {
    fn drop(&mut self) {
        self.engine.forget_key(&self.key);
    }
}

/// Computes on ciphertexts, on a GPU or the CPU, with SEAL's results bit for bit.
///
/// Upload, compute, download: on a GPU only downloads wait. Every method takes batches, and a batch
/// of one is broadcast against a larger one. As in SEAL, operands must share a level, and sums a
/// scale; [`Self::manage`] does that bookkeeping for you.
///
/// Threads may share an evaluator. Clones share its device and values but can hold other keys, so
/// a server can serve many clients from one device.
#[derive(Clone)]
pub struct Evaluator {
    parameters: Parameters,
    pub(crate) engine: Arc<Engine>,
    relin_key: Option<Arc<HeldKey>>,
    galois_keys: Arc<BTreeMap<usize, Arc<HeldKey>>>,
    allows_transparent: bool,
    checks_noise: bool,
    refuses_noise: bool,
    /// Of a noisy key switch; clones share it.
    has_warned: Arc<AtomicBool>,
    pub(crate) refresher: Refresher,
}

impl Evaluator {
    /// An evaluator on the best real GPU, or else the CPU, unless the environment chooses otherwise.
    pub fn new(parameters: &Parameters) -> Result<Self> {
        Self::with_options(parameters, &Options::new())
    }

    /// An evaluator with a chosen device, budgets, validation or cross-checking.
    pub fn with_options(parameters: &Parameters, options: &Options) -> Result<Self> {
        let engine = Arc::new(Engine::open(parameters.ring(), options)?);
        Ok(Self {
            parameters: parameters.clone(),
            engine,
            relin_key: None,
            galois_keys: Arc::default(),
            allows_transparent: false,
            checks_noise: true,
            refuses_noise: false,
            has_warned: Arc::default(),
            refresher: Refresher::default(),
        })
    }

    fn hold(&self, key: &SwitchKey) -> Arc<HeldKey> {
        Arc::new(HeldKey { key: key.clone(), engine: Arc::clone(&self.engine) })
    }

    /// A clone with this relinearization key. Keys reach a device when they are first used.
    pub fn with_relin_key(&self, key: &RelinKey) -> Result<Self> {
        self.parameters.check_same(&key.parameters, ObjectKind::RelinKey)?;
        Ok(self.with_keys(Some(&key.key.key), []))
    }

    /// A clone with these Galois keys as well as those that it has.
    pub fn with_galois_keys(&self, keys: &GaloisKeys) -> Result<Self> {
        self.parameters.check_same(&keys.parameters, ObjectKind::GaloisKeys)?;
        Ok(self.with_keys(None, keys.keys.iter().map(|(&element, seeded)| (element, &seeded.key))))
    }

    pub(crate) fn with_keys<'a>(
        &self,
        relin: Option<&SwitchKey>,
        galois: impl IntoIterator<Item = Rotation<'a>>,
    ) -> Self {
        let mut all = BTreeMap::clone(&self.galois_keys);
        all.extend(galois.into_iter().map(|(element, key)| (element, self.hold(key))));
        let relin_key = relin.map(|key| self.hold(key)).or_else(|| self.relin_key.clone());
        Self { relin_key, galois_keys: Arc::new(all), ..self.clone() }
    }

    /// A clone with the keys of `other` too, which shares its device.
    pub(crate) fn with_keys_of(&self, other: &Self) -> Self {
        let all = self
            .galois_keys
            .iter()
            .chain(&*other.galois_keys)
            .map(|(&element, held)| (element, Arc::clone(held)));
        let relin_key = other.relin_key.clone().or_else(|| self.relin_key.clone());
        Self { relin_key, galois_keys: Arc::new(all.collect()), ..self.clone() }
    }

    /// A clone with no keys, that can work at every level of the chain.
    pub(crate) fn on_whole_chain(&self) -> Self {
        let parameters = self.parameters.whole_chain();
        Self {
            parameters,
            relin_key: None,
            galois_keys: Arc::default(),
            refresher: Refresher::default(),
            ..self.clone()
        }
    }

    /// A clone that will download results that hide nothing, such as `x − x`.
    #[must_use]
    pub fn allow_transparent(&self) -> Self {
        Self { allows_transparent: true, ..self.clone() }
    }

    /// Its parameters.
    pub fn parameters(&self) -> &Parameters {
        &self.parameters
    }

    /// The engine beneath, which names the device, counts, waits, and hands memory back.
    pub fn engine(&self) -> &Engine {
        &self.engine
    }

    /// The level of an operand, which must be this evaluator's: another's means nothing here.
    pub(crate) fn own_level(&self, operand: &impl Operand) -> Result<usize> {
        if self.engine.owns(operand.parts().0) {
            Ok(level_of(operand))
        } else {
            Err(EngineError::ForeignBatch.into())
        }
    }

    fn shared_level(&self, left: &impl Operand, right: &impl Operand) -> Result<usize> {
        let (left, right) = (self.own_level(left)?, self.own_level(right)?);
        if left == right { Ok(left) } else { Err(Error::LevelMismatch { left, right }) }
    }

    /// Runs a ring operation whose result has this scale.
    pub(crate) fn run<T: Operand>(&self, op: &Op<'_, DeviceBatch>, scale: f64) -> Result<T> {
        Ok(T::from_parts(self.engine.run(op)?, scale))
    }

    pub(crate) fn relin_key(&self) -> Result<&SwitchKey> {
        self.parameters.layout()?;
        self.relin_key.as_ref().map(|held| &held.key).ok_or(Error::MissingRelinKey)
    }

    pub(crate) fn check_pair(&self, operation: &'static str, operand: &DeviceCiphertext) -> Result<()> {
        self.own_level(operand)?;
        if operand.size() == 2 {
            Ok(())
        } else {
            Err(Error::NotRelinearized { operation, size: operand.size() })
        }
    }
}

impl fmt::Debug for Evaluator {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Evaluator")
            .field("parameters", &self.parameters)
            .field("engine", &self.engine)
            .finish_non_exhaustive()
    }
}
