//! TenSEAL's protobuf schema.

use prost::Message;
use prost::bytes::Bytes;
use zeroize::Zeroizing;

use crate::{Error, FileError, Result};

#[derive(prost::Message)]
#[prost(skip_debug)]
pub(super) struct Context {
    #[prost(bytes = "bytes", tag = "1")]
    pub(super) parameters: Bytes,
    #[prost(message, optional, tag = "2")]
    pub(super) public: Option<Public>,
    #[prost(message, optional, tag = "3")]
    pub(super) private: Option<Private>,
    #[prost(uint32, tag = "4")]
    pub(super) symmetric: u32,
}

#[derive(prost::Message)]
pub(super) struct Public {
    #[prost(bytes = "bytes", tag = "1")]
    pub(super) public_key: Bytes,
    #[prost(uint32, tag = "2")]
    pub(super) automatic: u32,
    #[prost(double, tag = "3")]
    pub(super) scale: f64,
    #[prost(bytes = "bytes", tag = "4")]
    pub(super) relin_key: Bytes,
    #[prost(bytes = "bytes", tag = "5")]
    pub(super) galois_keys: Bytes,
}

#[derive(prost::Message)]
#[prost(skip_debug)]
pub(super) struct Private {
    #[prost(bytes = "bytes", tag = "1")]
    pub(super) secret_key: Bytes,
    #[prost(bool, tag = "2")]
    pub(super) had_relin_key: bool,
    #[prost(bool, tag = "3")]
    pub(super) had_galois_keys: bool,
}

/// A vector and a tensor have the same fields, but for the last.
#[derive(prost::Message)]
pub(super) struct Array {
    /// The length of each of a vector's chunks, or a tensor's shape.
    #[prost(uint32, repeated, tag = "1")]
    pub(super) sizes: Vec<u32>,
    #[prost(bytes = "bytes", repeated, tag = "2")]
    pub(super) ciphertexts: Vec<Bytes>,
    #[prost(double, tag = "3")]
    pub(super) scale: f64,
    /// TenSEAL leaves out a zero; we write it, to mark a tensor.
    #[prost(uint32, optional, tag = "4")]
    pub(super) batch_size: Option<u32>,
}

pub(super) fn not_tenseal(message: &'static str, reason: impl ToString) -> Error {
    FileError::NotTenseal { message, reason: reason.to_string() }.into()
}

/// Names the inputs that are no protobuf message at all.
pub(super) fn check_binary(name: &'static str, bytes: &[u8]) -> Result<()> {
    match bytes {
        [] => Err(FileError::Empty.into()),
        [0x5e, 0xa1, ..] => Err(not_tenseal(name, "it is a bare SEAL object")),
        _ if bytes.iter().all(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()) => {
            Err(not_tenseal(name, "it is text, perhaps base64"))
        }
        _ => Ok(()),
    }
}

/// Fields are slices of one copy of the input, which is wiped when the last of them goes.
pub(super) fn decode<M: Message + Default>(name: &'static str, bytes: &[u8]) -> Result<M> {
    M::decode(Bytes::from_owner(Zeroizing::new(bytes.to_vec()))).map_err(|error| not_tenseal(name, error))
}

/// One object's bytes, or none. The buffer starts with `capacity`, so a secret never moves.
pub(super) fn written<T>(
    object: Option<&T>,
    capacity: usize,
    write: impl FnOnce(&T, &mut Vec<u8>) -> Result<()>,
) -> Result<Bytes> {
    let mut bytes = Vec::with_capacity(capacity);
    object.map(|object| write(object, &mut bytes)).transpose()?;
    Ok(if capacity > 0 { Bytes::from_owner(Zeroizing::new(bytes)) } else { bytes.into() })
}
