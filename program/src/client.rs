//! The side that has the data and the secret key.

use std::fmt;
use std::io::{Read, Write};
use std::ops::{ControlFlow, Range};

use rayon::prelude::*;
use vulkhe::{Ciphertext, Plaintext, Progress, SecretKey};
use zeroize::Zeroizing;

use crate::code::LABEL;
use crate::files::{Kind, PackReader, write_packs};
use crate::interface::View;
use crate::messages::{Owner, Pack};
use crate::progress::{Meter, unwatched};
use crate::schedule::Watch;
use crate::{Error, EvaluationKeys, Interface, Reply, Request, Result, Tensor};

/// Making bootstrapping's keys takes as long as this many others.
const BOOTSTRAP_KEYS: usize = 60;

/// Holds a secret key for one program: encrypts records and decrypts results.
///
/// Inputs and results are arrays with a first axis of records, in the program's order.
pub struct Client {
    pub(crate) owner: Owner,
    pub(crate) secret: SecretKey,
}

/// Decrypted results so far.
struct Results {
    records: usize,
    outputs: Vec<Vec<f64>>,
}

pub(crate) fn check_trusted(interface: &Interface) -> Result<()> {
    let remedy =
        "it would hide nothing, so ask for one with 128-bit security, or for a test call `allow_insecure`";
    if interface.is_trusted {
        Ok(())
    } else {
        Err(Error::argument("the interface", format_args!("insecure"), remedy))
    }
}

impl Client {
    /// Makes a new secret key.
    pub fn new(interface: &Interface) -> Result<Self> {
        check_trusted(interface)?;
        let mut key = [0; 16];
        getrandom::fill(&mut key).map_err(|error| std::io::Error::other(error.to_string()))?;
        Ok(Self {
            owner: Owner { interface: interface.clone(), key },
            secret: SecretKey::generate(&interface.parameters)?,
        })
    }

    /// The interface of its program.
    pub fn interface(&self) -> &Interface {
        &self.owner.interface
    }

    /// Makes the keys that a server needs.
    pub fn evaluation_keys(&self) -> Result<EvaluationKeys> {
        self.evaluation_keys_with_progress(unwatched)
    }

    /// [`Self::evaluation_keys`], with reports to a callback, which can stop it.
    pub fn evaluation_keys_with_progress(
        &self,
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<EvaluationKeys> {
        let description = &self.interface().description;
        let mut meter = Meter::new(
            usize::from(description.bootstraps) * BOOTSTRAP_KEYS + 1 + description.rotations.len(),
            progress,
        );
        let bootstrap = description
            .bootstraps
            .then(|| self.secret.bootstrap_keys_with_progress(meter.part(BOOTSTRAP_KEYS)))
            .transpose()?;
        let relin =
            (description.multiplies && bootstrap.is_none()).then(|| self.secret.relin_key()).transpose()?;
        let steps = EvaluationKeys::own_steps(self.interface(), bootstrap.as_ref());
        meter.advance(1 + description.rotations.len() - steps.len())?;
        let rotation = |&step: &isize| {
            let key = self.secret.galois_keys(&[step])?;
            meter.advance(1).map(|()| key)
        };
        Ok(EvaluationKeys {
            owner: self.owner.clone(),
            bootstrap,
            relin,
            rotations: steps.iter().map(rotation).collect::<Result<_>>()?,
        })
    }

    fn encrypt_pack(&self, inputs: &[&Tensor], records: Range<usize>) -> Result<Pack> {
        let interface = self.interface();
        let view = |view: &View| -> Result<Ciphertext> {
            if view.cells.is_empty() {
                return Ok(self.secret.encrypt_zero(LABEL, view.level)?);
            }
            let (input, values) = (&interface.description.inputs[view.input], &inputs[view.input].values);
            // Spare slots repeat the last record, since zeros might be outside the ranges.
            let value = |&index: &usize, record: usize| {
                let value =
                    values[(records.start + record).min(records.end - 1) * input.ranges.len() + index];
                view.scale / LABEL * if input.normalized { input.ranges[index].to_unit(value) } else { value }
            };
            let slots = interface
                .slots(view.cells.iter().map(|&(lane, index)| (lane as usize, index as usize)), value);
            Ok(self.secret.encrypt(&Plaintext::encode_at(
                &interface.parameters,
                &slots,
                LABEL,
                view.level,
            )?)?)
        };
        let ciphertexts = interface.description.views.par_iter().map(view).collect::<Result<_>>()?;
        Ok(Pack { records: records.len(), scales: Vec::new(), ciphertexts })
    }

    fn packs(&self, inputs: &[&Tensor]) -> Result<impl ExactSizeIterator<Item = Result<Pack>>> {
        let (count, each) = (self.interface().check(inputs)?, self.interface().records_per_pack());
        Ok((0..count)
            .step_by(each)
            .map(move |first| self.encrypt_pack(inputs, first..count.min(first + each))))
    }

    /// Encrypts records. It refuses NaN, a wrong shape, and a value outside its range.
    pub fn encrypt(&self, inputs: &[&Tensor]) -> Result<Request> {
        self.encrypt_with_progress(inputs, unwatched)
    }

    /// [`Self::encrypt`], with reports to a callback, which can stop it.
    pub fn encrypt_with_progress(
        &self,
        inputs: &[&Tensor],
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Request> {
        let packs = self.packs(inputs)?;
        let mut meter = Meter::new(packs.len(), progress);
        let packs = packs.map(|pack| meter.advance(1).and(pack)).collect::<Result<_>>()?;
        Ok(Request { owner: self.owner.clone(), packs })
    }

    /// Writes a request's file, with one pack in memory at a time. Nothing is written if a record is refused.
    pub fn encrypt_to(&self, inputs: &[&Tensor], mut writer: impl Write) -> Result<()> {
        write_packs(Kind::Request, &self.owner, self.packs(inputs)?, &mut writer)
    }

    fn decrypt_pack(&self, pack: &Pack, results: &mut Results) -> Result<()> {
        let (description, each, first) =
            (&self.interface().description, self.interface().records_per_pack(), results.records);
        let decrypt = |(ciphertext, scale): (&Ciphertext, &f64)| match self
            .secret
            .decrypt(ciphertext)?
            .decode_checked()
        {
            Ok(mut slots) => {
                slots.iter_mut().for_each(|slot| *slot *= LABEL / scale);
                Ok(Zeroizing::new(slots))
            }
            Err(vulkhe::Error::Overflow { .. }) => {
                Err(Error::Overflow { records: first..first + pack.records })
            }
            Err(other) => Err(other.into()),
        };
        let slots = pack.ciphertexts.par_iter().zip(&pack.scales).map(decrypt).collect::<Result<Vec<_>>>()?;
        let (mut blocks, witnesses) = slots.split_at(slots.len() - description.witnesses.len());
        // A range comes first, since a comparison beyond its range gives nonsense.
        for wanted in [Watch::Range, Watch::Gap] {
            let own = description.witnesses.iter().zip(witnesses).filter(|&(&watch, _)| watch == wanted);
            let accused =
                own.flat_map(|(_, slots)| slots.iter().enumerate()).filter(|(_, slot)| slot.abs() > 1.0);
            let accused: Vec<usize> = accused.map(|(slot, _)| (slot % each).min(pack.records - 1)).collect();
            match accused.iter().min().map(|record| first + record) {
                None => {}
                Some(record) if wanted == Watch::Gap => {
                    return Err(Error::WithinGap { record, operation: "a comparison".into() });
                }
                Some(record) => {
                    return Err(Error::LeftRange {
                        record,
                        operation: "a value (which `simulate` names)".into(),
                    });
                }
            }
        }
        for (number, (output, values)) in description.outputs.iter().zip(&mut results.outputs).enumerate() {
            for record in 0..pack.records {
                values.extend(
                    output
                        .cells
                        .iter()
                        .map(|&(lane, block)| blocks[block as usize][lane as usize * each + record]),
                );
                if !values[values.len() - output.cells.len()..]
                    .iter()
                    .all(|&value| output.range.contains(value))
                {
                    return Err(Error::LeftRange {
                        record: first + record,
                        operation: format!("output {number}"),
                    });
                }
            }
            blocks = &blocks[output.blocks..];
        }
        results.records += pack.records;
        Ok(())
    }

    fn decrypt_packs(
        &self,
        owner: &Owner,
        mut packs: impl Iterator<Item = Result<Pack>>,
    ) -> Result<Vec<Tensor>> {
        self.owner.check_same(owner, "reply")?;
        let mut results = Results { records: 0, outputs: vec![Vec::new(); self.interface().outputs().len()] };
        packs.try_for_each(|pack| self.decrypt_pack(&pack?, &mut results))?;
        Ok(self
            .interface()
            .outputs()
            .zip(results.outputs)
            .map(|(shape, values)| Tensor::of_records(results.records, shape, values))
            .collect())
    }

    /// Decrypts results. It refuses any that has overflowed, or whose record left a calibrated range on the way.
    pub fn decrypt(&self, reply: &Reply) -> Result<Vec<Tensor>> {
        self.decrypt_packs(&reply.owner, reply.packs.iter().cloned().map(Ok))
    }

    /// Decrypts a reply's file, with one pack in memory at a time.
    pub fn decrypt_from(&self, mut reader: impl Read) -> Result<Vec<Tensor>> {
        let packs = PackReader::new(Kind::Reply, self.interface(), &mut reader)?;
        self.decrypt_packs(&packs.owner.clone(), packs)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Client").field("interface", self.interface()).finish_non_exhaustive()
    }
}
