//! Each pack names its request and its place there, so that a part which is stale, repeated or out of turn is an error.

use std::collections::HashSet;

use crate::base::id::Id;
use crate::runtime::pack::{Pack, Place};
use crate::{Error, Result};

/// Follows a message's packs. They are neighbours in one request, or else whole requests, each once.
#[derive(Default)]
pub(crate) struct Order {
    /// Where the next pack of the current request would be.
    next: Option<Place>,
    earlier: HashSet<Id>,
    begins_late: bool,
}

fn misplaced(reason: impl Into<String>) -> Result<()> {
    Err(Error::Misplaced { reason: reason.into() })
}

impl Order {
    fn is_whole(&self) -> bool {
        !self.begins_late && self.next.is_none_or(|next| next.first == next.total)
    }

    /// The packs of a version 1 program have no place.
    pub(crate) fn add(&mut self, place: Option<Place>, records: usize) -> Result<()> {
        let Some(place @ Place { request, first, total }) = place else { return Ok(()) };
        match self.next {
            _ if first.saturating_add(records as u64) > total => {
                return misplaced(format!("a part begins at record {first} of a request that has {total}"));
            }
            None => self.begins_late = first > 0,
            Some(next) if next == place => {}
            Some(next) if next.request == request => {
                return misplaced(format!("the part from record {first} on follows {} records", next.first));
            }
            Some(_) if !self.is_whole() || first > 0 => {
                return misplaced(format!(
                    "the part from record {first} on is of another request than the one before"
                ));
            }
            Some(_) if self.earlier.contains(&request) => return misplaced("one request is there twice"),
            Some(next) => self.earlier.extend([next.request]),
        }
        self.next = Some(Place { first: first + records as u64, ..place });
        Ok(())
    }

    pub(crate) fn end(&self) -> Result<()> {
        if self.earlier.is_empty() || self.is_whole() {
            Ok(())
        } else {
            misplaced("the last request lacks its end")
        }
    }

    pub(crate) fn of(packs: &[Pack]) -> Result<Self> {
        let mut order = Self::default();
        packs.iter().try_for_each(|pack| order.add(pack.place, pack.records))?;
        order.end().map(|()| order)
    }
}

/// Makes one request of these packs, unless they are neighbours in one already.
pub(crate) fn unite(packs: &mut [Pack]) -> Result<()> {
    if Order::of(packs).is_ok_and(|order| order.earlier.is_empty()) {
        return Ok(());
    }
    let request = crate::base::id::digest(&packs.iter().map(|pack| pack.place).collect::<Vec<_>>())?;
    let (mut first, total) = (0, packs.iter().map(|pack| pack.records as u64).sum());
    for pack in packs {
        pack.place = Some(Place { request, first, total });
        first += pack.records as u64;
    }
    Ok(())
}
