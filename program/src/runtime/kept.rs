//! The inputs that a server keeps, and that every request uses.

use std::fmt;
use std::sync::Arc;

use rayon::prelude::*;
use vulkhe::backend::unmasked;
use vulkhe::{Ciphertext, Plaintext};

use super::interface::Interface;
use super::messages::Owner;
use super::pack::Pack;
use crate::analysis::inputs::Role;
use crate::ir::tensor::Tensor;
use crate::{Error, Result};

/// The inputs that are [encrypted once](crate::ProgramBuilder::stored), from
/// [`Client::encrypt_stored`](crate::Client::encrypt_stored).
#[derive(Clone)]
pub struct StoredInputs {
    pub(crate) owner: Owner,
    pub(crate) ciphertexts: Arc<[Ciphertext]>,
}

impl StoredInputs {
    /// The interface of their program.
    pub fn interface(&self) -> &Interface {
        &self.owner.interface
    }
}

impl fmt::Debug for StoredInputs {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("StoredInputs").field("interface", self.interface()).finish_non_exhaustive()
    }
}

/// The ciphertexts of the inputs with this role, which hold their values in every record's place.
pub(crate) fn encoded(
    interface: &Interface,
    role: Role,
    values: &[&Tensor],
    encrypt: impl Fn(&Plaintext) -> Result<Ciphertext> + Sync,
) -> Result<Arc<[Ciphertext]>> {
    interface.check_values(role, values)?;
    let description = &interface.description;
    let first = description.inputs.partition_point(|own| own.role < role);
    let layouts: Vec<_> = description.ciphertexts_of(role).collect();
    let each = layouts.into_par_iter().map(|layout| {
        let (input, given) = (&description.inputs[layout.input], &values[layout.input - first].values);
        encrypt(&interface.encode(layout, |index, _| input.value(index as usize, Some(given)))?)
    });
    each.collect::<Result<Vec<_>>>().map(Arc::from)
}

/// Steps take them as they take any ciphertext, and blinding then hides them.
pub(crate) fn clear(interface: &Interface, values: &[&Tensor]) -> Result<Arc<[Ciphertext]>> {
    encoded(interface, Role::Clear, values, |own| Ok(unmasked(own)?))
}

pub(crate) fn unbound(interface: &Interface, role: Role) -> Error {
    Error::Unbound {
        kind: if role == Role::Stored { "stored" } else { "clear" },
        names: interface.names(role),
    }
}

/// Those that a server has been given so far.
#[derive(Clone, Default)]
pub(crate) struct KeptInputs {
    pub(crate) stored: Option<Arc<[Ciphertext]>>,
    pub(crate) clear: Option<Arc<[Ciphertext]>>,
}

impl KeptInputs {
    /// A request's pack, with all the ciphertexts that the steps read.
    pub(crate) fn completed(&self, interface: &Interface, pack: Pack) -> Result<Pack> {
        let (stored, clear) =
            (self.stored.as_deref().unwrap_or_default(), self.clear.as_deref().unwrap_or_default());
        let (description, mut sources) =
            (&interface.description, [pack.ciphertexts.iter(), stored.iter(), clear.iter()]);
        let roles = description.ciphertexts.iter().map(|own| description.role_of(own));
        let next =
            |role: Role| sources[role as usize].next().cloned().ok_or_else(|| unbound(interface, role));
        Ok(Pack { ciphertexts: roles.map(next).collect::<Result<_>>()?, ..pack })
    }
}
