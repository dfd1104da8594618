//! Bytes on their way between the host and a device.

use std::ffi::CStr;
use std::sync::Arc;

use super::allocation::Writer;
use super::heaps::Location;
use super::runtime::misuse;
use super::{Buffer, Runtime, Window, lock};
use crate::error::Result;

impl Runtime {
    /// A mapped buffer holding what `next` returns, given the most bytes that still fit.
    fn filled<'a>(
        self: &Arc<Self>,
        label: &CStr,
        bytes: u64,
        mut next: impl FnMut(usize) -> &'a [u8],
    ) -> Result<Buffer> {
        let buffer = self.buffer(label, bytes, Location::Host, Writer::Host)?;
        if self.info().is_pretended {
            return Ok(buffer);
        }
        let mapping = lock(&self.state).pool.entry(buffer.id).raw.mapping()?;
        let mut done = 0;
        while done < bytes as usize {
            let part = next(bytes as usize - done);
            if part.is_empty() || part.len() > bytes as usize - done {
                return Err(misuse("an upload whose parts do not match its length"));
            }
            // SAFETY: the part fits the mapping, the pool gave an idle buffer, and no one else has it.
            unsafe { mapping.add(done).as_ptr().copy_from_nonoverlapping(part.as_ptr(), part.len()) };
            done += part.len();
        }
        lock(&self.state).pool.entry(buffer.id).raw.flush(0..bytes)?;
        Ok(buffer)
    }

    /// A buffer of `bytes` bytes holding `parts` end to end. The host does not wait for the copy,
    /// which the copier makes if it is large.
    pub(crate) fn upload<'a>(
        self: &Arc<Self>,
        tile: usize,
        label: &CStr,
        bytes: u64,
        mut parts: impl Iterator<Item = &'a [u8]>,
    ) -> Result<Buffer> {
        let mut rest: &[u8] = &[];
        let mut next = |most: usize| {
            if rest.is_empty() {
                rest = parts.next().unwrap_or_default();
            }
            rest.split_off(..most.min(rest.len())).unwrap_or_default()
        };
        if self.storage == Location::Host {
            let buffer = self.filled(label, bytes, next)?;
            return lock(&self.state).pace_upload(tile, bytes).map(|()| buffer);
        }
        let (piece, copier) = {
            let mut state = lock(&self.state);
            (state.staging_bytes(), state.copier_for(tile, bytes)?)
        };
        let tile = copier.unwrap_or(tile);
        let buffer = self.buffer(label, bytes, Location::Device, Writer::Transfer(tile))?;
        for start in (0..bytes).step_by(piece as usize) {
            let staging = self.filled(c"staging", piece.min(bytes - start), &mut next)?;
            // A full piece weighs a whole submission, so that its staging buffer is soon free again.
            let steps = (self.limits.submission_work / piece).saturating_mul(staging.bytes);
            let accesses =
                self.copy_accesses(staging.whole(), buffer.window(start..start + staging.bytes))?;
            let mut state = lock(&self.state);
            state.copy_at_once(tile, &accesses, steps)?;
            copier.into_iter().try_for_each(|copier| state.flush(copier))?;
            state.pace_upload(tile, staging.bytes)?;
        }
        Ok(buffer)
    }

    /// A buffer that [`Self::read`] can read, with the contents of `buffer`. The tile makes the copy: the
    /// copier would wait for the results, and hold up the uploads behind it.
    pub(crate) fn start_download(self: &Arc<Self>, tile: usize, buffer: &Arc<Buffer>) -> Result<Arc<Buffer>> {
        if buffer.location == Location::Host {
            return Ok(Arc::clone(buffer));
        }
        let staging = self.buffer(c"readback", buffer.bytes, Location::Host, Writer::Transfer(tile))?;
        self.copy(tile, buffer.whole(), staging.whole())?;
        Ok(Arc::new(staging))
    }

    /// Fetches a buffer through one small staging buffer, with a wait for each piece.
    pub(crate) fn read_in_pieces(
        self: &Arc<Self>,
        tile: usize,
        buffer: &Buffer,
        into: &mut [u8],
    ) -> Result<()> {
        if buffer.location == Location::Host {
            return self.read(buffer.whole(), into);
        }
        let piece = lock(&self.state).staging_bytes().min(buffer.bytes);
        let staging = self.buffer(c"readback", piece, Location::Host, Writer::Transfer(tile))?;
        for (start, part) in (0..).step_by(piece as usize).zip(into.chunks_mut(piece as usize)) {
            let staged = staging.window(0..part.len() as u64);
            self.copy(tile, buffer.window(start..start + part.len() as u64), staged)?;
            self.read(staged, part)?;
        }
        Ok(())
    }

    /// Copies from a buffer that [`Self::start_download`] returned, waiting for it if need be.
    pub(crate) fn read(&self, window: Window<'_>, into: &mut [u8]) -> Result<()> {
        let id = self.access(window, false)?.buffer;
        if into.len() as u64 != window.end - window.start || window.buffer.location != Location::Host {
            return Err(misuse("a read of the wrong length or of unmapped memory"));
        }
        if self.info().is_pretended {
            // Words of 1 are residues of every prime. Zeros would be refused as a transparent ciphertext.
            into.iter_mut().zip(1u64.to_ne_bytes().into_iter().cycle()).for_each(|(byte, one)| *byte = one);
            return self.wait_for([window.buffer].into_iter());
        }
        lock(&self.state).pool.entry(id).host_readers += 1;
        let mapping = self.wait_for([window.buffer].into_iter()).and_then(|()| {
            let mut state = lock(&self.state);
            let raw = &state.pool.entry(id).raw;
            raw.invalidate(window.start..window.end).and_then(|()| raw.mapping())
        });
        if let Ok(mapping) = mapping {
            // SAFETY: the window is inside the mapping, its last write is complete and visible, and
            // `host_readers` refuses new ones.
            unsafe {
                into.as_mut_ptr()
                    .copy_from_nonoverlapping(mapping.add(window.start as usize).as_ptr(), into.len())
            };
        }
        lock(&self.state).pool.entry(id).host_readers -= 1;
        mapping.map(drop)
    }
}
