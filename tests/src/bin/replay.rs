//! Runs a case that `tests/seal/seal_diff.py` wrote, and writes each result as SEAL would.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::Parser;
use vulkhe::{
    Ciphertext, Device, DeviceCiphertext, DevicePlaintext, Evaluator, Format, GaloisKeys, Options,
    ParametersBuilder, Plaintext, RelinKey, SecretKey, Security,
};

/// Runs the program in a folder of SEAL files.
#[derive(Parser)]
struct Arguments {
    /// cpu, vulkan, or an index from `vulkhe-bench devices`
    #[arg(long, default_value = "vulkan")]
    device: Device,
    /// Holds parms.bin, secret.bin, relin.bin, galois.bin, NAME.ct, NAME.pt and program.txt
    case: PathBuf,
    /// Gets RESULT.ct, or RESULT.pt for `decrypt`
    out: PathBuf,
}

struct Machine<'a> {
    arguments: &'a Arguments,
    evaluator: Evaluator,
    results: HashMap<&'a str, DeviceCiphertext>,
}

impl Machine<'_> {
    fn cipher(&self, name: &str) -> Result<DeviceCiphertext> {
        let load =
            || Ciphertext::load(self.evaluator.parameters(), self.arguments.case.join(format!("{name}.ct")));
        Ok(self.results.get(name).cloned().map_or_else(|| self.evaluator.upload(&load()?), Ok)?)
    }

    fn plain(&self, name: &str) -> Result<DevicePlaintext> {
        Ok(self.evaluator.upload(&Plaintext::load(
            self.evaluator.parameters(),
            self.arguments.case.join(format!("{name}.pt")),
        )?)?)
    }

    fn apply(&self, words: &[&str]) -> Result<DeviceCiphertext> {
        let (e, c, p) = (&self.evaluator, |name| self.cipher(name), |name| self.plain(name));
        Ok(match *words {
            ["add", a, b] => e.add(&c(a)?, &c(b)?),
            ["sub", a, b] => e.sub(&c(a)?, &c(b)?),
            ["negate", a] => e.negate(&c(a)?),
            ["add_many", ref terms @ ..] => {
                e.add_many(&terms.iter().map(|name| c(name)).collect::<Result<Vec<_>>>()?)
            }
            ["multiply", a, b] => e.multiply(&c(a)?, &c(b)?),
            ["square", a] => e.square(&c(a)?),
            ["multiply_add", a, b, addend] => e.multiply_add(&c(a)?, &c(b)?, &c(addend)?),
            ["add_plain", a, b] => e.add(&c(a)?, &p(b)?),
            ["sub_plain", a, b] => e.sub(&c(a)?, &p(b)?),
            ["multiply_plain", a, b] => e.multiply(&c(a)?, &p(b)?),
            ["multiply_plain_add", a, b, addend] => e.multiply_add(&c(a)?, &p(b)?, &c(addend)?),
            ["add_switched_plain", a, b] => e.add(&c(a)?, &e.mod_switch_to(&p(b)?, c(a)?.level())?),
            ["add_constant", a, value] => e.add_constant(&c(a)?, value.parse()?),
            ["multiply_constant", a, value] => e.multiply_constant(&c(a)?, value.parse()?, c(a)?.scale()),
            ["relinearize", a] => e.relinearize(&c(a)?),
            ["rescale", a] => e.rescale(&c(a)?),
            ["rescale_to", a, level] => e.rescale_to(&c(a)?, level.parse()?),
            ["mod_switch", a] => e.mod_switch(&c(a)?),
            ["mod_switch_to", a, level] => e.mod_switch_to(&c(a)?, level.parse()?),
            ["rotate", a, step] => e.rotate(&c(a)?, step.parse()?),
            ["conjugate", a] => e.conjugate(&c(a)?),
            ["apply_galois", a, element] => e.apply_galois(&c(a)?, element.parse()?),
            ["mul_lin", a, b] => e.mul_lin(&c(a)?, &c(b)?),
            ["mul_lin_rs", a, b] => e.mul_lin_rs(&c(a)?, &c(b)?),
            ["sqr_lin_rs", a] => e.sqr_lin_rs(&c(a)?),
            ["mul_lin_rs_mod_sw_add", a, b, addend] => e.mul_lin_rs_mod_sw_add(&c(a)?, &c(b)?, &c(addend)?),
            _ => bail!("unknown operation or wrong number of arguments"),
        }?)
    }
}

fn main() -> Result<()> {
    env_logger::init();
    let arguments = &Arguments::parse();
    let (case, format) = (&arguments.case, Format::new().seal4(4));
    let parameters = &ParametersBuilder::load(case.join("parms.bin"))?.security(Security::None).build()?;
    let secret = SecretKey::load(parameters, case.join("secret.bin"))?;
    let evaluator = Evaluator::with_options(parameters, &Options::new().device(arguments.device.clone()))?
        .with_relin_key(&RelinKey::load(parameters, case.join("relin.bin"))?)?
        .with_galois_keys(&GaloisKeys::load(parameters, case.join("galois.bin"))?)?;
    let validation = vulkhe_engine::tools::validation(evaluator.engine());

    let program = std::fs::read_to_string(case.join("program.txt")).context("reading program.txt")?;
    let (mut machine, mut outputs) = (Machine { arguments, evaluator, results: HashMap::new() }, Vec::new());
    // The whole program is recorded before anything is downloaded.
    for line in program.lines().filter(|line| !line.trim().is_empty()) {
        let (name, decrypts, value) = match line.split_whitespace().collect::<Vec<_>>()[..] {
            [name, "=", "decrypt", input] => (name, true, machine.cipher(input)),
            [name, "=", ref operation @ ..] => (name, false, machine.apply(operation)),
            _ => bail!("`{line}` is not `RESULT = OPERATION ARGUMENT...`"),
        };
        let value = value.with_context(|| format!("in `{line}`"))?;
        machine.results.insert(name, value.clone());
        outputs.push((name, decrypts, value));
    }
    for (name, decrypts, value) in outputs {
        let ciphertext = machine.evaluator.download(&value)?;
        match decrypts {
            true => secret.decrypt(&ciphertext)?.save(arguments.out.join(format!("{name}.pt")), format)?,
            false => ciphertext.save(arguments.out.join(format!("{name}.ct")), format)?,
        }
    }
    drop(machine);
    validation.as_deref().and_then(|log| log.first()).map_or(Ok(()), |message| bail!("validation: {message}"))
}
