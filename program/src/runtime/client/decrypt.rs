//! From a reply to results, and to the reasons for those that are withheld. docs/promise.md has the argument.

use rayon::prelude::*;
use vulkhe::Ciphertext;
use zeroize::Zeroizing;

use super::Client;
use super::sharing::flood;
use crate::base::error::unless_refused;
use crate::ir::code::LABEL;
use crate::ir::contract::Watch;
use crate::ir::tensor::Tensor;
use crate::runtime::interface::Interface;
use crate::runtime::interface::Version;
use crate::runtime::messages::Owner;
use crate::runtime::messages::Reply;
use crate::runtime::notes::Opener;
use crate::runtime::pack::Pack;
use crate::{Error, Refusals, Result};

/// A decrypted pack.
struct Opened<'a> {
    interface: &'a Interface,
    /// Of its records, among those of the reply.
    numbers: std::ops::Range<usize>,
    /// Of each ciphertext, unless that filled its modulus.
    slots: Vec<Option<Zeroizing<Vec<f64>>>>,
}

impl Opened<'_> {
    /// For each place in the pack, its largest slot in the witnesses of this kind, in thresholds.
    fn loudness(&self, wanted: Watch) -> Option<Vec<f64>> {
        let (watches, each) = (&self.interface.description.witnesses, self.interface.records_per_pack());
        let mut loudness = vec![0.0f64; each];
        let witnesses = self.slots[self.slots.len() - watches.len()..].iter().zip(watches);
        for (slots, _) in witnesses.filter(|&(_, &watch)| watch == wanted) {
            for lane in slots.as_ref()?.chunks(each) {
                loudness.iter_mut().zip(lane).for_each(|(loudest, slot)| *loudest = loudest.max(slot.abs()));
            }
        }
        Some(loudness)
    }

    /// Each output's values for all the records, with NaN for those of a ciphertext that overflowed.
    fn values(&self) -> Vec<Vec<f64>> {
        let (mut rest, each) = (&self.slots[..], self.interface.records_per_pack());
        let outputs = self.interface.description.outputs.iter().map(|output| {
            let blocks;
            (blocks, rest) = rest.split_at(output.blocks);
            let of_record = |record: usize| {
                output.cells.iter().map(move |&(lane, block)| {
                    blocks[block as usize]
                        .as_ref()
                        .map_or(f64::NAN, |slots| slots[lane as usize * each + record])
                })
            };
            (0..self.numbers.len()).flat_map(of_record).collect()
        });
        outputs.collect()
    }

    /// The first output of a record that is outside its range.
    fn stray_output(&self, values: &[Vec<f64>], record: usize) -> Option<usize> {
        self.interface.description.outputs.iter().zip(values).position(|(output, values)| {
            let own = &values[record * output.cells.len()..][..output.cells.len()];
            !own.iter().all(|&value| output.range.contains(value))
        })
    }

    /// Adds the reason for each record that is withheld, unless it has one.
    fn judge(&self, values: &[Vec<f64>], refusals: &mut Refusals) {
        let (first, count, harmless) =
            (self.numbers.start, self.numbers.len(), self.interface.description.harmless);
        // A witness that has wrapped around is loud for good records too.
        let is_legible = |loudness: &Vec<f64>| {
            count == 1
                || loudness.iter().any(|&own| own <= 1.0)
                || loudness.iter().all(|&own| own <= harmless)
        };
        let (ranges, gaps) = (self.loudness(Watch::Range).filter(is_legible), self.loudness(Watch::Gap));
        let strays: Vec<Option<usize>> = (0..count).map(|record| self.stray_output(values, record)).collect();
        // Version 1 has no room for a result outside its range.
        let may_have_wrapped =
            self.interface.version() == Version::First && count > 1 && strays.iter().any(Option::is_some);
        let is_sound = ranges.as_ref().is_some_and(|loudness| loudness.iter().all(|&own| own <= harmless))
            && self.slots.iter().all(Option::is_some)
            && !may_have_wrapped;
        let is_loud =
            |loudness: &Option<Vec<f64>>, own: usize| loudness.as_ref().is_some_and(|all| all[own] > 1.0);
        let culprit = (0..count)
            .filter(|&own| is_loud(&ranges, own) && !refusals.contains_key(&(first + own)))
            .max_by_key(|&own| ranges.as_ref().map(|loudness| loudness[own].to_bits()));
        for (record, own) in self.numbers.clone().zip(0..) {
            // A range comes first, since a comparison beyond its range gives nonsense.
            let reason = match (culprit, strays[own]) {
                _ if is_loud(&ranges, own) => {
                    Error::LeftRange { record, operation: "a value (which `simulate` names)".into() }
                }
                (Some(culprit), _) if !is_sound => Error::Spoiled { record, culprit: first + culprit },
                _ if !is_sound => Error::Overflow { records: self.numbers.clone() },
                _ if is_loud(&gaps, own) => Error::WithinGap { record, operation: "a comparison".into() },
                (_, Some(output)) => Error::LeftRange { record, operation: format!("output {output}") },
                (_, None) => continue,
            };
            refusals.entry(record).or_insert(reason);
        }
    }
}

/// The results of the packs so far.
pub(crate) struct Decryption<'a> {
    client: &'a Client,
    opener: Option<Opener>,
    count: usize,
    outputs: Vec<Vec<f64>>,
    pub(crate) refusals: Refusals,
}

impl<'a> Decryption<'a> {
    pub(crate) fn new(client: &'a Client) -> Self {
        let outputs = vec![Vec::new(); client.interface().outputs().len()];
        Self { client, opener: None, count: 0, outputs, refusals: Refusals::new() }
    }

    pub(crate) fn add(&mut self, pack: &Pack) -> Result<()> {
        let interface = self.client.interface();
        if !pack.notes.is_empty() {
            let opener = self.opener.take().map_or_else(|| Opener::new(&self.client.secret), Ok)?;
            let noted = (self.count..).zip(self.opener.insert(opener).open(&pack.notes)?);
            self.refusals
                .extend(noted.filter_map(|(record, flaw)| Some((record, interface.noted(record, flaw?)))));
        }
        let opened = self.client.open(pack, self.count)?;
        let mut values = opened.values();
        if let Some(flooding) = interface.description.flooding {
            self.client.shared.spend(self.client.owner().key, pack.records as u64, flooding.decryptions)?;
            values.iter_mut().try_for_each(|own| flood(own, flooding))?;
        }
        opened.judge(&values, &mut self.refusals);
        for ((all, own), output) in self.outputs.iter_mut().zip(values).zip(&interface.description.outputs) {
            all.extend(own.chunks(output.cells.len()).flat_map(|record| output.finished(record)));
        }
        self.count += pack.records;
        Ok(())
    }

    pub(crate) fn finish(self) -> (Vec<Tensor>, Refusals) {
        let output = |(shape, mut values): (&[usize], Vec<f64>)| {
            let length: usize = shape.iter().product();
            self.refusals.keys().for_each(|record| values[record * length..][..length].fill(f64::NAN));
            Tensor::of_records(self.count, shape, values)
        };
        (self.client.interface().outputs().zip(self.outputs).map(output).collect(), self.refusals)
    }
}

impl Client {
    fn open(&self, pack: &Pack, first: usize) -> Result<Opened<'_>> {
        let interface = self.interface();
        let scales = if pack.scales.is_empty() { &interface.description.scales } else { &pack.scales };
        let decrypt = |(ciphertext, scale): (&Ciphertext, &f64)| match self
            .secret
            .decrypt(ciphertext)?
            .decode_checked()
        {
            Ok(mut slots) => {
                slots.iter_mut().for_each(|slot| *slot *= LABEL / scale);
                Ok(Some(Zeroizing::new(slots)))
            }
            Err(vulkhe::Error::Overflow { .. }) => Ok(None),
            Err(other) => Err(other.into()),
        };
        let slots = pack.ciphertexts.par_iter().zip(scales).map(decrypt).collect::<Result<_>>()?;
        Ok(Opened { interface, numbers: first..first + pack.records, slots })
    }

    pub(crate) fn decrypt_packs(
        &self,
        owner: &Owner,
        packs: impl Iterator<Item = Result<Pack>>,
    ) -> Result<(Vec<Tensor>, Refusals)> {
        self.owner().check_same(owner, "reply")?;
        let mut decryption = Decryption::new(self);
        for pack in packs {
            decryption.add(&pack?)?;
        }
        Ok(decryption.finish())
    }

    /// The records whose results it may still decrypt, if those [may be shared](crate::ProgramBuilder::shareable).
    pub fn decryptions_left(&self) -> Result<Option<u64>> {
        let left = |limit: u64| Ok(limit.saturating_sub(self.shared.spend(self.owner().key, 0, limit)?));
        self.interface().shareable().map(left).transpose()
    }

    /// Decrypts results. It refuses them all if a record left a calibrated range on the way, or came too near a tie.
    pub fn decrypt(&self, reply: &Reply) -> Result<Vec<Tensor>> {
        unless_refused(self.decrypt_each(reply)?)
    }

    /// [`Self::decrypt`], where a record that is refused gets NaN. Unless the plan
    /// [isolates records](crate::Plan::isolates_records), one far from the samples can take its whole pack with it.
    pub fn decrypt_each(&self, reply: &Reply) -> Result<(Vec<Tensor>, Refusals)> {
        // A reply that is too long must not use up what is left.
        if let Some(limit) = self.interface().shareable() {
            self.shared.check_room(self.owner().key, reply.records() as u64, limit)?;
        }
        self.decrypt_packs(&reply.owner, reply.packs.iter().cloned().map(Ok))
    }
}
