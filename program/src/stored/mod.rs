//! The files of programs, interfaces, keys and messages. docs/formats.md describes them.

mod objects;
mod packs;
mod section;
mod streams;
mod validate;
mod version1;
mod version2;
