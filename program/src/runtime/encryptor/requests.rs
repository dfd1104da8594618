//! From records to a request.

use std::ops::ControlFlow;

use rayon::prelude::*;
use vulkhe::backend::encode_integers;
use vulkhe::{Ciphertext, Progress};

use super::Encryptor;
use crate::analysis::inputs::Role;
use crate::base::id::new_id;
use crate::base::progress::{Meter, unwatched};
use crate::ir::code::LABEL;
use crate::ir::table::{DIGITS, Digit};
use crate::ir::tensor::Tensor;
use crate::runtime::description::InputCiphertext;
use crate::runtime::input::Flaw;
use crate::runtime::interface::Version;
use crate::runtime::kept::{StoredInputs, encoded};
use crate::runtime::messages::Request;
use crate::runtime::pack::{Pack, Place, digest_of};
use crate::runtime::task::{Sums, Task};
use crate::{Refusals, Result};

impl Encryptor {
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
        let encrypt = |layout: &InputCiphertext| {
            let value = |index: u32, record: usize| {
                let row = |input: usize| source(record).map(|record| inputs[input].row(first + record));
                match (interface.description.table(), layout.input) {
                    (Some(_), DIGITS) => row(0).map_or(0.0, |row| Digit::from_index(index).of(row)),
                    (Some(_), view) => interface.description.views[view].value(index as usize, row(0)),
                    (None, number) => interface.description.inputs[number].value(index as usize, row(number)),
                }
            };
            self.encrypted(&interface.encode(layout, value)?)
        };
        let layouts: Vec<_> = interface.description.ciphertexts_of(Role::Sent).collect();
        layouts.into_par_iter().map(encrypt).collect()
    }

    /// What records add to a total. Those with flaws add nothing.
    fn share(
        &self,
        sums: &Sums,
        records: &Tensor,
        first: usize,
        flaws: &[Option<Flaw>],
    ) -> Result<Vec<Ciphertext>> {
        let (parameters, input) = (&self.interface().parameters, &self.interface().description.inputs[0]);
        let rows = (first..).zip(flaws).filter(|own| own.1.is_none()).map(|own| records.row(own.0));
        let encrypt = |values: &[i128]| self.encrypted(&encode_integers(parameters, values, LABEL)?);
        sums.of(input, rows).par_chunks(parameters.degree()).map(encrypt).collect()
    }

    /// With `has_notes`, a reply will tell the client of the flaws.
    pub(crate) fn packs(
        &self,
        inputs: &[&Tensor],
        flaws: Vec<Option<Flaw>>,
        has_notes: bool,
    ) -> Result<impl ExactSizeIterator<Item = Result<Pack>>> {
        self.check_affordable("ciphertexts for one pack", self.interface().pack_bytes())?;
        let (each, request, total) = (self.interface().records_per_pack(), new_id()?, flaws.len() as u64);
        let (task, seal) = (&self.interface().description.task, has_notes.then(|| self.seal()).transpose()?);
        if let Task::Totals(sums) = task {
            sums.check_room(0, total)?;
        }
        Ok((0..flaws.len()).step_by(each).map(move |first| {
            let flaws = &flaws[first..flaws.len().min(first + each)];
            let (notes, ciphertexts) = if let Task::Totals(sums) = task {
                let ciphertexts = self.share(sums, inputs[0], first, flaws)?;
                (digest_of(&ciphertexts).to_vec(), ciphertexts)
            } else {
                let notes = seal.as_ref().map(|seal| seal.close(flaws)).transpose()?;
                (notes.unwrap_or_default(), self.ciphertexts(inputs, first, flaws)?)
            };
            let place = (self.interface().version() > Version::First).then_some(Place {
                request,
                first: first as u64,
                total,
            });
            Ok(Pack { records: flaws.len(), place, notes, scales: Vec::new(), ciphertexts })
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
        self.request(self.packs(inputs, flaws, false)?, progress)
    }

    /// [`Self::encrypt`], where a bad record is refused alone. It keeps its place, the server cannot tell it from the
    /// others, and [`Client::decrypt_each`](crate::Client::decrypt_each) gives NaN for it. A total leaves it out.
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
        Ok((self.request(self.packs(inputs, flaws, true)?, progress)?, refusals))
    }

    /// Encrypts a value for each of the [stored inputs](crate::Interface::stored_inputs), with no axis of records.
    pub fn encrypt_stored(&self, values: &[&Tensor]) -> Result<StoredInputs> {
        self.check_affordable("ciphertexts for one pack", self.interface().pack_bytes())?;
        let ciphertexts = encoded(self.interface(), Role::Stored, values, |own| self.encrypted(own))?;
        Ok(StoredInputs { owner: self.owner.clone(), ciphertexts })
    }
}
