//! Gets the reply to a request: at once, or by way of a job.

use std::io::{Seek, SeekFrom};
use std::time::Duration;

use tempfile::SpooledTempFile;
use ureq::http::{Method, StatusCode};

use super::remote::Remote;
use super::transport::{Failure, Watch};
use crate::locks::locked;
use crate::protocol::{BLOCK_BYTES, Code, Job, Name, Stage};
use crate::{Error, Result};

/// A larger request goes in blocks, so that it can go on after a break. A smaller one stays in memory.
const MOST_AT_ONCE_BYTES: u64 = 8 * BLOCK_BYTES;
/// How often a request is sent, to a server that keeps losing it or its keys.
pub(super) const MOST_SENDS: usize = 4;

pub(super) fn scratch() -> SpooledTempFile {
    SpooledTempFile::new(MOST_AT_ONCE_BYTES as usize)
}

enum Answer {
    Reply(SpooledTempFile),
    Job(Job),
}

impl Remote {
    fn submit(&self, watch: &mut Watch<'_>, request: &mut SpooledTempFile, limit: u64) -> Result<Answer> {
        let (transport, bytes) = (&self.transport, request.seek(SeekFrom::End(0))?);
        if bytes > MOST_AT_ONCE_BYTES {
            let upload = transport.upload(watch, request)?;
            return transport
                .call(watch, Method::POST, &format!("{}/jobs", transport.model), Some(&upload))
                .map(Answer::Job);
        }
        transport.retry(watch, || {
            let response = transport.send_file(
                Method::POST,
                &format!("{}/run", transport.model),
                request,
                [0, bytes],
            )?;
            if response.status() == StatusCode::ACCEPTED {
                return transport.parse(response).map(Answer::Job);
            }
            let mut reply = scratch();
            transport.receive(response, limit, &mut reply).map(|()| Answer::Reply(reply))
        })
    }

    pub(super) fn await_job(
        &self,
        watch: &mut Watch<'_>,
        mut job: Job,
        limit: u64,
    ) -> Result<SpooledTempFile> {
        let (transport, path, mut pause) =
            (&self.transport, format!("/jobs/{}", job.job), Duration::from_millis(20));
        while matches!(job.state, Stage::Queued | Stage::Running) {
            watch.reach(job.progress)?;
            watch.sleep(pause)?;
            (job, pause) = (transport.get(watch, &path)?, pause.mul_f64(1.2).min(Duration::from_secs(1)));
        }
        job.problem.map_or(Ok(()), |problem| Err(Error::from(problem)))?;
        let mut reply = scratch();
        // A try that brought some bytes renews the patience.
        let mut fetch = || {
            let offset = reply.stream_position()?;
            let response = transport.send(Method::GET, &format!("{path}/reply?offset={offset}"), None)?;
            match transport.receive(response, limit.saturating_sub(offset), &mut reply) {
                Err(Failure::Passing(..)) if reply.stream_position()? > offset => Ok(false),
                other => other.map(|()| true),
            }
        };
        while !transport.retry(watch, &mut fetch)? {
            watch.reach(1.0)?;
        }
        Ok(reply)
    }

    /// One try is enough, since the server deletes it in time.
    fn forget_job(&self, job: Name) {
        drop(self.transport.send(Method::DELETE, &format!("/jobs/{job}"), None));
    }

    /// The reply has at most `limit` bytes. The watch goes through a step for sending, and one for running.
    pub(super) fn reply_to(
        &self,
        watch: &mut Watch<'_>,
        request: &mut SpooledTempFile,
        limit: u64,
        ends: [f64; 2],
    ) -> Result<SpooledTempFile> {
        let mut sends = 0;
        loop {
            watch.begin(ends[0]);
            let (outcome, was_job) = match self.submit(watch, request, limit) {
                Ok(Answer::Job(job)) => {
                    watch.begin(ends[1]);
                    let (name, outcome) = (job.job, self.await_job(watch, job, limit));
                    self.forget_job(name);
                    (outcome, true)
                }
                Ok(Answer::Reply(reply)) => (Ok(reply), false),
                Err(error) => (Err(error), false),
            };
            sends += 1;
            match outcome {
                Ok(mut reply) => return Ok(reply.rewind().map(|()| reply)?),
                Err(error) if error.has_code(Code::OtherProgram) => return Err(self.changed(watch)),
                Err(error) if sends == MOST_SENDS => return Err(error),
                Err(error) if error.has_code(Code::KeysMissing) => {
                    *locked(&self.has_sent_keys) = false;
                    self.send_keys(watch, 0.0)?;
                }
                Err(error)
                    if error.has_code(Code::UploadIncomplete)
                        || was_job && error.has_code(Code::NotFound) => {}
                Err(error) => return Err(error),
            }
        }
    }
}
