//! Compiles every kernel with shaderc. With `--check`, compares with the committed SPIR-V instead.

mod stamp;

use std::error::Error;
use std::fs;
use std::path::Path;

use shaderc::{CompileOptions, Compiler, EnvVersion, ResolvedInclude, ShaderKind, TargetEnv};
use vulkhe_glsl::catalogue::Module;

/// Modules stay unoptimised: their loops unroll only once the driver knows the specialization
/// constants, and reflection needs the names that the optimiser strips.
fn compile(compiler: &Compiler, root: &Path, module: Module) -> Result<Vec<u8>, Box<dyn Error>> {
    let mut options = CompileOptions::new()?;
    options.set_target_env(TargetEnv::Vulkan, EnvVersion::Vulkan1_2 as u32);
    options.set_warnings_as_errors();
    options.add_macro_definition(&module.flavour().name().to_uppercase(), None);
    if module.shuffles() {
        options.add_macro_definition("SHUFFLES", None);
    }
    options.set_include_callback(|name, _, _, _| {
        let content =
            fs::read_to_string(root.join("include").join(name)).map_err(|error| error.to_string())?;
        Ok(ResolvedInclude { resolved_name: name.to_owned(), content })
    });
    let name = format!("{}.comp", module.kernel().name());
    let source = fs::read_to_string(root.join("kernels").join(&name))?;
    let binary = compiler.compile_into_spirv(&source, ShaderKind::Compute, &name, "main", Some(&options))?;
    Ok(binary.as_binary().iter().flat_map(|word| word.to_le_bytes()).collect())
}

fn run() -> Result<(), Box<dyn Error>> {
    let check = match std::env::args().nth(1).as_deref() {
        None => false,
        Some("--check") => true,
        Some(other) => return Err(format!("unknown argument {other:?}; the only option is --check").into()),
    };
    let (root, compiler) = (Path::new(env!("CARGO_MANIFEST_DIR")), Compiler::new()?);
    for module in Module::all() {
        let (path, binary) = (root.join("spirv").join(module.file_name()), compile(&compiler, root, module)?);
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
