//! What passes between client and server. Each names its program and its key, so a mix-up is an error.

use std::fmt;

use vulkhe::backend::CutKey;
use vulkhe::{BootstrapKeys, Ciphertext, GaloisKeys, RelinKey};

use crate::base::id::Id;
use crate::runtime::interface::Interface;
use crate::runtime::key_parts::{Part, PartKeys};
use crate::runtime::order::{Order, unite};
use crate::runtime::pack::Pack;
use crate::{Error, Result};

/// Whose a message is.
#[derive(Clone)]
pub(crate) struct Owner {
    pub(crate) interface: Interface,
    pub(crate) key: Id,
}

impl Owner {
    pub(crate) fn check_same(&self, other: &Self, object: &'static str) -> Result<()> {
        self.interface.check_same(other.interface.description.id, object)?;
        if self.key == other.key { Ok(()) } else { Err(Error::OtherKey { object }) }
    }
}

macro_rules! message {
    ($(#[$doc:meta])+ $name:ident, $object:literal) => {
        $(#[$doc])+
        #[derive(Clone)]
        pub struct $name {
            pub(crate) owner: Owner,
            pub(crate) packs: Vec<Pack>,
        }

        impl $name {
            /// The interface of its program.
            pub fn interface(&self) -> &Interface {
                &self.owner.interface
            }

            /// How many records it has.
            pub fn records(&self) -> usize {
                self.packs.iter().map(|pack| pack.records).sum()
            }

            /// Its smallest parts, in order: one for each pack, or itself if it has none.
            pub fn split(self) -> Vec<Self> {
                if self.packs.is_empty() {
                    return vec![self];
                }
                self.packs.into_iter().map(|pack| Self { owner: self.owner.clone(), packs: vec![pack] }).collect()
            }

            fn concatenated(parts: &[Self]) -> Result<Self> {
                let first = parts.first().ok_or_else(|| Error::argument("the number of parts", 0, "give at least one"))?;
                parts.iter().try_for_each(|part| first.owner.check_same(&part.owner, $object))?;
                Ok(Self { owner: first.owner.clone(), packs: parts.iter().flat_map(|part| part.packs.clone()).collect() })
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.debug_struct(stringify!($name)).field("records", &self.records()).finish_non_exhaustive()
            }
        }
    };
}

message! {
    /// Encrypted records, from [`Client::encrypt`](crate::Client::encrypt).
    Request, "request"
}

message! {
    /// Encrypted results, from [`Server::run`](crate::Server::run).
    Reply, "reply"
}

impl Request {
    /// The records of one or more, in order, as one request.
    pub fn join(parts: &[Self]) -> Result<Self> {
        let mut joined = Self::concatenated(parts)?;
        unite(&mut joined.packs).map(|()| joined)
    }
}

impl Reply {
    /// The records of one or more, in order. They must answer neighbouring parts of one request, or else whole
    /// requests, each once.
    pub fn join(parts: &[Self]) -> Result<Self> {
        let joined = Self::concatenated(parts)?;
        Order::of(&joined.packs).map(|_| joined)
    }

    /// Checks that it answers all of this request, and no other. With a version 1 program, only the records' number
    /// can tell.
    pub fn check_answers(&self, request: &Request) -> Result<()> {
        request.owner.check_same(&self.owner, "reply")?;
        let places = |packs: &[Pack]| packs.iter().map(|pack| (pack.place, pack.records)).collect::<Vec<_>>();
        if places(&self.packs) == places(&request.packs) {
            return Ok(());
        }
        let (found, sent) = (self.records(), request.records());
        Err(Error::Misplaced {
            reason: format!("the reply's {found} records are not the {sent} of this request"),
        })
    }
}

/// What a server needs from a client, once. They cannot decrypt, and serve any program with the same parameters and
/// rotations.
#[derive(Clone)]
pub struct EvaluationKeys {
    pub(crate) owner: Owner,
    /// An encryption of zero, from which those that blind replies are made, unless the program has version 1.
    pub(crate) public: Option<Ciphertext>,
    pub(crate) bootstrap: Option<BootstrapKeys>,
    pub(crate) relin: Option<RelinKey>,
    /// The interface's, or if that has version 1, one whole key in each of the others.
    pub(crate) cut: Vec<CutKey>,
    pub(crate) whole: Vec<GaloisKeys>,
}

impl EvaluationKeys {
    /// The interface of their program.
    pub fn interface(&self) -> &Interface {
        &self.owner.interface
    }

    /// Those of version 2, from each of their parts.
    pub(crate) fn of_parts(owner: Owner, mut get: impl FnMut(Part) -> Result<PartKeys>) -> Result<Self> {
        let mut keys =
            Self { owner, public: None, bootstrap: None, relin: None, cut: Vec::new(), whole: Vec::new() };
        for part in keys.interface().key_parts() {
            match get(part)? {
                PartKeys::Public(zero) => keys.public = Some(zero),
                PartKeys::Bootstrap(own) => keys.bootstrap = Some(own),
                PartKeys::Cut(key) => keys.cut.push(key),
            }
        }
        Ok(keys)
    }

    /// The steps of version 1's whole keys: those that bootstrapping's do not cover.
    pub(crate) fn whole_steps(interface: &Interface, bootstrap: Option<&BootstrapKeys>) -> Vec<isize> {
        let (covered, slots) = (
            bootstrap.map(BootstrapKeys::rotation_steps).unwrap_or_default(),
            interface.parameters.slots() as isize,
        );
        let steps = interface.description.keys.iter().map(|key| interface.step(key.step));
        steps.filter(|&step| covered.iter().all(|other| other.rem_euclid(slots) != step)).collect()
    }
}

impl fmt::Debug for EvaluationKeys {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("EvaluationKeys").field("interface", self.interface()).finish_non_exhaustive()
    }
}
