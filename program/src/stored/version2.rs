//! Version 2 of interfaces and programs. Its sections are the runtime's `Description` and `Body`, with all that they hold,
//! as serde derives them. Once it is released, a change to one of those takes a version 3, and a frozen copy here.

use std::io::{Read, Write};
use std::sync::Arc;

use super::section::{FileKind, write_raw};
use super::validate;
use crate::Result;
use crate::base::id::digest;
use crate::runtime::interface::{Description, Interface};
use crate::runtime::program::{Body, Edition, Program, Secret};

pub(super) fn interface(kind: FileKind, section: &[u8]) -> Result<Interface> {
    let mut description: Description = kind.parse(section)?;
    // A client that knows a name must be able to rely on it. A fuzzer could not get past a hash.
    let id = std::mem::take(&mut description.id);
    kind.require(digest(&description)? == id || cfg!(fuzzing), "its name is not its hash")?;
    validate::interface(kind, Description { id, ..description }, None)
}

pub(super) fn write_program(body: &Body, secret: &Secret, writer: &mut dyn Write) -> Result<()> {
    FileKind::Program.write_section(body, writer)?;
    write_raw(&secret[..], writer)
}

/// From the section of its body, which its secret follows.
pub(super) fn program(interface: Interface, section: &[u8], reader: &mut dyn Read) -> Result<Program> {
    let kind = FileKind::Program;
    let (body, mut secret) = (kind.parse(section)?, Arc::<Secret>::default());
    let place = &mut Arc::make_mut(&mut secret)[..];
    kind.require(kind.read_bytes(reader)? == (place.len() as u64).to_le_bytes(), "its secret is missing")?;
    kind.fill(place, reader)?;
    kind.read_checksum(place, reader)?;
    validate::body(&interface, &body).map(|()| Program::new(interface, body, Edition::Second(secret)))
}
