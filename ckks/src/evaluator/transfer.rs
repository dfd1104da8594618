//! Uploading, downloading, and regrouping batches.

use std::ops::Range;

use vulkhe_engine::{Batch, Op, Shape, Shaped};

use super::values::sealed::OnDevice;
use super::{DeviceCiphertext, Evaluator, HostOperand, Operand};
use crate::{Ciphertext, Error, Parameters, Result, scale};

/// What turns a downloaded batch into ciphertexts.
#[derive(Debug)]
struct Unpacker {
    parameters: Parameters,
    scale: f64,
    allows_transparent: bool,
}

impl Unpacker {
    fn unpack(&self, batch: &Batch) -> Result<Vec<Ciphertext>> {
        let items = batch.shape().items;
        let ciphertext = |item: usize| {
            let batch = if items == 1 {
                batch.clone()
            } else {
                self.parameters.ring().run(&Op::Gather(vec![(batch, item..item + 1)]))?
            };
            let ciphertext =
                Ciphertext { parameters: self.parameters.clone(), batch, scale: self.scale, seed: None };
            if ciphertext.is_transparent() && !self.allows_transparent {
                Err(Error::Transparent { item })
            } else {
                Ok(ciphertext)
            }
        };
        (0..items).map(ciphertext).collect()
    }
}

/// A download in progress, from [`Evaluator::start_download`]. It may outlive its evaluator.
#[derive(Debug)]
#[must_use = "a download does nothing unless it is collected"]
pub struct Download {
    transfer: vulkhe_engine::Download,
    unpacker: Unpacker,
}

impl Download {
    /// Whether [`Self::wait`] would return without waiting.
    pub fn is_ready(&self) -> Result<bool> {
        Ok(self.transfer.is_ready()?)
    }

    /// Waits for the ciphertexts. After a time-out it can be called again.
    pub fn wait(&self) -> Result<Vec<Ciphertext>> {
        self.unpacker.unpack(&self.transfer.wait()?)
    }
}

/// Checks that items can share a batch.
fn check_alike((first, first_scale): (Shape, f64), (other, other_scale): (Shape, f64)) -> Result<()> {
    if first.primes != other.primes {
        return Err(Error::LevelMismatch { left: first.primes - 1, right: other.primes - 1 });
    }
    if first.polys != other.polys {
        return Err(Error::argument(
            "the sizes in one batch",
            (first.polys, other.polys),
            "relinearize them first",
        ));
    }
    scale::check_close(first_scale, other_scale)
}

pub(super) fn no_items() -> Error {
    Error::argument("the number of items", 0, "give at least one")
}

impl Evaluator {
    /// Sends a ciphertext or plaintext to the device as a batch of one.
    pub fn upload<T: HostOperand>(&self, value: &T) -> Result<T::Uploaded> {
        self.upload_batch(std::slice::from_ref(value))
    }

    /// Sends ciphertexts or plaintexts of one level, scale and size to the device as one batch.
    pub fn upload_batch<T: HostOperand>(&self, values: &[T]) -> Result<T::Uploaded> {
        self.upload_all(values.iter())
    }

    /// Checks that `values` could be uploaded as one batch.
    pub(super) fn check_batch<'a, T: HostOperand + 'a>(
        &self,
        mut values: impl Iterator<Item = &'a T> + Clone,
    ) -> Result<(Shape, f64)> {
        let (_, first, scale) = values.clone().next().ok_or_else(no_items)?.parts();
        values.try_for_each(|value| {
            let (parameters, batch, other_scale) = value.parts();
            self.parameters.check_same(parameters, T::KIND)?;
            check_alike((first.shape(), scale), (batch.shape(), other_scale))
        })?;
        Ok((first.shape(), scale))
    }

    pub(super) fn upload_all<'a, T: HostOperand + 'a>(
        &self,
        values: impl Iterator<Item = &'a T> + Clone,
    ) -> Result<T::Uploaded> {
        let (_, scale) = self.check_batch(values.clone())?;
        let parts: Vec<_> = values.map(|value| (value.parts().1, 0..1)).collect();
        let batch = if let [(only, _)] = parts[..] {
            only.clone()
        } else {
            self.parameters.ring().run(&Op::Gather(parts))?
        };
        Ok(T::Uploaded::from_parts(self.engine.upload(&batch)?, scale))
    }

    fn unpacker(&self, value: &DeviceCiphertext) -> Unpacker {
        Unpacker {
            parameters: self.parameters.clone(),
            scale: value.scale,
            allows_transparent: self.allows_transparent,
        }
    }

    /// Waits for a batch of one and fetches it.
    pub fn download(&self, value: &DeviceCiphertext) -> Result<Ciphertext> {
        if value.items() != 1 {
            return Err(Error::argument(
                "the number of items in `download`",
                value.items(),
                "use `download_batch`",
            ));
        }
        self.download_batch(value)?.pop().ok_or_else(no_items)
    }

    /// Waits for a batch and fetches its items.
    pub fn download_batch(&self, value: &DeviceCiphertext) -> Result<Vec<Ciphertext>> {
        self.unpacker(value).unpack(&self.engine.download(&value.batch)?)
    }

    /// Starts a download that proceeds while more work is recorded.
    pub fn start_download(&self, value: &DeviceCiphertext) -> Result<Download> {
        Ok(Download { transfer: self.engine.start_download(&value.batch)?, unpacker: self.unpacker(value) })
    }

    /// Some items of a batch.
    pub fn select<T: Operand>(&self, value: &T, items: Range<usize>) -> Result<T> {
        let (batch, scale) = value.parts();
        self.run(&Op::Gather(vec![(batch, items)]), scale)
    }

    /// Joins batches of one level, scale and size.
    pub fn concat<T: Operand>(&self, values: &[T]) -> Result<T> {
        let (first, scale) = values.first().ok_or_else(no_items)?.parts();
        let mut parts = Vec::new();
        for value in values {
            self.own_level(value)?;
            let (batch, other_scale) = value.parts();
            check_alike((first.shape(), scale), (batch.shape(), other_scale))?;
            parts.push((batch, 0..batch.shape().items));
        }
        self.run(&Op::Gather(parts), scale)
    }
}
