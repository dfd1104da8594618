//! Version 2 of interfaces and programs. Its sections are the runtime's `Description` and `Body`, with all that they hold,
//! as serde derives them. Once it is released, a change to one of those takes a version 3, and a frozen copy here.

use std::io::{Read, Write};
use std::sync::Arc;

use super::section::{FileKind, write_raw};
use super::validate;
use crate::Result;
use crate::analysis::inputs::Role;
use crate::base::id::digest;
use crate::ir::tensor::Tensor;
use crate::runtime::description::Description;
use crate::runtime::input::Input;
use crate::runtime::interface::Interface;
use crate::runtime::program::{Edition, Program, Secret};

pub(super) fn interface(kind: FileKind, section: &[u8]) -> Result<Interface> {
    let mut description: Description = kind.parse(section)?;
    // A client that knows a name must be able to rely on it. A fuzzer could not get past a hash.
    let id = std::mem::take(&mut description.id);
    kind.require(digest(&description)? == id || cfg!(fuzzing), "its name is not its hash")?;
    validate::interface(kind, Description { id, ..description }, None)
}

pub(super) fn write_program(program: &Program, secret: &Secret, writer: &mut dyn Write) -> Result<()> {
    FileKind::Program.write_section(&*program.body, writer)?;
    write_raw(&secret[..], writer)?;
    if program.interface.clear_inputs().len() == 0 {
        return Ok(());
    }
    FileKind::Program
        .write_section(&program.clear.iter().flat_map(Tensor::values).collect::<Vec<_>>(), writer)
}

/// With the values of its clear inputs, one after another, or none yet.
fn with_clear_inputs(program: Program, reader: &mut dyn Read) -> Result<Program> {
    let (kind, inputs) = (FileKind::Program, program.interface.description.inputs_of(Role::Clear));
    let count: usize = inputs.iter().map(|own| own.ranges.len()).sum();
    let values: Vec<f64> =
        if count == 0 { Vec::new() } else { kind.read_section(8 * count as u64 + 10, reader)? };
    kind.require([0, count].contains(&values.len()), "its clear inputs do not fit it")?;
    if values.is_empty() {
        return Ok(program);
    }
    let mut rest = values.into_iter();
    let tensor = |own: &Input| Tensor {
        shape: own.shape.clone(),
        values: rest.by_ref().take(own.ranges.len()).collect(),
    };
    program.with_clear_inputs(&inputs.iter().map(tensor).collect::<Vec<_>>().iter().collect::<Vec<_>>())
}

/// From the section of its body, which its secret follows.
pub(super) fn program(interface: Interface, section: &[u8], reader: &mut dyn Read) -> Result<Program> {
    let kind = FileKind::Program;
    let (body, mut secret) = (kind.parse(section)?, Arc::<Secret>::default());
    let place = &mut Arc::make_mut(&mut secret)[..];
    kind.require(kind.read_bytes(reader)? == (place.len() as u64).to_le_bytes(), "its secret is missing")?;
    kind.fill(place, reader)?;
    kind.read_checksum(place, reader)?;
    validate::body(&interface, &body)?;
    with_clear_inputs(Program::new(interface, body, Edition::Second(secret)), reader)
}
