//! The side that has the rows, and never sees a query.

use std::fmt;
use std::ops::ControlFlow;

use rayon::prelude::*;
use vulkhe::backend::{with_cut_keys, zero_from};
use vulkhe::{Ciphertext, DeviceCiphertext, Engine, Evaluator, Options, Progress};
use zeroize::Zeroizing;

use super::answer::{Answer, Heading};
use super::block::Geometry;
use super::catalogue::{Block, Catalogue, Keeping};
use super::circuit::{Blockwise, Source};
use super::clear::ClearBlock;
use super::index::Index;
use super::query::{Query, Wanted};
use crate::base::id::fill_randomly;
use crate::base::progress::{Meter, unwatched};
use crate::ir::code::LABEL;
use crate::runtime::messages::{EvaluationKeys, Owner};
use crate::{Error, Result};

/// How often a search starts again, when a change to the index takes a block's file from under it.
const RESTARTS: usize = 3;

/// Answers one client's queries, on a GPU or the CPU. Threads may share it, and clones are cheap.
#[derive(Clone)]
pub struct Searcher {
    owner: Owner,
    high: Evaluator,
    low: Evaluator,
    zero: Ciphertext,
}

impl Searcher {
    /// On the best real GPU, or else the CPU, unless the environment chooses otherwise.
    pub fn new(keys: &EvaluationKeys) -> Result<Self> {
        Self::with_options(keys, &Options::new())
    }

    /// With a chosen device, budgets, validation or cross-checking.
    pub fn with_options(keys: &EvaluationKeys, options: &Options) -> Result<Self> {
        let Geometry { layout, parameters } = Geometry::of(keys.interface())?;
        let lows = layout.threshold.as_ref().map_or(0, |_| parameters.slots().ilog2() as usize + 1);
        let (bare, (high, low)) =
            (Evaluator::with_options(parameters, options)?, keys.cut.split_at(keys.cut.len() - lows));
        let zero = keys.public.clone().expect("a search's keys begin with an encryption of zero");
        Ok(Self {
            owner: keys.owner.clone(),
            high: with_cut_keys(&bare, high)?,
            low: with_cut_keys(&bare, low)?,
            zero,
        })
    }

    /// The engine beneath, which names the device and counts.
    pub fn engine(&self) -> &Engine {
        self.high.engine()
    }

    /// Reads each block once, so memory does not grow with the rows, but for an answer with all their scores.
    pub fn search(&self, index: &Index, query: &Query) -> Result<Answer> {
        self.search_shard(index, query, (0, 1), unwatched)
    }

    /// One of so many shards of [`Self::search`], numbered from 0, for [`Answer::join`]. It reports blocks to a callback,
    /// which can stop it.
    pub fn search_shard(
        &self,
        index: &Index,
        query: &Query,
        (shard, shards): (u32, u32),
        mut progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Answer> {
        self.owner.check_same(&query.owner, "query")?;
        self.owner.interface.check_same(index.interface.description.id, "index")?;
        if shard >= shards {
            return Err(Error::argument(
                "a shard",
                (shard, shards),
                "give its number from 0, and then the count of shards",
            ));
        }
        let (mut catalogue, mut restarts) = (index.catalogue()?, 0..RESTARTS);
        loop {
            if matches!(catalogue.keeping, Keeping::Encrypted(key) if key != self.owner.key) {
                return Err(Error::OtherKey { object: "index" });
            }
            let [start, end] = [shard, shard + 1]
                .map(|own| (catalogue.blocks.len() as u64 * u64::from(own) / u64::from(shards)) as usize);
            let blocks = &catalogue.blocks[start..end];
            match self.ciphertexts(index, &catalogue, blocks, query, Meter::new(blocks.len(), &mut progress))
            {
                Ok(ciphertexts) => {
                    let listed = blocks.iter().filter(|_| query.wanted == Wanted::Scores);
                    let heading = Heading {
                        query: query.name(),
                        wanted: query.wanted,
                        stamp: catalogue.stamp,
                        shards,
                        parts: vec![shard],
                        blocks: listed.map(|own| (own.number, own.live.clone())).collect(),
                    };
                    return Ok(Answer { owner: self.owner.clone(), heading, ciphertexts });
                }
                Err(error @ Error::Scheme(vulkhe::Error::Cancelled)) => return Err(error),
                Err(error) => {
                    let now = index.catalogue()?;
                    catalogue = (now.stamp != catalogue.stamp && restarts.next().is_some())
                        .then_some(now)
                        .ok_or(error)?;
                }
            }
        }
    }

    /// By the keys for powers of two.
    fn rotated(&self, value: &DeviceCiphertext, by: u64) -> vulkhe::Result<DeviceCiphertext> {
        let mut bits = (0..self.low.parameters().slots().ilog2()).filter(|bit| by >> bit & 1 == 1);
        bits.try_fold(value.clone(), |own, bit| self.low.rotate(&own, 1 << bit))
    }

    /// Otherwise, whoever saw a query and its answer could solve for the server's own rows.
    fn blinded(&self, value: Option<&DeviceCiphertext>) -> Result<Ciphertext> {
        let mut secret = Zeroizing::new([0; 32]);
        fill_randomly(&mut *secret)?;
        let zero = zero_from(&self.zero, &secret, 0)?;
        let Some(value) = value else { return Ok(zero) };
        Ok(self.low.download(&self.low.add(&value.with_scale(LABEL)?, &self.low.upload(&zero)?)?)?)
    }

    fn ciphertexts(
        &self,
        index: &Index,
        catalogue: &Catalogue,
        blocks: &[Block],
        query: &Query,
        mut meter: Meter<impl FnMut(Progress) -> ControlFlow<()>>,
    ) -> Result<Vec<Ciphertext>> {
        let (geometry, wanted, low) = (Geometry::of(&self.owner.interface)?, query.wanted, &self.low);
        let uploaded = self
            .high
            .upload(&query.ciphertext)?
            .with_scale(geometry.scale_at(geometry.parameters.top_level()))?;
        let babies = Blockwise::rotations(geometry, &self.high, uploaded)?;
        let blockwise = Blockwise { geometry, high: &self.high, low, babies, wanted };
        let results = |block: &Block| {
            let source = match catalogue.keeping {
                Keeping::Clear => Source::Clear(ClearBlock::read(geometry, &*index.shelf, block)?),
                _ => Source::Encrypted(index.shelf.open(block.file, block.bytes)?),
            };
            blockwise.results(block, source)
        };
        // The second table has each block's slots rotated by its number, by Horner's rule from the last block.
        let (mut scores, mut sums, mut slanted, mut last) = (Vec::new(), Vec::new(), Vec::new(), 0);
        let folded = |sums: &[DeviceCiphertext], by: u64, own: &[DeviceCiphertext]| match sums {
            [] => Ok(own.to_vec()),
            _ => sums.par_iter().zip(own).map(|(sum, own)| low.add(&self.rotated(sum, by)?, own)).collect(),
        };
        for window in blocks.rchunks(geometry.window()) {
            let all = window.par_iter().map(results).collect::<Result<Vec<_>>>()?;
            for (block, own) in window.iter().zip(all).rev() {
                match wanted {
                    Wanted::Scores => scores.push(self.blinded(Some(&own[0]))?),
                    _ => sums = folded(&sums, 0, &own)?,
                }
                if wanted == Wanted::Matches {
                    (slanted, last) =
                        (folded(&slanted, last.max(block.number) - block.number, &own)?, block.number);
                }
            }
            meter.advance(window.len())?;
        }
        if wanted == Wanted::Scores {
            return Ok(scores.into_iter().rev().collect());
        }
        let finish = |number: usize| {
            let value = match (wanted, sums.get(number)) {
                (Wanted::Count, Some(own)) => {
                    let mut bits = 0..low.parameters().slots().ilog2();
                    Some(bits.try_fold(own.clone(), |sum, bit| low.add(&sum, &low.rotate(&sum, 1 << bit)?))?)
                }
                (_, Some(own)) => Some(own.clone()),
                (_, None) => {
                    slanted.get(number - sums.len()).map(|own| self.rotated(own, last)).transpose()?
                }
            };
            self.blinded(value.as_ref())
        };
        (0..Answer::length(geometry, wanted, 0)).into_par_iter().map(finish).collect()
    }
}

impl fmt::Debug for Searcher {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Searcher").field("engine", self.engine()).finish_non_exhaustive()
    }
}
