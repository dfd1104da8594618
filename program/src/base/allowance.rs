//! Bounds the memory that a stranger's section can claim. An empty list takes one byte in a file and 24 once read,
//! so each list is charged before it is allocated.

use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;

use serde::de::{Deserialize, Deserializer, Error, SeqAccess, Visitor};

/// Real interfaces take up to 4.3 bytes of lists for each of their own.
const GROWTH: usize = 5;
const GRANTED: usize = 1 << 16;

thread_local! {
    static LEFT: Cell<usize> = const { Cell::new(0) };
}

/// Starts the account for a section of this length, which this thread then parses.
pub(crate) fn open(length: usize) {
    LEFT.set(GROWTH.saturating_mul(length).saturating_add(GRANTED));
}

struct Charged<T>(PhantomData<T>);

impl<'de, T: Deserialize<'de>> Visitor<'de> for Charged<T> {
    type Value = Vec<T>;

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
        let too_long = || A::Error::custom("a list is too long");
        let count = items.size_hint().ok_or_else(too_long)?;
        LEFT.set(LEFT.get().checked_sub(count.saturating_mul(size_of::<T>())).ok_or_else(too_long)?);
        let mut list = Vec::with_capacity(count);
        while let Some(item) = items.next_element()? {
            list.push(item);
        }
        Ok(list)
    }
}

/// For serde's `deserialize_with`.
pub(crate) fn charged<'de, D: Deserializer<'de>, T: Deserialize<'de>>(from: D) -> Result<Vec<T>, D::Error> {
    from.deserialize_seq(Charged(PhantomData))
}
