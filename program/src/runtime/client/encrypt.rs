//! From records to a request.

use std::ops::ControlFlow;

use rayon::prelude::*;
use vulkhe::{Ciphertext, Plaintext, Progress};

use super::Client;
use crate::base::id::new_id;
use crate::base::progress::{Meter, unwatched};
use crate::ir::code::LABEL;
use crate::ir::table::{DIGITS, Digit};
use crate::ir::tensor::Tensor;
use crate::runtime::interface::{Flaw, InputCiphertext, Version};
use crate::runtime::messages::Request;
use crate::runtime::notes::Seal;
use crate::runtime::pack::Pack;
use crate::runtime::pack::Place;
use crate::{Refusals, Result};

impl Client {
    /// For the records from `first` on, which have these flaws.
    fn ciphertexts(
        &self,
        inputs: &[&Tensor],
        first: usize,
        flaws: &[Option<Flaw>],
    ) -> Result<Vec<Ciphertext>> {
        let (interface, stand_in) = (self.interface(), flaws.iter().rposition(Option::is_none));
        // Zeros might be outside the ranges, so spare slots and refused records repeat a good record.
        let source = |record: usize| if let Some(None) = flaws.get(record) { Some(record) } else { stand_in };
        let encrypt = |layout: &InputCiphertext| -> Result<Ciphertext> {
            if layout.cells.is_empty() {
                return Ok(self.secret.encrypt_zero(LABEL, layout.level)?);
            }
            let value = |index: u32, record: usize| {
                let row = |input: usize| source(record).map(|record| inputs[input].row(first + record));
                let value = match (interface.description.table(), layout.input) {
                    (Some(_), DIGITS) => row(0).map_or(0.0, |row| Digit::from_index(index).of(row)),
                    (Some(_), view) => interface.description.views[view].value(index as usize, row(0)),
                    (None, number) => {
                        let input = &interface.description.inputs[number];
                        let range = input.ranges[index as usize];
                        let value = row(number).map_or(range.centre(), |row| row[index as usize]);
                        if input.normalized { range.to_unit(value) } else { value }
                    }
                };
                layout.scale / LABEL * value
            };
            let slots = interface.slots(|slots| {
                for &(lane, index) in &layout.cells {
                    let own = interface.lane(slots, lane as usize).iter_mut().enumerate();
                    own.for_each(|(record, slot)| *slot = value(index, record));
                }
            });
            Ok(self.secret.encrypt(&Plaintext::encode_at(
                &interface.parameters,
                &slots,
                LABEL,
                layout.level,
            )?)?)
        };
        interface.description.ciphertexts.par_iter().map(encrypt).collect()
    }

    /// With notes on the flaws, if there is a seal for them.
    pub(crate) fn packs(
        &self,
        inputs: &[&Tensor],
        flaws: Vec<Option<Flaw>>,
        seal: Option<Seal>,
    ) -> Result<impl ExactSizeIterator<Item = Result<Pack>>> {
        self.check_affordable("ciphertexts for one pack", self.interface().pack_bytes())?;
        let (each, request, total) = (self.interface().records_per_pack(), new_id()?, flaws.len() as u64);
        Ok((0..flaws.len()).step_by(each).map(move |first| {
            let flaws = &flaws[first..flaws.len().min(first + each)];
            let place = Place { request, first: first as u64, total };
            Ok(Pack {
                records: flaws.len(),
                place: (self.interface().version() > Version::First).then_some(place),
                notes: seal.as_ref().map(|seal| seal.close(flaws)).transpose()?.unwrap_or_default(),
                scales: Vec::new(),
                ciphertexts: self.ciphertexts(inputs, first, flaws)?,
            })
        }))
    }

    fn request(
        &self,
        packs: impl ExactSizeIterator<Item = Result<Pack>>,
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Request> {
        let mut meter = Meter::new(packs.len(), progress);
        let packs = packs.map(|pack| meter.advance(1).and(pack)).collect::<Result<_>>()?;
        Ok(Request { owner: self.owner.clone(), packs })
    }

    /// Encrypts records. It refuses them all for NaN, a wrong shape, or a value outside its range.
    pub fn encrypt(&self, inputs: &[&Tensor]) -> Result<Request> {
        self.encrypt_with_progress(inputs, unwatched)
    }

    /// [`Self::encrypt`], with reports to a callback, which can stop it.
    pub fn encrypt_with_progress(
        &self,
        inputs: &[&Tensor],
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Request> {
        let flaws = vec![None; self.interface().check(inputs)?];
        self.request(self.packs(inputs, flaws, None)?, progress)
    }

    /// [`Self::encrypt`], where a bad record is refused alone. It keeps its place, the server cannot tell it from the
    /// others, and [`Self::decrypt_each`] gives NaN for it.
    pub fn encrypt_each(&self, inputs: &[&Tensor]) -> Result<(Request, Refusals)> {
        self.encrypt_each_with_progress(inputs, unwatched)
    }

    /// [`Self::encrypt_each`], with reports to a callback, which can stop it.
    pub fn encrypt_each_with_progress(
        &self,
        inputs: &[&Tensor],
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<(Request, Refusals)> {
        let flaws = self.interface().flaws(inputs)?;
        let refusals = self.interface().refusals(inputs, &flaws).collect();
        Ok((self.request(self.packs(inputs, flaws, Some(Seal::new(&self.secret)?))?, progress)?, refusals))
    }
}
