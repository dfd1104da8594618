//! The names by which errors and plans point at the user's code.

use std::cell::RefCell;
use std::panic::Location;
use std::sync::Arc;
use std::thread::LocalKey;

type Slot = RefCell<Option<Arc<str>>>;

thread_local! {
    /// The outermost operation under way.
    static OPERATION: Slot = const { RefCell::new(None) };
    static PLACE: Slot = const { RefCell::new(None) };
}

/// Puts a slot's old text back, after a panic in the user's code too.
struct Restore(&'static LocalKey<Slot>, Option<Arc<str>>);

impl Drop for Restore {
    fn drop(&mut self) {
        self.0.set(self.1.take());
    }
}

/// Runs `build`, naming `place` in errors and plans where they would name a line of Rust. It is for
/// importers of models, and bindings for other languages.
pub fn with_origin<T>(place: &str, build: impl FnOnce() -> T) -> T {
    let _restore = Restore(&PLACE, PLACE.replace(Some(place.into())));
    build()
}

pub(super) fn within<T>(name: &str, location: &Location<'_>, build: impl FnOnce() -> T) -> T {
    let origin =
        OPERATION.with_borrow(Clone::clone).unwrap_or_else(|| match PLACE.with_borrow(Clone::clone) {
            Some(place) => format!("{name} at {place}").into(),
            None => {
                // A program's file should not tell where it was built.
                let file = location.file().rsplit(['/', '\\']).next().unwrap_or_default();
                format!("{name} at {file}:{}", location.line()).into()
            }
        });
    resumed(origin, build)
}

pub(super) fn resumed<T>(origin: Arc<str>, build: impl FnOnce() -> T) -> T {
    let _restore = Restore(&OPERATION, OPERATION.replace(Some(origin)));
    build()
}

pub(super) fn current() -> Arc<str> {
    OPERATION.with_borrow(Clone::clone).unwrap_or_default()
}
