//! A module's bindings and push constants, read from its SPIR-V.

use spirq::ReflectConfig;
use spirq::ty::{AccessType, DescriptorType, Type};
use spirq::var::Variable;

/// SPIR-V that is not one compute kernel over storage buffers in set 0.
#[derive(Debug, thiserror::Error)]
#[error("the kernel's SPIR-V cannot be reflected: {0}; run scripts/compile-kernels")]
pub struct ReflectError(String);

/// A storage buffer that a kernel uses.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Binding {
    /// Its number in set 0.
    pub number: u32,
    /// Its place in an array of buffers, or 0. The numbers after an array's are left free for its elements.
    pub element: u32,
    /// False if it is declared `readonly`.
    pub written: bool,
}

/// What a pipeline needs to know about a kernel.
#[derive(Debug, Clone, Default)]
pub struct Layout {
    /// In ascending order.
    pub bindings: Vec<Binding>,
    /// The size of the push-constant block.
    pub push_bytes: usize,
    /// The name and offset of each member of that block.
    pub push_members: Vec<(String, usize)>,
}

/// Replaces each expression of specialization constants by a constant. spirq cannot evaluate
/// comparisons, and these expressions size only private arrays, which no layout depends on.
fn without_constant_expressions(words: &[u32]) -> Vec<u32> {
    const HEADER_WORDS: usize = 5;
    const TYPE_BOOL: u32 = 20;
    const CONSTANT_TRUE: u32 = 41;
    const CONSTANT: u32 = 43;
    const SPEC_CONSTANT_OP: u32 = 52;
    let (header, mut rest) = words.split_at(HEADER_WORDS.min(words.len()));
    let (mut output, mut boolean) = (header.to_vec(), None);
    while let Some(&first) = rest.first() {
        let instruction = rest.split_off(..(first as usize >> 16).clamp(1, rest.len())).unwrap_or_default();
        match (first & 0xffff, instruction) {
            (SPEC_CONSTANT_OP, &[_, kind, id, ..]) if Some(kind) == boolean => {
                output.extend([3 << 16 | CONSTANT_TRUE, kind, id])
            }
            (SPEC_CONSTANT_OP, &[_, kind, id, ..]) => output.extend([4 << 16 | CONSTANT, kind, id, 1]),
            (TYPE_BOOL, &[_, id]) => {
                boolean = Some(id);
                output.extend(instruction);
            }
            _ => output.extend(instruction),
        }
    }
    output
}

/// Reflects a module.
pub fn reflect(words: &[u32]) -> Result<Layout, ReflectError> {
    let entry_points = ReflectConfig::new()
        .spv(without_constant_expressions(words))
        .reflect()
        .map_err(|error| ReflectError(error.to_string()))?;
    let [entry_point] = &entry_points[..] else {
        return Err(ReflectError(format!("it has {} entry points", entry_points.len())));
    };
    let mut layout = Layout::default();
    for variable in &entry_point.vars {
        match variable {
            Variable::Descriptor {
                desc_bind, desc_ty: DescriptorType::StorageBuffer(access), nbind, ..
            } if desc_bind.set() == 0 => {
                let (number, written) = (desc_bind.bind(), *access != AccessType::ReadOnly);
                layout.bindings.extend((0..*nbind).map(|element| Binding { number, element, written }));
            }
            Variable::Descriptor { name, .. } => {
                return Err(ReflectError(format!("{name:?} is not a storage buffer in set 0")));
            }
            Variable::PushConstant { ty: block @ Type::Struct(fields), .. } => {
                layout.push_bytes = block.nbyte().unwrap_or(0);
                let members = fields.members.iter();
                layout.push_members = members
                    .map(|member| (member.name.clone().unwrap_or_default(), member.offset.unwrap_or(0)))
                    .collect();
            }
            _ => {}
        }
    }
    layout.bindings.sort_by_key(|binding| binding.number);
    Ok(layout)
}
