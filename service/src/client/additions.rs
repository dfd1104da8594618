//! Adds requests and rows to a collection, for its owner or for a sender.

use std::io::BufWriter;

use tempfile::SpooledTempFile;
use ureq::http::Method;
use vulkhe_program::similarity::{SearchPlan, check_rows, encrypt_rows};
use vulkhe_program::{Encryptor, Tensor};

use super::builder::RemoteBuilder;
use super::runs::{MOST_SENDS, scratch};
use super::transport::{Transport, Watch};
use crate::protocol::{Code, Collection, Receipt, is_plain};
use crate::{Error, Result};

/// How often rows are encrypted again, while other senders take their numbers.
const MOST_CONFLICTS: usize = 32;

impl Transport {
    pub(super) fn collection(&self, name: &str) -> Result<String> {
        let wrong = || {
            Error::setting(format!(
                "a collection cannot be named {name:?}; use letters, digits, `-`, `_` and `.`"
            ))
        };
        let is_name = is_plain(name) && !name.trim_matches('.').is_empty();
        is_name.then(|| format!("{}/collections/{name}", self.model)).ok_or_else(wrong)
    }

    /// The server deletes an upload once it is added, so after a lost answer it is sent again, and counts once.
    pub(super) fn add(
        &self,
        watch: &mut Watch<'_>,
        path: &str,
        file: &mut SpooledTempFile,
    ) -> Result<Receipt> {
        let is_gone =
            |error: &Error| error.has_code(Code::UploadIncomplete) || error.has_code(Code::NotFound);
        let mut sends = 1..MOST_SENDS;
        loop {
            let upload = self.upload(watch, file)?;
            match self.call(watch, Method::POST, &format!("{path}/additions"), Some(&upload)) {
                Err(error) if is_gone(&error) && sends.next().is_some() => {}
                outcome => return outcome,
            }
        }
    }

    /// A block at a time. It gives the rows' numbers.
    pub(super) fn add_rows(
        &self,
        (settings, watch): (&RemoteBuilder, &mut Watch<'_>),
        (sender, path): (&Encryptor, &str),
        vectors: &Tensor,
        payloads: &[u64],
    ) -> Result<Vec<u64>> {
        check_rows(sender.interface(), vectors, payloads)?;
        let (plan, total) = (SearchPlan::of(sender.interface())?, vectors.rows().len());
        let (mut numbers, mut conflicts) = (Vec::new(), 0..MOST_CONFLICTS);
        let mut add_block = |numbers: &mut Vec<u64>, first: u64| {
            let done = numbers.len();
            let count = (plan.block_rows - (first % plan.block_rows as u64) as usize).min(total - done);
            let some = Tensor::new(
                &[count, plan.dimension],
                &vectors.values()[done * plan.dimension..][..count * plan.dimension],
            )?;
            let (payloads, mut file) =
                (&payloads[done * plan.payloads..][..count * plan.payloads], scratch());
            settings.compute(|| encrypt_rows(sender, first, &some, payloads, BufWriter::new(&mut file)))?;
            watch.begin((done + count) as f64 / total as f64);
            let outcome =
                self.add(watch, path, &mut file).map(|_| numbers.extend(first..first + count as u64));
            Ok::<_, Error>((outcome, self.get::<Collection>(watch, path)?.next_row))
        };
        let mut first = self.get::<Collection>(&mut Watch::new(&mut super::unwatched), path)?.next_row;
        if first.saturating_add(total as u64) > plan.most_rows {
            let reason = format!(
                "the index has had {first} of at most {} rows, so {total} more do not fit; open another",
                plan.most_rows
            );
            return Err(Error::setting(reason));
        }
        while numbers.len() < total {
            let next = add_block(&mut numbers, first).and_then(|(outcome, next)| match outcome {
                Err(error) if !error.has_code(Code::Conflict) || conflicts.next().is_none() => Err(error),
                _ => Ok(next),
            });
            first = match next {
                Err(cause) if !numbers.is_empty() => {
                    return Err(Error::PartlyAdded { rows: numbers, cause: Box::new(cause) });
                }
                other => other?,
            };
        }
        Ok(numbers)
    }
}
