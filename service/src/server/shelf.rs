//! A collection's files in the store. Its state is a series of numbered objects, and of the replicas that would write the
//! next, one succeeds.

use std::io::{Read, Write};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::body::Bytes;
use object_store::path::Path;
use object_store::{ObjectMeta, PutMode};
use vulkhe_program::serving::Id;
use vulkhe_program::similarity::Shelf;

use super::problem::Outcome;
use super::state::State;
use super::tenant::name_in;
use crate::protocol::{Code, Name, Problem};

/// An old state's number stays taken for this long, so that no slow writer takes it again.
const TAKEN: Duration = Duration::from_secs(600);
/// A file that no state lists may be on its way into one for this long.
const ABANDONED: Duration = Duration::from_secs(24 * 3600);

/// For threads outside the runtime.
pub(super) struct Stored {
    pub(super) state: Arc<State>,
    pub(super) root: Path,
}

fn is_older(object: &ObjectMeta, age: Duration) -> bool {
    SystemTime::from(object.last_modified).elapsed().is_ok_and(|own| own > age)
}

fn number_of(object: &ObjectMeta) -> Option<u64> {
    object.location.filename()?.parse().ok()
}

fn wrapped(problem: Problem) -> vulkhe_program::Error {
    std::io::Error::other(problem).into()
}

impl Stored {
    fn path(&self, rest: impl std::fmt::Display) -> Path {
        format!("{}/{rest}", self.root).into()
    }

    fn file(&self, file: Id) -> Path {
        self.path(format_args!("files/{}", Name(file)))
    }

    fn list(&self, folder: &str) -> Outcome<Vec<ObjectMeta>> {
        self.state.store.wait(self.state.store.list(&self.path(folder)))
    }

    /// With its number.
    pub(super) fn latest(&self) -> Outcome<Option<(u64, Bytes)>> {
        let store = &self.state.store;
        for _ in 0..16 {
            let Some(last) = self.list("states")?.pop() else { return Ok(None) };
            // It is emptied once the next is there.
            let bytes = store.wait(store.get(&last.location))?.filter(|own| !own.is_empty());
            if let found @ Some(_) = number_of(&last).zip(bytes) {
                return Ok(found);
            }
        }
        Err(Code::Busy.because("the collection keeps changing; try again"))
    }

    /// Tells whether this became the state with that number.
    pub(super) fn advance(&self, number: u64, bytes: Vec<u8>) -> Outcome<bool> {
        let (store, earlier) = (&self.state.store, self.list("states")?);
        let path = self.path(format_args!("states/{number:020}"));
        if earlier.last().and_then(number_of) != number.checked_sub(1)
            || !store.wait(store.put(&path, bytes, PutMode::Create))?
        {
            return Ok(false);
        }
        // What fails here is tried again at the next change.
        for object in &earlier {
            if object.size > 0 {
                drop(store.wait(store.put(&object.location, Vec::new(), PutMode::Overwrite)));
            } else if is_older(object, TAKEN) {
                drop(store.wait(store.delete(&object.location)));
            }
        }
        Ok(true)
    }
}

impl Shelf for Stored {
    fn catalogue(&self) -> vulkhe_program::Result<Option<Vec<u8>>> {
        Ok(self.latest().map_err(wrapped)?.map(|own| own.1.into()))
    }

    fn commit(&self, generation: u64, catalogue: &[u8]) -> vulkhe_program::Result<bool> {
        self.advance(generation, catalogue.into()).map_err(wrapped)
    }

    fn open(&self, file: Id, bytes: u64) -> vulkhe_program::Result<Box<dyn Read + '_>> {
        Ok(Box::new(self.state.store.reader(self.file(file), bytes)))
    }

    fn store(
        &self,
        file: Id,
        write: &mut dyn FnMut(&mut dyn Write) -> vulkhe_program::Result<()>,
    ) -> vulkhe_program::Result<u64> {
        let mut writer = self.state.store.writer(self.file(file));
        write(&mut writer)?;
        writer.finish().map_err(wrapped)
    }

    fn tidy(&self, spent: &[Id], used: &[Id]) {
        for object in self.list("files").unwrap_or_default() {
            let Some(Name(file)) = name_in(&object.location, 1) else { continue };
            if !used.contains(&file) && (spent.contains(&file) || is_older(&object, ABANDONED)) {
                drop(self.state.store.wait(self.state.store.delete(&object.location)));
            }
        }
    }
}
