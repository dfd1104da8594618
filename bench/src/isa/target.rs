//! GPUs whose real compilers run here, each in a child process with a stand-in for its kernel driver.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use serde_json::Value;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Target {
    /// Intel Iris Xe
    Tgl,
    /// Intel Arc
    Dg2,
    /// AMD RDNA 2
    Navi21,
    /// NVIDIA Ampere
    Ga102,
    /// AMD RDNA 3
    Navi31,
    /// AMD RDNA 4
    Gfx1201,
    /// Apple M1
    M1,
    /// Qualcomm Adreno 740
    A740,
}

fn tools_folder() -> PathBuf {
    dirs::cache_dir().unwrap_or_default().join("vulkhe")
}

fn existing(path: PathBuf) -> Result<PathBuf> {
    ensure!(path.exists(), "{} is missing; run scripts/setup-isa", path.display());
    Ok(path)
}

/// This program on a driver of the system's Mesa.
fn on_installed(driver: &str) -> Result<(Command, PathBuf)> {
    let folder = Path::new("/usr/share/vulkan/icd.d");
    let manifest = existing(folder.join(format!("{driver}_icd.{}.json", std::env::consts::ARCH)))
        .or_else(|_| existing(folder.join(format!("{driver}_icd.json"))))?;
    Ok((Command::new(std::env::current_exe()?), manifest))
}

/// This program on a driver of the Mesa that `scripts/setup-mesa` unpacks, which needs its own C library.
fn on_current(driver: &str, shim: &str) -> Result<(Command, PathBuf)> {
    let root = tools_folder().join("mesa/usr");
    let libraries = existing(root.join(format!("lib/{}-linux-gnu", std::env::consts::ARCH)))?;
    let loader = std::fs::read_dir(&libraries)?
        .flatten()
        .find(|file| file.file_name().to_string_lossy().starts_with("ld-linux-"))
        .with_context(|| {
            format!("{} has no loader; delete it and run scripts/setup-isa", libraries.display())
        })?;
    let mut command = Command::new(loader.path());
    command.arg("--library-path").arg(&libraries);
    command
        .arg("--preload")
        .arg(libraries.join(format!("lib{shim}_noop_drm_shim.so")))
        .arg(std::env::current_exe()?);
    Ok((command, root.join(format!("share/vulkan/icd.d/{driver}_icd.json"))))
}

impl Target {
    pub fn name(self) -> String {
        self.to_possible_value().map_or_else(String::new, |value| value.get_name().to_owned())
    }

    /// Those named, or else all that are set up.
    pub fn chosen(named: &[Self]) -> Vec<Self> {
        let is_set_up = |target: &Self| {
            target.command().inspect_err(|error| eprintln!("Leaving out {}: {error}", target.name())).is_ok()
        };
        if named.is_empty() {
            Self::value_variants().iter().copied().filter(is_set_up).collect()
        } else {
            named.to_vec()
        }
    }

    /// This program, with the target as its only device.
    pub fn command(self) -> Result<Command> {
        let name = self.name();
        let ((mut command, manifest), variable) = match self {
            Self::Tgl | Self::Dg2 => (on_installed("intel")?, ("INTEL_STUB_GPU_PLATFORM", &*name)),
            Self::Navi21 => (on_installed("radeon")?, ("RADV_FORCE_FAMILY", &*name)),
            Self::Ga102 => (on_current("nouveau", "nouveau")?, ("NOUVEAU_CHIPSET", "172")),
            Self::Navi31 | Self::Gfx1201 => (on_current("radeon", "amdgpu")?, ("AMDGPU_GPU_ID", &*name)),
            Self::M1 => (on_current("asahi", "asahi")?, ("AGX_MESA_DEBUG", "")),
            Self::A740 => (on_current("freedreno", "freedreno")?, ("FD_GPU_ID", "740")),
        };
        if matches!(self, Self::Tgl | Self::Dg2) {
            command.env("LD_PRELOAD", existing(tools_folder().join("libintel_noop_drm_shim.so"))?);
        }
        command.env("VK_ICD_FILENAMES", &manifest).env("VK_DRIVER_FILES", &manifest);
        command.envs([variable, ("MESA_SHADER_CACHE_DISABLE", "true")]);
        Ok(command)
    }
}

/// Runs a child, and gives the rows that it wrote and what its driver printed.
pub fn answer(mut command: Command) -> Result<(Vec<Value>, String)> {
    let file = tempfile::NamedTempFile::new()?;
    let output = command.arg("--answer").arg(file.path()).output()?;
    ensure!(
        output.status.success(),
        "a compiler failed ({}): {}",
        output.status,
        String::from_utf8_lossy(&output.stderr)
    );
    Ok((serde_json::from_slice(&std::fs::read(file)?)?, String::from_utf8_lossy(&output.stdout).into_owned()))
}
