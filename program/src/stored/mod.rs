//! The files of programs, interfaces, keys and messages. docs/formats.md describes them.

mod keys;
mod objects;
mod packs;
mod paths;
mod section;
mod senders;
mod streams;
mod validate;
mod version1;
mod version2;

pub(crate) use packs::{PackReader, read_ciphertext, read_names, write_packs};
pub(crate) use paths::at_paths;
pub(crate) use section::{FileKind, INTERFACE_BYTES, format};
