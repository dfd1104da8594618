//! What the service needs beyond the public API. It serves this workspace, and may change in any release.

use std::io::{Read, Write};
use std::ops::ControlFlow;
use std::sync::Arc;

use vulkhe::backend::packed_ciphertext_bytes;
use vulkhe::{Options, Progress};

use crate::analysis::inputs::Role;
pub use crate::base::error::unless_refused;
use crate::base::id::digest;
pub use crate::base::text::Bytes;
use crate::ir::interval::Interval;
use crate::runtime::client::Decryption;
use crate::runtime::input::Input;
use crate::runtime::interface::Version;
use crate::runtime::key_parts::{Part, PartKeys};
use crate::runtime::messages::Owner;
use crate::runtime::pack::{Pack, Place};
use crate::runtime::stations::Stations;
use crate::runtime::task::Task;
use crate::similarity::Query;
use crate::stored::{FileKind, INTERFACE_BYTES, PackReader, read_names, write_packs};
use crate::{
    Client, EncryptionKey, Error, EvaluationKeys, Interface, Program, Refusals, Result, Server, Tensor,
};

/// Names a program, a client's key, or a part of its evaluation keys.
pub type Id = [u8; 16];

/// More than the headers of an object in a file take, apart from a 64th of its size.
const HEADER_BYTES: u64 = 4096;

/// The most that an interface's file takes. A text model's embedding table may fill it.
pub const MOST_INTERFACE_BYTES: u64 = INTERFACE_BYTES + HEADER_BYTES;

/// The name that a program's messages carry.
pub fn program_id(interface: &Interface) -> Id {
    interface.description.id
}

/// What an interface is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs)] // As the modules are named.
pub enum Purpose {
    Records,
    Totals,
    Search,
}

impl Purpose {
    /// That of this one.
    pub fn of(interface: &Interface) -> Self {
        match interface.description.task {
            Task::Records => Self::Records,
            Task::Totals(_) => Self::Totals,
            Task::Search(_) => Self::Search,
        }
    }

    /// Refuses an interface that has another.
    pub fn require(self, interface: &Interface) -> Result<()> {
        let wanted = ["a program's records", "totals", "a search"][self as usize];
        if Self::of(interface) == self { Ok(()) } else { Err(interface.not_for(wanted)) }
    }
}

/// The same client, with one count of shareable decryptions.
pub fn client_copy(client: &Client) -> Client {
    client.with_key_limit(client.sender.limit)
}

/// The name of the key that a public key is of.
pub fn key_of_public(key: &EncryptionKey) -> Id {
    key.owner.key
}

/// The name of the key that a query was made under.
pub fn key_of_query(query: &Query) -> Id {
    query.owner.key
}

/// The most that the file of a public key takes, or that of a query.
pub fn most_public_key_bytes(interface: &Interface) -> u64 {
    interface.public_key_bytes()
}

/// The most that the file of the stored inputs takes.
pub fn most_stored_bytes(interface: &Interface) -> u64 {
    let levels = interface.description.ciphertexts_of(Role::Stored).map(|own| own.level as u64 + 1);
    HEADER_BYTES
        + levels.map(|rows| 16 * interface.parameters.degree() as u64 * rows + HEADER_BYTES).sum::<u64>()
}

/// Whether that name is a hash of the interface, so that no other can have it.
pub fn is_named_by_hash(interface: &Interface) -> bool {
    interface.version() > Version::First
}

/// The name that a client's messages carry.
pub fn key_id(client: &Client) -> Id {
    client.owner().key
}

/// The name of the program that a secret's file was written for, and whether that is a hash of its interface.
pub fn program_of_secret(mut reader: impl Read) -> Result<(Id, bool)> {
    read_names(FileKind::Client, &mut reader)
        .map(|([program, _], version)| (program, version > Version::First))
}

/// The name of the key that a request's file was made under.
pub fn key_of_request(interface: &Interface, mut reader: impl Read) -> Result<Id> {
    Ok(Owner::read(FileKind::Request, interface, &mut reader)?.0.key)
}

/// For each input, the least and the greatest value that a client may send.
pub fn input_spans(interface: &Interface) -> Vec<[f64; 2]> {
    let span = |input: &Input| Interval::hull(input.ranges.iter().copied());
    interface.description.inputs.iter().map(span).map(|own| [own.low, own.high]).collect()
}

/// How a client makes the inputs from texts or images, if it does.
pub fn recipe(interface: &Interface) -> Option<&[u8]> {
    Some(&interface.description.recipe[..]).filter(|own| !own.is_empty())
}

/// In words, the first way in which two interfaces differ.
pub fn difference(old: &Interface, new: &Interface) -> String {
    crate::like::difference(&old.description, &new.description)
}

/// The bytes of one pack in a file.
#[derive(Debug, Clone, Copy)]
pub struct PackBytes {
    /// The fewest of a request's, which is nearly what a client writes.
    pub least_request: u64,
    /// The most of a request's, with its file's headers.
    pub most_request: u64,
    /// The same for a reply.
    pub most_reply: u64,
}

impl PackBytes {
    /// Those of this interface.
    pub fn of(interface: &Interface) -> Self {
        let (description, parameters) = (&interface.description, &interface.parameters);
        let most = |level: usize| 16 * (parameters.degree() * (level + 1)) as u64 + HEADER_BYTES / 8;
        let levels = || description.ciphertexts_of(Role::Sent).map(|own| own.level);
        let heading = HEADER_BYTES + interface.notes_bytes(interface.records_per_pack()) as u64;
        Self {
            least_request: levels()
                .map(|level| packed_ciphertext_bytes(parameters, level, true))
                .sum::<u64>()
                .max(1),
            most_request: heading + levels().map(most).sum::<u64>(),
            most_reply: heading + description.results() as u64 * most(description.reply_level),
        }
    }
}

/// One of the files in which a set of keys travels.
#[derive(Debug, Clone, Copy)]
pub struct KeyPart {
    /// A hash of its parameters and of what it does.
    pub name: Id,
    /// In memory.
    pub bytes: u64,
    /// The keys of version 1 are all in one.
    part: Option<Part>,
}

impl KeyPart {
    /// All that an interface needs.
    pub fn all(interface: &Interface) -> Result<Vec<Self>> {
        if interface.version() == Version::First {
            return Ok(vec![Self { name: interface.keys_name()?, bytes: interface.key_bytes(), part: None }]);
        }
        interface.key_parts().into_iter().map(|part| Self::new(interface, part)).collect()
    }

    fn new(interface: &Interface, part: Part) -> Result<Self> {
        let name = digest(&(&interface.description.parameters, part))?;
        Ok(Self { name, bytes: part.bytes(&interface.parameters), part: Some(part) })
    }

    /// Seeds stand for half of it.
    pub fn most_file_bytes(&self) -> u64 {
        self.bytes / 2 + self.bytes / if self.part.is_some() { 64 } else { 4 } + 64 * HEADER_BYTES
    }

    /// Makes it, unless the whole set is beyond the client's limit.
    pub fn write(
        &self,
        client: &Client,
        mut writer: impl Write,
        progress: impl FnMut(Progress) -> ControlFlow<()>,
    ) -> Result<()> {
        check_affordable(client)?;
        match self.part {
            Some(part) => client.key_part(part, progress)?.write_to(&mut writer),
            None => client.evaluation_keys_with_progress(progress)?.write_to(writer),
        }
    }
}

/// Refuses keys or packs beyond the client's limit.
pub fn check_affordable(client: &Client) -> Result<()> {
    client.sender.check_affordable("keys", client.interface().key_bytes())?;
    client.sender.check_affordable("ciphertexts for one pack", client.interface().pack_bytes())
}

/// The keys whose parts `open` gives, by their names.
pub fn read_keys<R: Read>(
    interface: &Interface,
    key: Id,
    mut open: impl FnMut(Id) -> std::io::Result<R>,
) -> Result<EvaluationKeys> {
    if interface.version() == Version::First {
        return EvaluationKeys::read_from(interface, open(interface.keys_name()?)?);
    }
    let read = |part| PartKeys::read_from(interface, part, &mut open(KeyPart::new(interface, part)?.name)?);
    EvaluationKeys::of_parts(Owner { interface: interface.clone(), key }, read)
}

/// A program's devices and encoded weights, which all its servers share.
pub struct Host(Arc<Stations>);

impl Host {
    /// Opens the devices, and encodes the weights.
    pub fn open(program: &Program, options: &Options) -> Result<Self> {
        Ok(Self(Arc::new(Stations::open(program, options, || Ok(()))?)))
    }

    /// For one client.
    pub fn server(&self, keys: &EvaluationKeys) -> Result<Server> {
        Server::on(&self.0, keys)
    }

    /// Frees the memory that was kept for later runs and keys.
    pub fn trim(&self) {
        self.0.working().for_each(|station| drop(station.bare.engine().trim()));
    }

    /// What a run reports as done for each pack.
    pub fn work(&self) -> u64 {
        self.0.chosen[0].runner.work() as u64
    }
}

/// Records on their way out in several requests, and their results on the way back. A bad record is refused alone.
pub struct Exchange<'a> {
    client: &'a Client,
    packs: Box<dyn ExactSizeIterator<Item = Result<Pack>> + Send + 'a>,
    /// The packs of the last request.
    sent: Vec<(Option<Place>, usize)>,
    refusals: Refusals,
    decryption: Decryption<'a>,
}

impl<'a> Exchange<'a> {
    /// Checks the records' shapes, and encrypts nothing yet.
    pub fn new(client: &'a Client, inputs: &'a [&'a Tensor]) -> Result<Self> {
        Purpose::Records.require(client.interface())?;
        let flaws = client.interface().flaws(inputs)?;
        let refusals = client.interface().refusals(inputs, &flaws).collect();
        let packs: Box<dyn ExactSizeIterator<Item = _> + Send> =
            Box::new(client.sender.packs(inputs, flaws, true)?);
        Ok(Self { client, packs, sent: Vec::new(), refusals, decryption: Decryption::new(client) })
    }

    /// Those that are yet to be written.
    pub fn packs_left(&self) -> usize {
        self.packs.len()
    }

    /// Writes a request with the next packs. `between` comes before each, and its error stops the work.
    pub fn write_request(
        &mut self,
        packs: usize,
        mut writer: impl Write,
        mut between: impl FnMut() -> ControlFlow<()>,
    ) -> Result<()> {
        self.sent.clear();
        let noted = |pack: Result<Pack>| {
            between().continue_value().ok_or(vulkhe::Error::Cancelled)?;
            pack.inspect(|pack| self.sent.push((pack.place, pack.records)))
        };
        let packs = self.packs.by_ref().take(packs).map(noted);
        write_packs(FileKind::Request, Version::Second, self.client.owner(), packs, &mut writer)
    }

    /// Decrypts the reply to the last request, and refuses any other.
    pub fn read_reply(&mut self, mut reader: impl Read) -> Result<()> {
        let mut packs = PackReader::new(FileKind::Reply, self.client.interface(), &mut reader)?;
        self.client.owner().check_same(&packs.owner, "reply")?;
        let misplaced = || Error::Misplaced { reason: "the reply is to another request".into() };
        for sent in std::mem::take(&mut self.sent) {
            let pack = packs.next().transpose()?.filter(|pack| (pack.place, pack.records) == sent);
            self.decryption.add(&pack.ok_or_else(misplaced)?)?;
        }
        packs.next().transpose()?.map_or(Ok(()), |_| Err(misplaced()))
    }

    /// The results, with NaN for each record that is refused.
    pub fn finish(mut self) -> (Vec<Tensor>, Refusals) {
        // These reasons have the values, which the notes in a reply do not.
        self.decryption.refusals.append(&mut self.refusals);
        self.decryption.finish()
    }
}
