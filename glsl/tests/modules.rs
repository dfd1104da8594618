//! The committed SPIR-V is current, valid and reflectable. None of this needs a device.

#[path = "../src/bin/compile-kernels/stamp.rs"]
mod stamp;

use std::path::Path;
use std::process::Command;

use vulkhe_glsl::catalogue::{Flavour, Kernel, Module};
use vulkhe_glsl::reflect::reflect;

fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn spirv_was_compiled_from_these_sources() {
    let committed = std::fs::read_to_string(root().join(stamp::STAMP_FILE)).unwrap();
    let current = stamp::stamp(root()).unwrap();
    let changed: Vec<_> = current.lines().filter(|line| !committed.contains(line)).collect();
    assert!(committed == current, "run scripts/compile-kernels; changed: {changed:?}");
}

#[test]
fn spirv_val_accepts_every_module() {
    for module in Module::all() {
        let path = root().join("spirv").join(module.file_name());
        let run = Command::new("spirv-val").args(["--target-env", "vulkan1.2"]).arg(&path).output();
        let output = run.expect("spirv-val is missing; scripts/test installs it");
        assert!(output.status.success(), "{path:?}: {}", String::from_utf8_lossy(&output.stderr));
    }
}

#[test]
fn modules_ask_only_for_the_capabilities_of_their_form() {
    const OP_CAPABILITY: u32 = 2 << 16 | 17;
    const INT64: u32 = 11;
    const SHUFFLE: u32 = 65;
    for module in Module::all() {
        let words = module.words();
        let declared: Vec<_> =
            words[5..].chunks(2).take_while(|op| op[0] == OP_CAPABILITY).map(|op| op[1]).collect();
        assert_eq!(declared.contains(&INT64), module.flavour() != Flavour::Pairs, "{module:?}");
        assert_eq!(declared.contains(&SHUFFLE), module.shuffles(), "{module:?}");
    }
}

#[test]
fn every_kernel_writes_its_first_operand_and_nothing_else() {
    for module in Module::all() {
        let layout = reflect(&module.words()).unwrap();
        let written: Vec<_> = layout.bindings.iter().filter(|b| b.written).map(|b| b.number).collect();
        assert_eq!(written, [3], "{module:?}");
    }
    let layout = reflect(&Module::new(Kernel::KeyProduct, Flavour::Pairs, false).words()).unwrap();
    assert_eq!(layout.bindings.iter().map(|b| b.number).collect::<Vec<_>>(), [0, 1, 2, 3, 4, 5, 6, 7]);
}
