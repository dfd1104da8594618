//! One client's keys, on each of a server's stations.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::OnceLock;

use vulkhe::backend::{Replays, with_cut_keys};
use vulkhe::{Evaluator, Progress};

use super::messages::EvaluationKeys;
use super::runner::Keyed;
use super::stations::{Station, Stations};
use crate::Result;

pub(crate) struct Keyring {
    /// For the spare station, which may open later. The evaluators share their words.
    keys: EvaluationKeys,
    /// By station.
    evaluators: Vec<OnceLock<Keyed>>,
}

fn with_keys(
    bare: &Evaluator,
    keys: &EvaluationKeys,
    progress: impl FnMut(Progress) -> ControlFlow<()>,
) -> vulkhe::Result<Keyed> {
    let evaluator = keys
        .bootstrap
        .as_ref()
        .map_or_else(|| Ok(bare.clone()), |keys| bare.with_bootstrap_keys_and_progress(keys, progress))?;
    let evaluator = keys.relin.iter().try_fold(evaluator, |evaluator, key| evaluator.with_relin_key(key))?;
    let evaluator =
        keys.whole.iter().try_fold(evaluator, |evaluator, key| evaluator.with_galois_keys(key))?;
    let (mut evaluators, mut rest) = (BTreeMap::from([(0, evaluator)]), &keys.cut[..]);
    let tiers = keys.interface().description.keys.chunk_by(|a, b| a.special_primes == b.special_primes);
    for (tier, own) in tiers.map_while(|tier| Some((tier, rest.split_off(..tier.len())?))) {
        evaluators.insert(tier[0].special_primes, with_cut_keys(bare, own)?);
    }
    Ok(Keyed { evaluators, replays: Replays::default() })
}

impl Keyring {
    pub(crate) fn new(keys: &EvaluationKeys, stations: &Stations) -> Self {
        Self { keys: keys.clone(), evaluators: (0..stations.most()).map(|_| OnceLock::new()).collect() }
    }

    /// Those for `station`, which the first call makes.
    pub(crate) fn evaluators(
        &self,
        station: &Station,
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<&Keyed> {
        let cell = &self.evaluators[station.number];
        if let Some(evaluators) = cell.get() {
            return Ok(evaluators);
        }
        // Not under the cell's lock: a rayon thread that waits for it could be the one that must fill it.
        let evaluators = with_keys(&station.bare, &self.keys, progress)?;
        Ok(cell.get_or_init(|| evaluators))
    }
}
