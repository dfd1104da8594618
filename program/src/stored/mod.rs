//! The files of programs, interfaces, keys and messages. docs/formats.md describes them.

mod keys;
mod objects;
mod packs;
mod section;
mod streams;
mod validate;
mod version1;
mod version2;

pub(crate) use packs::{PackReader, read_names, write_packs};
pub(crate) use section::{FileKind, INTERFACE_BYTES};
