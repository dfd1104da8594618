//! The hashes that tie the committed SPIR-V to the sources that it was compiled from.

use std::path::Path;
use std::{fs, io};

/// Where the stamp is kept, from the crate's root.
pub const STAMP_FILE: &str = "spirv/hashes.txt";

/// A line for each source and module under `root`: its hash and its path.
pub fn stamp(root: &Path) -> io::Result<String> {
    let mut lines = Vec::new();
    for folder in ["include", "kernels", "spirv"] {
        for entry in fs::read_dir(root.join(folder))? {
            let path = format!("{folder}/{}", entry?.file_name().to_string_lossy());
            if [".glsl", ".comp", ".spv"].iter().any(|ending| path.ends_with(ending)) {
                let hash = blake2b_simd::Params::new().hash_length(16).hash(&fs::read(root.join(&path))?);
                lines.push(format!("{path} {}\n", hash.to_hex()));
            }
        }
    }
    lines.sort();
    Ok(lines.concat())
}
