//! Values with several owners, which a file holds once.

use std::any::{Any, TypeId};
use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Deref;
use std::sync::Arc;

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// In a section, its first mention holds the value, and later ones its number.
#[derive(Debug)]
pub(crate) struct Shared<T>(Arc<T>);

#[derive(Serialize, Deserialize)]
enum Mention<T> {
    First(T),
    Again(usize),
}

#[derive(PartialEq, Eq, Hash)]
enum Name {
    Address(usize),
    Content(TypeId, [u8; 32]),
}

/// What the section that this thread is at has mentioned so far.
#[derive(Default)]
struct Mentioned {
    written: HashMap<Name, usize>,
    read: Vec<Arc<dyn Any + Send + Sync>>,
}

thread_local! {
    static MENTIONED: RefCell<Mentioned> = RefCell::default();
}

/// Writes or reads one section.
pub(crate) fn in_section<T>(work: impl FnOnce() -> T) -> T {
    let outcome = work();
    MENTIONED.take();
    outcome
}

impl<T> Shared<T> {
    pub(crate) fn new(value: T) -> Self {
        Self(Arc::new(value))
    }

    /// Tells it from the others that are alive.
    pub(crate) fn address(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }
}

impl<T> Clone for Shared<T> {
    fn clone(&self) -> Self {
        Self(Arc::clone(&self.0))
    }
}

impl<T> Deref for Shared<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: PartialEq> PartialEq for Shared<T> {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0 == other.0
    }
}

fn mention<T: Serialize, S: Serializer>(name: Name, value: T, to: S) -> Result<S::Ok, S::Error> {
    if let Some(number) = MENTIONED.with_borrow(|all| all.written.get(&name).copied()) {
        return Mention::<T>::Again(number).serialize(to);
    }
    // It is numbered after what it holds, as a reader finishes it after those.
    let done = Mention::First(value).serialize(to);
    MENTIONED.with_borrow_mut(|all| all.written.insert(name, all.written.len()));
    done
}

impl<T: Serialize> Serialize for Shared<T> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        mention(Name::Address(self.address()), &*self.0, to)
    }
}

impl<'de, T: Deserialize<'de> + Send + Sync + 'static> Deserialize<'de> for Shared<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match Mention::<T>::deserialize(from)? {
            Mention::First(value) => {
                let value = Arc::new(value);
                MENTIONED.with_borrow_mut(|all| all.read.push(value.clone()));
                Ok(Self(value))
            }
            Mention::Again(number) => MENTIONED
                .with_borrow(|all| all.read.get(number).cloned()?.downcast().ok().map(Self))
                .ok_or_else(|| D::Error::custom("it mentions what it does not hold")),
        }
    }
}

/// For serde's `with`: equal lists, such as the masks of a model's layers, are written once, and shared when they are read.
pub(crate) mod by_content {
    use serde::ser::Error;

    use super::{Arc, Deserialize, Deserializer, Name, Serialize, Serializer, Shared, TypeId, mention};

    pub(crate) fn serialize<T: Serialize + 'static, S: Serializer>(
        list: &Arc<[T]>,
        to: S,
    ) -> Result<S::Ok, S::Error> {
        let bytes = postcard::to_stdvec(list).map_err(S::Error::custom)?;
        mention(Name::Content(TypeId::of::<T>(), blake3::hash(&bytes).into()), list, to)
    }

    pub(crate) fn deserialize<'de, T: Deserialize<'de> + Send + Sync + 'static, D: Deserializer<'de>>(
        from: D,
    ) -> Result<Arc<[T]>, D::Error> {
        Shared::<Arc<[T]>>::deserialize(from).map(|own| Arc::clone(&own))
    }
}
