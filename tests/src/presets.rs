//! What bootstrapping's presets choose. Stored keys and ciphertexts depend on all of it.

use vulkhe::{Bootstrapping, Result, SecretKey, Security};

fn line(name: &str, bootstrapping: &Bootstrapping) -> Result<String> {
    let parameters = bootstrapping.parameters()?;
    // The text ends with a hash of the primes, and the keys' size stands for their number and shapes.
    Ok(format!("{name}: {parameters}; keys of {} bytes", parameters.bootstrap_report()?.key_bytes))
}

/// A line for each of several requests. A later release may add lines, and must keep these.
pub fn listing() -> Result<Vec<String>> {
    let mut lines = Vec::new();
    let presets = [Bootstrapping::fast, Bootstrapping::precise, Bootstrapping::small];
    for (name, preset) in ["fast", "precise", "small"].into_iter().zip(presets) {
        for size in [1.0, 100.0, 1e4] {
            lines.push(line(&format!("{name}({size})"), &preset(size))?);
        }
        lines.push(line(&format!("{name}(8), 256 real slots"), &preset(8.0).slots(256).real(true))?);
    }
    lines.push(line("fast(1), two passes", &Bootstrapping::fast(1.0).levels(14, 47).passes(2))?);

    // A file has only the keys that its parameters imply. These layers take every split into baby and giant steps.
    for layers in [[7, 2], [5, 4], [3, 6]] {
        let toy = Bootstrapping::small(1.0).degree(1024).security(Security::None).levels(1, 32);
        let keys = SecretKey::generate(&toy.layers(&[5, 4], &layers).parameters()?)?.bootstrap_keys()?;
        lines.push(format!("rotations for layers {layers:?}: {:?}", keys.rotation_steps()));
    }
    Ok(lines)
}
