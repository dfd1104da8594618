//! The file of evaluation keys, and those of their parts.

use std::io::{Read, Write};

use vulkhe::backend::{Cut, CutKey};
use vulkhe::{BootstrapKeys, GaloisKeys, RelinKey};

use super::packs::{read_ciphertext, read_names, write_names};
use super::section::{FileKind, format};
use crate::Result;
use crate::runtime::interface::{Interface, Version};
use crate::runtime::key_parts::{Part, PartKeys};
use crate::runtime::messages::{EvaluationKeys, Owner};

/// More than the headers in a file of keys can add to the keys' size.
const HEADER_BYTES: u64 = 64 << 20;

impl PartKeys {
    pub(crate) fn write_to(&self, writer: &mut dyn Write) -> Result<()> {
        Ok(match self {
            Self::Public(zero) => zero.write_to(writer, format(Version::Second)),
            Self::Bootstrap(keys) => keys.write_to(writer, format(Version::Second)),
            Self::Cut(key) => key.write_to(writer),
        }?)
    }

    pub(crate) fn read_from(interface: &Interface, part: Part, reader: &mut dyn Read) -> Result<Self> {
        let parameters = &interface.parameters;
        Ok(match part {
            Part::Public { level } => {
                Self::Public(read_ciphertext(FileKind::Keys, parameters, level, reader)?)
            }
            Part::Bootstrap => Self::Bootstrap(BootstrapKeys::read_from(parameters, reader)?),
            Part::Cut { step, level, special_primes } => {
                Self::Cut(CutKey::read_from(parameters, step, Cut { level, special_primes }, reader)?)
            }
        })
    }
}

fn read_version1(owner: Owner, reader: &mut dyn Read) -> Result<EvaluationKeys> {
    let (description, parameters) = (&owner.interface.description, &owner.interface.parameters);
    let bootstrap =
        description.bootstraps.then(|| BootstrapKeys::read_from(parameters, &mut *reader)).transpose()?;
    let relin = (description.multiplies && bootstrap.is_none())
        .then(|| RelinKey::read_from(parameters, &mut *reader))
        .transpose()?;
    let rotation = |step: isize| {
        let key = GaloisKeys::read_from(parameters, &mut *reader)?;
        let is_right = key.elements() == [parameters.rotation_element(step)?];
        FileKind::Keys.require(is_right, "a key is for another rotation").map(|()| key)
    };
    let steps = EvaluationKeys::whole_steps(&owner.interface, bootstrap.as_ref());
    let whole = steps.into_iter().map(rotation).collect::<Result<_>>()?;
    Ok(EvaluationKeys { owner, public: None, bootstrap, relin, cut: Vec::new(), whole })
}

impl EvaluationKeys {
    /// Writes them, with seeds in place of half their data.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        let (interface, format) = (self.interface(), format(self.interface().version()));
        write_names(
            FileKind::Keys,
            interface.version(),
            [interface.keys_name()?, self.owner.key],
            &mut writer,
        )?;
        self.public.iter().try_for_each(|key| key.write_to(&mut writer, format))?;
        self.bootstrap.iter().try_for_each(|keys| keys.write_to(&mut writer, format))?;
        self.relin.iter().try_for_each(|key| key.write_to(&mut writer, format))?;
        self.cut.iter().try_for_each(|key| key.write_to(&mut writer))?;
        Ok(self.whole.iter().try_for_each(|key| key.write_to(&mut writer, format))?)
    }

    /// Reads them and nothing after them, checking everything against the interface. They may have been made for any
    /// program with the same parameters and rotations.
    pub fn read_from(interface: &Interface, mut reader: impl Read) -> Result<Self> {
        let ([name, key], version) = read_names(FileKind::Keys, &mut reader)?;
        interface.check_keys(name)?;
        FileKind::Keys.require(version >= interface.version(), "it is older than its program")?;
        let owner = Owner { interface: interface.clone(), key };
        let reader = &mut reader.take(interface.key_bytes().saturating_add(HEADER_BYTES));
        match interface.version() {
            Version::First => read_version1(owner, reader),
            Version::Second => Self::of_parts(owner, |part| PartKeys::read_from(interface, part, reader)),
        }
    }
}
