//! The side of a collection that has its secret key.

use std::collections::BTreeMap;
use std::io::{BufReader, Cursor, Seek};
use std::ops::ControlFlow;

use ureq::http::Method;
use vulkhe_program::serving::{MOST_INTERFACE_BYTES, PackBytes, Purpose};
use vulkhe_program::similarity::{Answer, Query, SearchPlan, Wanted};
use vulkhe_program::totals::Total;
use vulkhe_program::{Progress, Refusals, Tensor};

use super::remote::Remote;
use super::runs::MOST_SENDS;
use super::transport::Watch;
use super::unwatched;
use crate::locks::locked;
use crate::protocol::{Code, Collection, Job, Model, Name, Removal};
use crate::{Error, Result};

/// A shard has about so many values of rows, so that a server answers it well before a call times out.
const SHARD_VALUES: u64 = 1 << 25;
const ROWS_IN_REMOVAL: usize = 128;

/// A program's outputs for one request, with NaN for the records that are refused.
type Results = Result<(Vec<Tensor>, Refusals)>;

impl Remote {
    /// Opens a collection under this secret, unless it is open, and gives the fingerprint that senders
    /// [connect](crate::RemoteBuilder::connect_sender) with. It is a total, an index, or the results of a program.
    pub fn open_collection(&self, name: &str) -> Result<String> {
        let (path, key, mut file) = (
            self.transport.collection(name)?,
            self.settings.compute(|| self.client.public_key())?,
            Vec::new(),
        );
        if self.keeping.is_none() {
            log::warn!(
                "the secret of the collection {name} is in memory alone, so nobody can read it later; give a `secret`"
            );
        }
        self.settings.compute(|| key.write_to(&mut file))?;
        let mut silent = unwatched;
        let (watch, transport) = (&mut Watch::new(&mut silent), &self.transport);
        if Purpose::of(self.interface()) == Purpose::Records {
            self.send_keys(watch, 0.0)?;
        }
        let put = || {
            transport.parse::<()>(transport.send_file(
                Method::PUT,
                &path,
                &mut Cursor::new(&file),
                [0, file.len() as u64],
            )?)
        };
        transport.retry(watch, put).map(|()| key.fingerprint())
    }

    /// Has the server delete a collection, and all that was added to it.
    pub fn delete_collection(&self, name: &str) -> Result<()> {
        self.transport.call(
            &mut Watch::new(&mut unwatched),
            Method::DELETE,
            &self.transport.collection(name)?,
            None::<&()>,
        )
    }

    /// The records of a total, or the rows that an index has now.
    pub fn collection_size(&self, name: &str) -> Result<u64> {
        Ok(self
            .transport
            .get::<Collection>(&mut Watch::new(&mut unwatched), &self.transport.collection(name)?)?
            .size)
    }

    /// A collection's total so far, for [`Total::decrypt`] with [`Self::client`].
    pub fn total(&self, name: &str) -> Result<Total> {
        Purpose::Totals.require(self.interface())?;
        let (path, limit) = (
            format!("{}/total", self.transport.collection(name)?),
            PackBytes::of(self.interface()).most_request,
        );
        let file =
            self.transport.fetch(&mut Watch::new(&mut unwatched), &path, limit + MOST_INTERFACE_BYTES)?;
        Ok(self.settings.compute(|| Total::read_from(self.interface(), &file[..]))?)
    }

    /// What a program gives for each request that senders have added, by the name that they were told. It waits for those
    /// that still run. They stay as long as the server keeps results.
    pub fn results(
        &self,
        name: &str,
        mut progress: impl FnMut(Progress) -> ControlFlow<()> + Send,
    ) -> Result<BTreeMap<String, Results>> {
        Purpose::Records.require(self.interface())?;
        let (watch, transport) = (&mut Watch::new(&mut progress), &self.transport);
        let jobs: Vec<Name> = transport.get(watch, &format!("{}/jobs", transport.collection(name)?))?;
        let (model, sizes) =
            (transport.get::<Model>(watch, &transport.model)?, PackBytes::of(self.interface()));
        let (limit, mut all) = (
            (model.most_request_bytes / sizes.least_request).saturating_mul(sizes.most_reply),
            BTreeMap::new(),
        );
        for (done, job) in jobs.iter().enumerate() {
            watch.begin((done + 1) as f64 / jobs.len() as f64);
            let reply = transport
                .get::<Job>(watch, &format!("/jobs/{job}"))
                .and_then(|own| self.await_job(watch, own, limit));
            // One sender's bad request must not keep the others' results back.
            let results = match reply {
                Ok(mut file) => self.settings.compute(|| {
                    file.rewind()?;
                    Ok(self.client.decrypt_each_from(BufReader::new(file))?)
                }),
                Err(error @ Error::Refused { .. }) => Err(error),
                Err(other) => return Err(other),
            };
            all.insert(job.to_string(), results);
        }
        Ok(all)
    }

    /// As [a sender does](crate::RemoteSender::add_rows), in half the bytes.
    pub fn add_rows(
        &self,
        name: &str,
        vectors: &Tensor,
        payloads: &[u64],
        mut progress: impl FnMut(Progress) -> ControlFlow<()> + Send,
    ) -> Result<Vec<u64>> {
        let place = (self.client.as_ref(), &self.transport.collection(name)?[..]);
        self.transport.add_rows((&self.settings, &mut Watch::new(&mut progress)), place, vectors, payloads)
    }

    /// Takes rows out of a collection's index, and tells how many were still there.
    pub fn remove_rows(&self, name: &str, rows: &[u64]) -> Result<u64> {
        let (path, mut silent) = (self.transport.collection(name)?, unwatched);
        let watch = &mut Watch::new(&mut silent);
        let next_row = self.transport.get::<Collection>(watch, &path)?.next_row;
        if let Some(row) = rows.iter().find(|&&own| own >= next_row) {
            return Err(Error::setting(format!(
                "there is no row {row}; the index has had {next_row}, from 0 on"
            )));
        }
        let remove = |some: &[u64]| {
            let removal = Removal { rows: some.iter().map(|&own| own as u32).collect() };
            self.transport.call::<u64>(watch, Method::POST, &format!("{path}/removals"), Some(&removal))
        };
        rows.chunks(ROWS_IN_REMOVAL).map(remove).sum()
    }

    fn shards(&self, watch: &mut Watch<'_>, path: &str, query: &[u8]) -> Result<Answer> {
        let (plan, transport) = (SearchPlan::of(self.interface())?, &self.transport);
        let rows = transport.get::<Collection>(watch, path)?.next_row.min(plan.most_rows);
        // A series takes about as long as so many more values would.
        let count = (rows * (plan.dimension as u64 + 128)).div_ceil(SHARD_VALUES).clamp(1, u16::MAX.into());
        let ciphertexts = rows / count / plan.block_rows as u64 + 8 * plan.payloads as u64 + 8;
        let shard = |number: u64| {
            let (path, mut file) = (format!("{path}/search?shard={number}&shards={count}"), Vec::new());
            watch.begin((number + 1) as f64 / count as f64);
            watch.reach(0.0)?;
            transport.retry(watch, || {
                file.clear();
                let response = transport.send_file(
                    Method::POST,
                    &path,
                    &mut Cursor::new(query),
                    [0, query.len() as u64],
                )?;
                transport.receive(response, 2 * ciphertexts * 16 * plan.degree as u64, &mut file)
            })?;
            Ok(self.settings.compute(|| Answer::read_from(self.interface(), &file[..]))?)
        };
        let parts = (0..count).map(shard).collect::<Result<Vec<_>>>()?;
        Ok(self.settings.compute(|| Answer::join(&parts))?)
    }

    /// Encrypts a query, and has the server search a collection, or with the name `server` its own index.
    /// [`Self::client`] decrypts the answer. It reports to a callback, in thousandths, which can stop it.
    pub fn search(
        &self,
        name: &str,
        vector: &[f64],
        wanted: Wanted,
        mut progress: impl FnMut(Progress) -> ControlFlow<()> + Send,
    ) -> Result<Answer> {
        let (path, query) = (
            self.transport.collection(name)?,
            self.settings.compute(|| Query::new(&self.client, vector, wanted))?,
        );
        let (watch, mut file, mut sends) = (&mut Watch::new(&mut progress), Vec::new(), 1..MOST_SENDS);
        self.settings.compute(|| query.write_to(&mut file))?;
        loop {
            self.send_keys(watch, 0.0)?;
            match self.shards(watch, &path, &file) {
                Err(error) if error.has_code(Code::OtherProgram) => return Err(self.changed(watch)),
                Err(error) if error.has_code(Code::KeysMissing) && sends.next().is_some() => {
                    *locked(&self.has_sent_keys) = false
                }
                // The index has changed between two shards.
                Err(Error::Program(vulkhe_program::Error::Conflict { .. })) if sends.next().is_some() => {}
                outcome => return outcome.and_then(|own| Ok(own.check_answers(&query).map(|()| own)?)),
            }
        }
    }
}
