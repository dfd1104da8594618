//! A client encrypts as an [`Encryptor`](crate::Encryptor) does, into half the bytes.

use std::ops::ControlFlow;

use vulkhe::Progress;

use super::Client;
use crate::ir::tensor::Tensor;
use crate::runtime::kept::StoredInputs;
use crate::runtime::messages::Request;
use crate::{Refusals, Result};

impl Client {
    /// Encrypts records. It refuses them all for NaN, a wrong shape, or a value outside its range.
    pub fn encrypt(&self, inputs: &[&Tensor]) -> Result<Request> {
        self.sender.encrypt(inputs)
    }

    /// [`Self::encrypt`], with reports to a callback, which can stop it.
    pub fn encrypt_with_progress(
        &self,
        inputs: &[&Tensor],
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<Request> {
        self.sender.encrypt_with_progress(inputs, progress)
    }

    /// [`Self::encrypt`], where a bad record is refused alone. It keeps its place, the server cannot tell it from the
    /// others, and [`Self::decrypt_each`] gives NaN for it.
    pub fn encrypt_each(&self, inputs: &[&Tensor]) -> Result<(Request, Refusals)> {
        self.sender.encrypt_each(inputs)
    }

    /// [`Self::encrypt_each`], with reports to a callback, which can stop it.
    pub fn encrypt_each_with_progress(
        &self,
        inputs: &[&Tensor],
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<(Request, Refusals)> {
        self.sender.encrypt_each_with_progress(inputs, progress)
    }

    /// Encrypts a value for each of the [stored inputs](crate::Interface::stored_inputs), with no axis of records.
    pub fn encrypt_stored(&self, values: &[&Tensor]) -> Result<StoredInputs> {
        self.sender.encrypt_stored(values)
    }
}
