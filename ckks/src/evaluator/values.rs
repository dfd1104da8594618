//! Values that an evaluator holds. Their level, scale and size live on the host.

use vulkhe_engine::{Batch, DeviceBatch, Shaped};

use crate::{Ciphertext, ObjectKind, Parameters, Plaintext, Result, scale};

/// Traits that only this crate can implement or call.
pub(crate) mod sealed {
    use super::{Batch, DeviceBatch, ObjectKind, Parameters};

    pub trait OnDevice {
        fn from_parts(batch: DeviceBatch, scale: f64) -> Self;
        fn parts(&self) -> (&DeviceBatch, f64);
    }

    pub trait OnHost {
        const KIND: ObjectKind;
        fn parts(&self) -> (&Parameters, &Batch, f64);
    }
}

/// A [`DeviceCiphertext`] or a [`DevicePlaintext`].
pub trait Operand: sealed::OnDevice + Clone {}

/// A [`Ciphertext`] or a [`Plaintext`].
pub trait HostOperand: sealed::OnHost {
    /// What uploading makes of it.
    type Uploaded: Operand;
}

macro_rules! device_value {
    ($(#[$doc:meta])+ $device:ident, $host:ident) => {
        $(#[$doc])+
        #[derive(Debug, Clone)]
        pub struct $device {
            pub(crate) batch: DeviceBatch,
            pub(crate) scale: f64,
        }

        impl $device {
            /// The items in the batch, which is at least one.
            pub fn items(&self) -> usize {
                self.batch.shape().items
            }

            /// The rescales that it has left.
            pub fn level(&self) -> usize {
                self.batch.shape().primes - 1
            }

            /// The factor by which its values are multiplied.
            pub fn scale(&self) -> f64 {
                self.scale
            }
        }

        impl sealed::OnDevice for $device {
            fn from_parts(batch: DeviceBatch, scale: f64) -> Self {
                Self { batch, scale }
            }

            fn parts(&self) -> (&DeviceBatch, f64) {
                (&self.batch, self.scale)
            }
        }

        impl Operand for $device {}

        impl sealed::OnHost for $host {
            const KIND: ObjectKind = ObjectKind::$host;

            fn parts(&self) -> (&Parameters, &Batch, f64) {
                (&self.parameters, &self.batch, self.scale)
            }
        }

        impl HostOperand for $host {
            type Uploaded = $device;
        }
    };
}

device_value! {
    /// A batch of ciphertexts of one level, scale and size, held by an [`Evaluator`](crate::Evaluator)
    /// and perhaps still being computed. It never changes, and clones share it.
    DeviceCiphertext, Ciphertext
}

device_value! {
    /// A batch of plaintexts of one level and scale, held by an [`Evaluator`](crate::Evaluator).
    /// It never changes, and clones share it.
    DevicePlaintext, Plaintext
}

impl DeviceCiphertext {
    /// The polynomials in each item: 2, or more after a product that was not relinearized.
    pub fn size(&self) -> usize {
        self.batch.shape().polys
    }

    /// The same data, declared to have another scale, like assigning to `scale()` in SEAL. This
    /// multiplies the values by the old scale over the new; [`Managed`](crate::Managed) never does it.
    pub fn with_scale(&self, scale: f64) -> Result<Self> {
        scale::check_valid(scale)?;
        Ok(Self { batch: self.batch.clone(), scale })
    }
}

pub(super) fn level_of(operand: &impl Operand) -> usize {
    operand.parts().0.shape().primes - 1
}
