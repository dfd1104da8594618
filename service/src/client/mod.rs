//! The client, which has the records and the secret key.

mod additions;
mod builder;
mod collections;
mod keeping;
mod keys;
mod remote;
mod runs;
mod sender;
mod transport;
mod uploads;

use std::ops::ControlFlow;

use ureq::http::Method;
use vulkhe_program::serving::{Exchange, PackBytes, unless_refused};
use vulkhe_program::{Progress, Refusals, Tensor};

pub use self::builder::RemoteBuilder;
pub use self::remote::Remote;
pub use self::sender::RemoteSender;
use self::transport::Watch;
use crate::Result;
use crate::locks::locked;
use crate::protocol::{Model, StoredPart};

/// Requests are kept to about this size, so that a batch needs little disk on either side, and a restart costs little.
const USUAL_REQUEST_BYTES: u64 = 512 << 20;

/// Connects to the model at this URL, with a secret key that lives only in memory. [`Remote::builder`] has the options.
pub fn connect(url: &str) -> Result<Remote> {
    Remote::builder(url).connect()
}

pub(super) fn unwatched(_: Progress) -> ControlFlow<()> {
    ControlFlow::Continue(())
}

impl Remote {
    /// What the keys that the server lacks take in memory. Sending them takes at most half.
    pub fn missing_key_bytes(&self) -> Result<u64> {
        Ok(self.missing_parts(&mut Watch::new(&mut unwatched))?.iter().map(|part| part.bytes).sum())
    }

    /// Makes and sends the keys that the server lacks, as the first prediction would. It logs their size first, and reports
    /// to a callback, in thousandths, which can stop it.
    pub fn send_keys_with_progress(
        &self,
        mut progress: impl FnMut(Progress) -> ControlFlow<()> + Send,
    ) -> Result<()> {
        self.send_keys(&mut Watch::new(&mut progress), 1.0)
    }

    /// Encrypts the [stored inputs](vulkhe_program::Interface::stored_inputs), and has the server keep them for every later
    /// prediction under this secret, in the place of any earlier ones.
    pub fn store(&self, values: &[&Tensor]) -> Result<()> {
        let mut file = runs::scratch();
        self.settings.compute(|| self.client.encrypt_stored(values)?.write_to(&mut file))?;
        let (mut silent, path) = (unwatched, format!("{}/stored/{}", self.transport.model, self.key()));
        let watch = &mut Watch::new(&mut silent);
        let stored = StoredPart {
            file: self.transport.upload(watch, &mut file)?,
            is_temporary: self.keeping.is_none(),
        };
        self.transport.call(watch, Method::PUT, &path, Some(&stored))
    }

    /// Has the server delete this secret's keys and stored inputs. The next prediction sends new ones.
    pub fn delete_keys(&self) -> Result<()> {
        *locked(&self.has_sent_keys) = false;
        self.transport.call(
            &mut Watch::new(&mut unwatched),
            Method::DELETE,
            &format!("/keys/{}", self.key()),
            None::<&()>,
        )
    }

    /// Encrypts records, has the server run them, and decrypts the results. It refuses them all if one is refused. Inputs
    /// and results have a first axis of records.
    pub fn predict(&self, inputs: &[&Tensor]) -> Result<Vec<Tensor>> {
        self.interface().check(inputs)?;
        Ok(unless_refused(self.predict_each(inputs)?)?)
    }

    /// [`Self::predict`], where a record that is refused gets NaN.
    pub fn predict_each(&self, inputs: &[&Tensor]) -> Result<(Vec<Tensor>, Refusals)> {
        self.predict_each_with_progress(inputs, unwatched)
    }

    fn packs_in_request(&self, watch: &mut Watch<'_>, packs: usize, sizes: PackBytes) -> Result<usize> {
        let known = *locked(&self.most_packs);
        let most = match known {
            Some(most) => most,
            None if packs <= 1 => return Ok(1),
            None => self.transport.get::<Model>(watch, &self.transport.model)?.most_packs,
        };
        *locked(&self.most_packs) = Some(most);
        Ok(most.min(USUAL_REQUEST_BYTES / sizes.least_request).max(1) as usize)
    }

    /// [`Self::predict_each`], with reports to a callback, in thousandths. If that stops it, its job is cancelled.
    pub fn predict_each_with_progress(
        &self,
        inputs: &[&Tensor],
        mut progress: impl FnMut(Progress) -> ControlFlow<()> + Send,
    ) -> Result<(Vec<Tensor>, Refusals)> {
        let (watch, mut exchange) = (&mut Watch::new(&mut progress), Exchange::new(&self.client, inputs)?);
        let (total, sizes) = (exchange.packs_left(), PackBytes::of(self.interface()));
        let each = self.packs_in_request(watch, total, sizes)?;
        for first in (0..total).step_by(each) {
            self.send_keys(watch, 0.0)?;
            let (packs, mut request) = (each.min(total - first), runs::scratch());
            // Encrypting, sending and running end at about these shares of a request's time.
            let [encrypted, ends @ ..] =
                [0.15, 0.25, 1.0].map(|own| (first as f64 + own * packs as f64) / total as f64);
            watch.begin(encrypted);
            let mut shares = (0..packs).map(|done| done as f64 / packs as f64);
            self.settings.compute(|| {
                exchange.write_request(packs, &mut request, || watch.report(shares.next().unwrap_or(1.0)))
            })?;
            let reply = self.reply_to(watch, &mut request, packs as u64 * sizes.most_reply, ends)?;
            self.settings.compute(|| exchange.read_reply(std::io::BufReader::new(reply)))?;
            watch.begin(ends[1]);
            watch.reach(1.0)?;
        }
        Ok(exchange.finish())
    }
}
