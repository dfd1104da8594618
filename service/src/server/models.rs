//! The programs of the folder. Work keeps the version that it began with.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use axum::body::Bytes;
use vulkhe_program::serving::{KeyPart, PackBytes, Purpose, most_stored_bytes, program_id};
use vulkhe_program::similarity::SearchPlan;
use vulkhe_program::{Error, Interface, Program};

use super::config::Config;
use super::problem::Outcome;
use crate::locks::locked;
use crate::protocol::{self, BLOCK_BYTES, Code, Name, is_plain};

/// A file that could not be read is tried again after this long.
const RETRY: Duration = Duration::from_secs(30);

pub(super) struct Model {
    pub(super) interface: Interface,
    /// Totals and searches have none.
    program: Option<Program>,
    /// For one run, with its keys.
    pub(super) memory_bytes: u64,
    /// A hash of its file, and that file's size.
    pub(super) version: Name,
    pub(super) file_bytes: u64,
    pub(super) interface_file: Bytes,
    pub(super) parts: Vec<KeyPart>,
    pub(super) pack_bytes: PackBytes,
    pub(super) summary: protocol::Model,
}

impl Model {
    /// From a program's file, or else from the interface of totals or of a search.
    fn load(name: &str, path: &Path, config: &Config) -> vulkhe_program::Result<Self> {
        match Program::load(path) {
            Ok(program) => Self::of_program(name, program, config),
            Err(error) => {
                let found = Interface::load(path).ok().filter(|own| Purpose::of(own) != Purpose::Records);
                Self::new(name, found.ok_or(error)?, None, config)
            }
        }
    }

    pub(super) fn of_program(name: &str, program: Program, config: &Config) -> vulkhe_program::Result<Self> {
        Self::new(name, program.interface().clone(), Some(program), config)
    }

    fn new(
        name: &str,
        own: Interface,
        program: Option<Program>,
        config: &Config,
    ) -> vulkhe_program::Result<Self> {
        let (interface, mut hasher, mut interface_file) = (&own, blake3::Hasher::new(), Vec::new());
        match &program {
            Some(program) => program.write_to(&mut hasher)?,
            None => interface.write_to(&mut hasher)?,
        }
        interface.write_to(&mut interface_file)?;
        let pack_bytes = PackBytes::of(interface);
        let most_request_bytes = config.request_limit.max(pack_bytes.most_request);
        let most_packs = most_request_bytes / pack_bytes.most_request;
        let (seconds, memory_bytes) = match (&program, SearchPlan::of(interface)) {
            (Some(own), _) => (own.plan().server_seconds, own.plan().memory_bytes),
            (_, Ok(search)) => (0.0, search.memory_bytes),
            // A request, and the total before and after it, each also as its file.
            _ => (0.0, 6 * pack_bytes.most_request),
        };
        let summary = protocol::Model {
            name: name.into(),
            interface: Name(program_id(interface)),
            tolerance: interface.tolerance(),
            records_per_pack: interface.records_per_pack() as u64,
            key_bytes: interface.key_bytes(),
            most_request_bytes,
            most_packs,
            most_packs_at_once: ((config.short.as_secs_f64() / seconds) as u64).min(most_packs),
            block_bytes: BLOCK_BYTES,
        };
        Ok(Self {
            version: hasher.finalize().into(),
            file_bytes: hasher.count(),
            interface_file: interface_file.into(),
            parts: KeyPart::all(interface)?,
            pack_bytes,
            summary,
            memory_bytes,
            program,
            interface: own,
        })
    }

    pub(super) fn program(&self) -> Outcome<&Program> {
        let other = || {
            Code::Conflict
                .because("this is for totals or for a search, which run no requests; use a collection")
        };
        self.program.as_ref().ok_or_else(other)
    }

    /// About how many a request of this size has.
    pub(super) fn packs(&self, request_bytes: u64) -> u64 {
        (request_bytes / self.pack_bytes.least_request).max(1)
    }

    pub(super) fn most_upload_bytes(&self) -> u64 {
        // A sender's block of rows has no seeds.
        let rows = SearchPlan::of(&self.interface).map_or(0, |own| 3 * own.block_bytes);
        let others = [self.summary.most_request_bytes, most_stored_bytes(&self.interface), rows];
        self.parts.iter().map(KeyPart::most_file_bytes).chain(others).fold(0, u64::max)
    }
}

/// Changes when a file does.
pub(super) type Stamp = (Option<SystemTime>, u64, [i64; 2]);

pub(super) fn stamp(path: &Path) -> Option<Stamp> {
    let metadata = std::fs::metadata(path).ok().filter(std::fs::Metadata::is_file)?;
    // A copy may keep the size and the time of the last change.
    #[cfg(unix)]
    let touched = {
        use std::os::unix::fs::MetadataExt;
        [metadata.ctime(), metadata.ctime_nsec()]
    };
    #[cfg(not(unix))]
    let touched = [0; 2];
    Some((metadata.modified().ok(), metadata.len(), touched))
}

#[derive(Default)]
pub(super) struct Models {
    served: Mutex<BTreeMap<String, Arc<Model>>>,
    /// Of the files as they were last read, with or without success.
    stamps: Mutex<BTreeMap<PathBuf, Stamp>>,
    /// Those that the system failed to give, and when.
    unread: Mutex<Vec<(PathBuf, Instant)>>,
}

fn name_of(path: &Path) -> Option<&str> {
    path.file_stem()?.to_str().filter(|own| is_plain(own))
}

impl Models {
    pub(super) fn get(&self, name: &str) -> Outcome<Arc<Model>> {
        let served = locked(&self.served);
        served.get(name).cloned().ok_or_else(|| {
            let names: Vec<&String> = served.keys().take(20).collect();
            Code::NotFound.because(format!("it has no model of that name; it serves {names:?}"))
        })
    }

    pub(super) fn all(&self) -> Vec<Arc<Model>> {
        locked(&self.served).values().cloned().collect()
    }

    /// One that does not `fit` is refused only if it would replace another, as the reason then reaches its clients.
    fn read(&self, path: &Path, config: &Config, fits: impl Fn(&Model) -> Outcome<()>) {
        let Some(name) = name_of(path) else {
            return log::warn!(
                "{path:?} is not served; name it with letters, digits, `-`, `_` and `.` alone"
            );
        };
        let old = locked(&self.served).get(name).map(|own| own.summary.interface);
        let model = Model::load(name, path, config);
        if let Err(Error::Scheme(vulkhe::Error::Io { .. })) = model {
            locked(&self.unread).push((path.into(), Instant::now()));
        }
        let checked =
            |model: Model| old.map_or(Ok(()), |_| fits(&model)).map(|()| model).map_err(|own| own.message);
        match model.map_err(|error| error.to_string()).and_then(checked) {
            Ok(model) => {
                if old.is_some_and(|old| old != model.summary.interface) {
                    log::warn!(
                        "{name} has a new interface, which clients must accept; `like` keeps the old one"
                    );
                }
                locked(&self.served).insert(name.into(), Arc::new(model));
                log::info!("serving /models/{name}");
            }
            Err(reason) if old.is_some() => log::warn!("{name} stays as it was: {reason}"),
            Err(reason) => log::warn!("{name} is not served: {reason}"),
        }
    }

    /// Reads the files that have changed, and drops the models whose files have gone.
    pub(super) fn refresh(
        &self,
        config: &Config,
        fits: impl Fn(&Model) -> Outcome<()>,
    ) -> std::io::Result<()> {
        let paths = std::fs::read_dir(&config.folder)?
            .map(|entry| Ok(entry?.path()))
            .collect::<std::io::Result<Vec<_>>>()?;
        let is_program = |path: &PathBuf| {
            path.extension().is_some_and(|own| own == "vkhp")
                && !name_of(path).is_some_and(|own| own.starts_with('.'))
        };
        let now: BTreeMap<_, _> = paths
            .into_iter()
            .filter(is_program)
            .filter_map(|path| Some((path.clone(), stamp(&path)?)))
            .collect();
        let before = std::mem::replace(&mut *locked(&self.stamps), now.clone());
        let due: Vec<_> =
            locked(&self.unread).extract_if(.., |own| own.1.elapsed() > RETRY).map(|own| own.0).collect();
        now.iter()
            .filter(|&(path, stamp)| before.get(path) != Some(stamp) || due.contains(path))
            .for_each(|(path, _)| self.read(path, config, &fits));
        for name in before.keys().filter(|path| !now.contains_key(*path)).filter_map(|path| name_of(path)) {
            locked(&self.served).remove(name).inspect(|_| log::info!("{name} has gone"));
        }
        Ok(())
    }
}
