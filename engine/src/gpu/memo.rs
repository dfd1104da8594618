//! Small things that are worth keeping on a device while they are in use.

use std::collections::HashMap;
use std::hash::Hash;

use crate::error::Result;

/// What a buffer takes at least.
const LEAST_BYTES: u64 = 256;

/// It has two generations. Once the newer fills half its room, the older is dropped.
pub(super) struct Memo<K, V> {
    generations: [HashMap<K, (V, u64)>; 2],
    newer_bytes: u64,
    room: u64,
}

impl<K: Eq + Hash, V: Clone> Memo<K, V> {
    pub(super) fn new(room: u64) -> Self {
        Self { generations: Default::default(), newer_bytes: 0, room }
    }

    /// `make` gives a missing value, and its bytes.
    pub(super) fn get(&mut self, key: K, make: impl FnOnce(&K) -> Result<(V, u64)>) -> Result<V> {
        let [newer, older] = &mut self.generations;
        if let Some((value, _)) = newer.get(&key) {
            return Ok(value.clone());
        }
        let (value, bytes) = older.remove(&key).map_or_else(|| make(&key), Ok)?;
        self.newer_bytes += bytes.max(LEAST_BYTES);
        newer.insert(key, (value.clone(), bytes));
        if 2 * self.newer_bytes > self.room {
            (*older, self.newer_bytes) = (std::mem::take(newer), 0);
        }
        Ok(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_in_use_stays_and_the_rest_is_bounded() {
        let (mut memo, mut made) = (Memo::new(20 * LEAST_BYTES), 0);
        for key in (1..1000).flat_map(|passing| [0, passing]) {
            let make = |&key: &i32| {
                made += usize::from(key == 0);
                Ok((key, 8))
            };
            assert_eq!(memo.get(key, make), Ok(key));
            assert!(memo.generations.iter().map(HashMap::len).sum::<usize>() <= 22);
        }
        assert_eq!(made, 1);
    }
}
