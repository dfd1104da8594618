//! Requests and replies that pass through files, with few packs in memory at a time.

use std::io::{Read, Write};
use std::ops::ControlFlow;

use vulkhe::Progress;

use super::packs::{PackReader, write_packs};
use super::section::FileKind;
use crate::base::error::unless_refused;
use crate::base::progress::{Meter, unwatched};
use crate::ir::tensor::Tensor;
use crate::runtime::client::Client;
use crate::runtime::encryptor::Encryptor;
use crate::runtime::server::Server;
use crate::{Refusals, Result};

impl Encryptor {
    /// Writes a request's file, with one pack in memory at a time. Nothing is written if a record is refused.
    pub fn encrypt_to(&self, inputs: &[&Tensor], mut writer: impl Write) -> Result<()> {
        let (flaws, version) = (vec![None; self.interface().check(inputs)?], self.interface().version());
        write_packs(FileKind::Request, version, &self.owner, self.packs(inputs, flaws, false)?, &mut writer)
    }
}

impl Client {
    /// Writes a request's file, with one pack in memory at a time. Nothing is written if a record is refused.
    pub fn encrypt_to(&self, inputs: &[&Tensor], writer: impl Write) -> Result<()> {
        self.sender.encrypt_to(inputs, writer)
    }

    /// Decrypts a reply's file, with one pack in memory at a time.
    pub fn decrypt_from(&self, reader: impl Read) -> Result<Vec<Tensor>> {
        unless_refused(self.decrypt_each_from(reader)?)
    }

    /// [`Self::decrypt_each`] for a reply's file, with one pack in memory at a time.
    pub fn decrypt_each_from(&self, mut reader: impl Read) -> Result<(Vec<Tensor>, Refusals)> {
        let packs = PackReader::new(FileKind::Reply, self.interface(), &mut reader)?;
        self.decrypt_packs(&packs.owner.clone(), packs)
    }
}

impl Server {
    /// Reads a request's file and writes its reply's. On the CPU one pack is in memory at a time; otherwise it reads
    /// ahead, and has one for each tile and one more for each device. After an error, what was written lacks its end,
    /// so no client will take it for a whole reply.
    pub fn run_stream(&self, request: impl Read, reply: impl Write) -> Result<()> {
        self.run_stream_with_progress(request, reply, unwatched)
    }

    /// [`Self::run_stream`], with reports to a callback, which can stop it. Their total is not known, and is given as 0.
    pub fn run_stream_with_progress(
        &self,
        mut request: impl Read,
        mut reply: impl Write,
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut meter = Meter::new(0, progress);
        let packs = PackReader::new(FileKind::Request, &self.owner.interface, &mut request)?;
        self.owner.check_same(&packs.owner, "request")?;
        write_packs(
            FileKind::Reply,
            packs.version,
            &self.owner,
            self.replies(packs, |work| meter.advance(work)),
            &mut reply,
        )
    }
}
