//! Compiles every kernel with shaderc's `glslc`. With `--check`, compares with the committed SPIR-V instead.

mod stamp;

use std::error::Error;
use std::fs;
use std::path::Path;
use std::process::Command;

use vulkhe_glsl::catalogue::Module;

/// Modules stay unoptimised: their loops unroll only once the driver knows the specialization
/// constants, and reflection needs the names that the optimiser strips.
fn compile(root: &Path, module: Module) -> Result<Vec<u8>, Box<dyn Error>> {
    let output = Command::new("glslc")
        .current_dir(root)
        .args(["--target-env=vulkan1.2", "-O0", "-Werror", "-Iinclude", "-o", "-"])
        .arg(format!("-D{}", module.flavour().name().to_uppercase()))
        .args(module.shuffles().then_some("-DSHUFFLES"))
        .arg(format!("kernels/{}.comp", module.kernel().name()))
        .output()
        .map_err(|error| format!("glslc does not start ({error}); install it"))?;
    if output.status.success() {
        Ok(output.stdout)
    } else {
        Err(String::from_utf8_lossy(&output.stderr).into())
    }
}

fn run() -> Result<(), Box<dyn Error>> {
    let check = match std::env::args().nth(1).as_deref() {
        None => false,
        Some("--check") => true,
        Some(other) => return Err(format!("unknown argument {other:?}; the only option is --check").into()),
    };
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    for module in Module::all() {
        let (path, binary) = (root.join("spirv").join(module.file_name()), compile(root, module)?);
        if fs::read(&path).is_ok_and(|committed| committed == binary) {
            continue;
        }
        if check {
            return Err(format!("{} is out of date; run scripts/compile-kernels", path.display()).into());
        }
        fs::write(path, binary)?;
    }
    if !check {
        fs::write(root.join(stamp::STAMP_FILE), stamp::stamp(root)?)?;
    }
    println!("{} modules are up to date", Module::all().count());
    Ok(())
}

fn main() -> std::process::ExitCode {
    run().map_or_else(
        |error| {
            eprintln!("error: {error}");
            std::process::ExitCode::FAILURE
        },
        |()| std::process::ExitCode::SUCCESS,
    )
}
