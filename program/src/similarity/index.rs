//! The rows on a server's disk, and their changes.

use std::fmt;
use std::io::{Read, Write};
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use rayon::prelude::*;
use vulkhe::Ciphertext;
use vulkhe::backend::sum;

use super::block::{Geometry, Piece};
use super::catalogue::{Block, Catalogue, Keeping, Live, REMEMBERED};
use super::clear::ClearBlock;
use super::rows::{Heading, Rows, numbers, read_group, spans, write_group};
use super::shelf::{Folder, Shelf};
use crate::base::id::{Id, new_id};
use crate::ir::tensor::Tensor;
use crate::runtime::encryptor::Encryptor;
use crate::runtime::interface::Interface;
use crate::runtime::messages::Owner;
use crate::runtime::pack::digest_of;
use crate::stored::FileKind;
use crate::{Error, Result};

/// The rows of a search, in a folder. They are numbered from 0 as they are added, and keep their numbers.
///
/// All are encrypted under one key, or all are the server's own and serve any client; the first decide. A change is whole
/// or not at all, and searches and other processes may go on beside it. Clones are cheap.
#[derive(Clone)]
pub struct Index {
    pub(super) interface: Interface,
    pub(super) shelf: Arc<dyn Shelf>,
}

fn conflict(reason: impl Into<String>) -> Error {
    Error::Conflict { reason: reason.into() }
}

/// A change that is under way.
struct Change<'a> {
    shelf: &'a dyn Shelf,
    catalogue: Catalogue,
    new_files: Vec<Id>,
}

impl Change<'_> {
    fn keep(&mut self, wanted: Keeping) -> Result<()> {
        match (std::mem::replace(&mut self.catalogue.keeping, wanted), wanted) {
            (before, _) if before == wanted || before == Keeping::Undecided => Ok(()),
            (Keeping::Encrypted(_), Keeping::Encrypted(_)) => Err(Error::OtherKey { object: "index" }),
            _ => Err(conflict(
                "an index's rows are all encrypted or all clear; add these as its first were, or to another",
            )),
        }
    }

    fn block(&self, number: u64) -> Option<&Block> {
        self.catalogue.position(number).ok().map(|own| &self.catalogue.blocks[own])
    }

    /// Gives a block a new file, and these rows too.
    fn write(
        &mut self,
        (number, rows): &(u64, Range<usize>),
        has_seeds: bool,
        mut write: impl FnMut(&mut dyn Write) -> Result<()>,
    ) -> Result<()> {
        let (file, mut live) =
            (new_id()?, self.block(*number).map_or_else(Live::default, |own| own.live.clone()));
        self.new_files.push(file);
        rows.clone().for_each(|row| live.set(row, true));
        let block =
            Block { number: *number, file, bytes: self.shelf.store(file, &mut write)?, has_seeds, live };
        match self.catalogue.position(*number) {
            Ok(place) => self.catalogue.blocks[place] = block,
            Err(place) => self.catalogue.blocks.insert(place, block),
        }
        Ok(())
    }

    /// Adds so many rows, whose ciphertexts `next` gives a group at a time. A block that has rows gets the sums.
    fn add_encrypted(
        &mut self,
        geometry: Geometry<'_>,
        (count, has_seeds): (u64, bool),
        mut next: impl FnMut(&(u64, Range<usize>), &[Piece]) -> Result<Vec<Ciphertext>>,
    ) -> Result<Range<u64>> {
        let (rows, shelf) = (numbers(geometry, self.catalogue.next_row, count)?, self.shelf);
        for span in spans(geometry, rows.clone()) {
            let old = self
                .block(span.0)
                .map(|own| shelf.open(own.file, own.bytes).map(|file| (file, own.has_seeds)));
            let mut old = old.transpose()?;
            self.write(&span, has_seeds && old.is_none(), |writer| {
                geometry.groups().try_for_each(|pieces| {
                    let mut group = next(&span, &pieces)?;
                    if let Some((file, has_seeds)) = &mut old {
                        let before = read_group(geometry, &pieces, *has_seeds, file)?;
                        group = group
                            .par_iter()
                            .zip(&before)
                            .map(|(a, b)| sum(a, b))
                            .collect::<Result<_, _>>()?;
                    }
                    write_group(&group, writer)
                })
            })?;
        }
        self.catalogue.next_row = rows.end;
        Ok(rows)
    }
}

impl Index {
    /// An empty one, in a folder that is made if it is not there, and that holds no other index.
    pub fn create(folder: impl AsRef<Path>, interface: &Interface) -> Result<Self> {
        let (folder, _) = (folder.as_ref(), Geometry::of(interface)?);
        let folder = std::fs::create_dir_all(folder)
            .and_then(|()| folder.canonicalize())
            .map_err(Error::at(folder))?;
        let index = Self::on_shelf(Arc::new(Folder(folder.clone())), interface)?;
        let taken = || {
            conflict(format!(
                "{} holds an index already; open that, or name another folder",
                folder.display()
            ))
        };
        index.begin(None)?.then_some(index).ok_or_else(taken)
    }

    /// The one in a folder.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self> {
        let shelf = Folder(folder.as_ref().canonicalize().map_err(Error::at(folder.as_ref()))?);
        let reason = format!("{} has no catalogue; name the folder of an index", shelf.0.display());
        let bytes = shelf.catalogue()?.ok_or(Error::File { object: "index", reason })?;
        let index = Self::on_shelf(Arc::new(shelf), &Interface::read_as(FileKind::Index, &mut &bytes[..])?)?;
        index.catalogue().map(|_| index)
    }

    /// This serves the workspace, and may change in any release.
    #[doc(hidden)]
    pub fn on_shelf(shelf: Arc<dyn Shelf>, interface: &Interface) -> Result<Self> {
        Geometry::of(interface).map(|_| Self { interface: interface.clone(), shelf })
    }

    /// Writes the first catalogue unless there is one, perhaps for rows under one key alone. This serves the workspace too.
    #[doc(hidden)]
    pub fn begin(&self, key: Option<Id>) -> Result<bool> {
        let catalogue =
            Catalogue { keeping: key.map_or(Keeping::Undecided, Keeping::Encrypted), ..Catalogue::default() };
        self.shelf.commit(0, &catalogue.to_bytes(&self.interface)?)
    }

    /// The interface of its search.
    pub fn interface(&self) -> &Interface {
        &self.interface
    }

    pub(super) fn catalogue(&self) -> Result<Catalogue> {
        let gone = || Error::File {
            object: "index",
            reason: "its catalogue has been deleted; make it again".into(),
        };
        Catalogue::from_bytes(&self.interface, &self.shelf.catalogue()?.ok_or_else(gone)?)
    }

    /// How many rows it has now.
    pub fn rows(&self) -> Result<u64> {
        Ok(self.catalogue()?.blocks.iter().map(|own| own.live.count()).sum())
    }

    /// The number that its next row will get.
    pub fn next_row(&self) -> Result<u64> {
        Ok(self.catalogue()?.next_row)
    }

    /// What its rows take on the disk.
    pub fn bytes(&self) -> Result<u64> {
        Ok(self.catalogue()?.blocks.iter().fold(0, |sum, own| own.bytes.saturating_add(sum)))
    }

    /// Whether its rows are encrypted, once it has had any.
    pub fn is_encrypted(&self) -> Result<Option<bool>> {
        let keeping = self.catalogue()?.keeping;
        Ok((keeping != Keeping::Undecided).then_some(keeping != Keeping::Clear))
    }

    /// Makes a change, and makes it again while others come first.
    fn change<T>(&self, mut make: impl FnMut(&mut Change<'_>) -> Result<T>) -> Result<T> {
        let files = |own: &Catalogue| own.blocks.iter().map(|block| block.file).collect::<Vec<_>>();
        loop {
            let before = self.catalogue()?;
            let catalogue =
                Catalogue { generation: before.generation + 1, stamp: new_id()?, ..before.clone() };
            let mut change = Change { shelf: &*self.shelf, catalogue, new_files: Vec::new() };
            let outcome = make(&mut change);
            // If a commit fails, it may have happened, so its files stay.
            if outcome.is_ok()
                && self.shelf.commit(before.generation + 1, &change.catalogue.to_bytes(&self.interface)?)?
            {
                self.shelf.tidy(&[files(&before), change.new_files].concat(), &files(&change.catalogue));
                return outcome;
            }
            let now = self.catalogue()?;
            if outcome.is_ok() && now.stamp == change.catalogue.stamp {
                return outcome;
            }
            self.shelf.tidy(&change.new_files, &files(&now));
            if outcome.is_err() && now.generation == before.generation {
                return outcome;
            }
        }
    }

    /// Encrypts rows with a [`Client`](crate::Client) or an [`Encryptor`], adds them, and gives their numbers. `payloads`
    /// has each row's numbers in turn. Even one row takes a [whole block's](super::SearchPlan::block_rows) work.
    pub fn add(
        &self,
        sender: impl AsRef<Encryptor>,
        vectors: &Tensor,
        payloads: &[u64],
    ) -> Result<Range<u64>> {
        let (sender, geometry) = (sender.as_ref(), Geometry::of(&self.interface)?);
        sender.interface().check_same(self.interface.description.id, "index")?;
        let rows = Rows::new(geometry, vectors, payloads)?;
        self.change(|change| {
            change.keep(Keeping::Encrypted(sender.owner.key))?;
            let next = rows.encrypter(sender, change.catalogue.next_row);
            change.add_encrypted(geometry, (rows.count(), sender.has_seeds()), next)
        })
    }

    /// Adds the rows from [`encrypt_rows`](super::encrypt_rows), and gives their numbers. If they come again within the next
    /// thousand additions, they count once. They are refused if other rows have taken their numbers.
    pub fn add_encrypted(&self, mut reader: impl Read) -> Result<Range<u64>> {
        let (kind, reader, geometry) = (FileKind::Rows, &mut reader, Geometry::of(&self.interface)?);
        let (owner, _) = Owner::read(kind, &self.interface, reader)?;
        let ((name, first, count, has_seeds), mut is_read): (Heading, _) =
            (kind.read_section(64, reader)?, false);
        self.change(|change| {
            change.keep(Keeping::Encrypted(owner.key))?;
            let Catalogue { additions, next_row, .. } = &mut change.catalogue;
            if additions.contains(&name) {
                return numbers(geometry, first, count);
            }
            if *next_row != first || std::mem::replace(&mut is_read, true) {
                return Err(conflict(format!(
                    "the rows were encrypted to follow {first} others, and the index has changed and has had {next_row}; \
                     encrypt them again"
                )));
            }
            additions.drain(..additions.len().saturating_sub(REMEMBERED));
            additions.push(name);
            change.add_encrypted(geometry, (count, has_seeds), |_, pieces| {
                let group = read_group(geometry, pieces, has_seeds, reader)?;
                kind.require(kind.read_bytes(reader)? == digest_of(&group), "a checksum is wrong").map(|()| group)
            })
        })
    }

    /// Adds the server's own rows, **unencrypted**, and gives their numbers.
    pub fn add_clear(&self, vectors: &Tensor, payloads: &[u64]) -> Result<Range<u64>> {
        let geometry = Geometry::of(&self.interface)?;
        let rows = Rows::new(geometry, vectors, payloads)?;
        self.change(|change| {
            change.keep(Keeping::Clear)?;
            let (numbers, mut done) = (numbers(geometry, change.catalogue.next_row, rows.count())?, 0);
            for span in spans(geometry, numbers.clone()) {
                let old = change.block(span.0).map(|own| ClearBlock::read(geometry, &*self.shelf, own));
                let mut block = old.transpose()?.unwrap_or_default();
                block.append(geometry, span.1.start, rows.some(done, span.1.len()));
                change.write(&span, false, |writer| block.write_to(writer))?;
                done += span.1.len();
            }
            change.catalogue.next_row = numbers.end;
            Ok(numbers)
        })
    }

    /// Takes rows out of every later answer, and tells how many were still there. A clear one is erased. An encrypted one
    /// stays in its block's ciphertexts until the last row of that has gone.
    pub fn remove(&self, rows: &[u64]) -> Result<u64> {
        let (geometry, mut rows) = (Geometry::of(&self.interface)?, rows.to_vec());
        let each = geometry.block_rows() as u64;
        rows.sort_unstable();
        rows.dedup();
        self.change(|change| {
            let (next_row, mut count) = (change.catalogue.next_row, 0);
            if let Some(row) = rows.last().filter(|&&own| own >= next_row) {
                return Err(Error::argument(
                    "a row's number",
                    row,
                    format!("the index has had {next_row} rows, from 0 on"),
                ));
            }
            for own in rows.chunk_by(|a, b| a / each == b / each) {
                let Ok(place) = change.catalogue.position(own[0] / each) else { continue };
                let (block, places) =
                    (&mut change.catalogue.blocks[place], own.iter().map(|row| (row % each) as usize));
                count += places.clone().filter(|&row| block.live.has(row)).count() as u64;
                places.clone().for_each(|row| block.live.set(row, false));
                if block.live.count() == 0 {
                    change.catalogue.blocks.remove(place);
                } else if change.catalogue.keeping == Keeping::Clear {
                    let mut clear = ClearBlock::read(geometry, &*self.shelf, block)?;
                    places.for_each(|row| clear.erase(geometry, row));
                    change.write(&(own[0] / each, 0..0), false, |writer| clear.write_to(writer))?;
                }
            }
            Ok(count)
        })
    }
}

impl fmt::Debug for Index {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Index").field("interface", &self.interface).finish_non_exhaustive()
    }
}
