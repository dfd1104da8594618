//! The sum of many requests, and its file.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;

use rayon::prelude::*;
use vulkhe::Ciphertext;
use vulkhe::backend::{decode_integers, sum};

use super::results::{result, sums_of};
use crate::base::id::Id;
use crate::ir::tensor::Tensor;
use crate::runtime::client::Client;
use crate::runtime::encryptor::EncryptionKey;
use crate::runtime::interface::{Interface, Version};
use crate::runtime::messages::{Owner, Request};
use crate::runtime::pack::digest_of;
use crate::runtime::task::Sums;
use crate::stored::{FileKind, INTERFACE_BYTES, at_paths, format, read_ciphertext};
use crate::{Error, Result};

/// The encrypted sum of the requests so far. Whoever keeps it needs no secret, and learns only how many records each had.
#[derive(Clone)]
pub struct Total {
    pub(crate) owner: Owner,
    records: u64,
    /// Of those that it has.
    digests: BTreeSet<Id>,
    /// None before the first.
    ciphertexts: Vec<Ciphertext>,
}

impl Total {
    at_paths!(interface);

    /// An empty one, for requests under this key.
    pub fn new(key: &EncryptionKey) -> Result<Self> {
        sums_of(key.interface())?;
        Ok(Self { owner: key.owner.clone(), records: 0, digests: BTreeSet::new(), ciphertexts: Vec::new() })
    }

    /// The interface of its statistics.
    pub fn interface(&self) -> &Interface {
        &self.owner.interface
    }

    /// Those of its requests, with any that their senders refused.
    pub fn records(&self) -> u64 {
        self.records
    }

    /// The different requests that it has.
    pub fn requests(&self) -> u64 {
        self.digests.len() as u64
    }

    /// Folds a request in, and tells whether it was new; one that it has counts once. Records that are encrypted again are
    /// another request. After an error, it is as it was.
    pub fn add(&mut self, request: &Request) -> Result<bool> {
        self.owner.check_same(&request.owner, "request")?;
        let (mut new, mut records, mut all) = (BTreeSet::new(), 0, self.ciphertexts.clone());
        for pack in &request.packs {
            // One damaged request would spoil the total for good.
            let digest = digest_of(&pack.ciphertexts);
            FileKind::Request.require(pack.notes == digest || cfg!(fuzzing), "its checksum is wrong")?;
            if self.digests.contains(&digest) || !new.insert(digest) {
                continue;
            }
            records += pack.records as u64;
            all = match all.is_empty() {
                true => pack.ciphertexts.clone(),
                false => {
                    all.par_iter().zip(&pack.ciphertexts).map(|(a, b)| sum(a, b)).collect::<Result<_, _>>()?
                }
            };
        }
        sums_of(self.interface())?.0.check_room(self.records, records)?;
        (self.records, self.ciphertexts) = (self.records + records, all);
        self.digests.extend(new);
        Ok(records > 0)
    }

    /// [`Self::add`] for the total in a file, which is made if it is not there. Processes take turns, by `PATH.lock`.
    pub fn add_at(path: impl AsRef<Path>, key: &EncryptionKey, request: &Request) -> Result<(Self, bool)> {
        let (path, mut lock) = (path.as_ref(), path.as_ref().to_path_buf());
        lock.as_mut_os_string().push(".lock");
        let _lock = File::create(&lock).and_then(|own| own.lock().map(|()| own)).map_err(Error::at(&lock))?;
        let mut total = if path.exists() { Self::load(key.interface(), path) } else { Self::new(key) }?;
        key.owner.check_same(&total.owner, "total")?;
        let is_new = total.add(request)?;
        total.save(path).map(|()| (total, is_new))
    }

    /// Each statistic, by its name.
    pub fn decrypt(&self, client: &Client) -> Result<BTreeMap<String, Tensor>> {
        client.owner().check_same(&self.owner, "total")?;
        let (sums, input) = sums_of(client.interface())?;
        let most_noise = Sums::most_noise(client.interface().parameters.degree(), self.requests());
        let reason = "its sums are none that its records can give. It is damaged, or a sender did not keep to the \
                      interface; add the requests that you trust to a new total";
        let spoiled = || Error::File { object: "total", reason: reason.into() };
        let decrypt =
            |own: &Ciphertext| decode_integers(&client.secret.decrypt(own)?, most_noise)?.ok_or_else(spoiled);
        let mut found = self.ciphertexts.par_iter().map(decrypt).collect::<Result<Vec<_>>>()?.concat();
        found.resize(sums.length(input), 0);
        let mut rest = &found[..];
        let each = sums.series.iter().map(|series| {
            let own = rest.split_off(..series.length(input))?;
            Some((series.name.clone(), result(sums, series, input, (own, self.records))?))
        });
        each.collect::<Option<_>>().ok_or_else(spoiled)
    }

    /// Writes it, with 16 bytes for each request.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        self.owner.write(FileKind::Total, Version::Second, &mut writer)?;
        FileKind::Total.write_section(&(self.records, &self.digests), &mut writer)?;
        Ok(self.ciphertexts.iter().try_for_each(|own| own.write_to(&mut writer, format(Version::Second)))?)
    }

    /// Reads one and nothing after it, checking everything against the interface.
    pub fn read_from(interface: &Interface, mut reader: impl Read) -> Result<Self> {
        let (kind, reader, (sums, _)) = (FileKind::Total, &mut reader, sums_of(interface)?);
        let (owner, _) = Owner::read(kind, interface, reader)?;
        let (records, digests): (u64, BTreeSet<Id>) = kind.read_section(INTERFACE_BYTES, reader)?;
        let is_counted = (digests.len() as u64..=sums.most_records).contains(&records)
            && (records == 0) == digests.is_empty();
        kind.require(is_counted, "its records do not add up")?;
        let levels = interface.description.ciphertexts.iter().map(|own| own.level).filter(|_| records > 0);
        let all = levels.map(|level| read_ciphertext(kind, &interface.parameters, level, reader));
        Ok(Self { owner, records, digests, ciphertexts: all.collect::<Result<_>>()? })
    }
}

impl fmt::Debug for Total {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = formatter.debug_struct("Total");
        fields.field("records", &self.records).field("requests", &self.requests()).finish_non_exhaustive()
    }
}
