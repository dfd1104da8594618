//! From fields to each kind of object, checking every one.

use std::collections::BTreeMap;
use std::io::Read;
use std::ops::RangeInclusive;

use vulkhe_host_ref::{Batch, MAX_POLYS, MAX_PRIMES, Shape, SwitchKey};
use zeroize::Zeroizing;

use super::header::{CKKS_SCHEME, Family, Header, field_error};
use super::identify::{KEY_SCALE_FIELD, LEVEL_FIELD};
use super::input::{Reader, read_object};
use super::{bootstrap, pyfhel, weak_keys};
use crate::keys::SeededKey;
use crate::parameters::short_id;
use crate::rows::prefix;
use crate::seed::Seed;
use crate::{
    Ciphertext, Error, FileError, GaloisKeys, ObjectKind, Parameters, ParametersBuilder, Plaintext,
    PublicKey, RelinKey, Result, SecretKey, scale,
};

/// Tables for a stranger's parameters: enough for 64 primes at the largest degree.
const TABLE_LIMIT: u64 = 256 << 20;
/// More than the fields and headers around any one array.
const FRAMING_BYTES: u64 = 256;

pub(super) fn parameters(source: &mut dyn Read) -> Result<ParametersBuilder> {
    let source = &mut pyfhel::without_preamble(source)?;
    read_object(source, ObjectKind::Parameters, None, FRAMING_BYTES * MAX_PRIMES as u64, |reader| {
        match reader.bytes()? {
            [CKKS_SCHEME] => {}
            [1] => return Err(FileError::Scheme { scheme: "BFV" }.into()),
            [3] => return Err(FileError::Scheme { scheme: "BGV" }.into()),
            [other] => return Err(field_error("the scheme", other, CKKS_SCHEME).into()),
        }
        let degree = reader.count("the degree", 1..=vulkhe_host_ref::MAX_DEGREE)?;
        let count = reader.count("the length of the chain", 1..=MAX_PRIMES)?;
        let primes =
            (0..count).map(|_| reader.nested(|reader, _| reader.word())).collect::<Result<Vec<_>>>()?;
        reader.nested(|reader, _| reader.expect("the plain modulus", 0))?;
        let [special, digit] = <[u64; 2]>::from(reader.layout.unwrap_or((1, 1)))
            .map(|count| usize::try_from(count).unwrap_or(usize::MAX));
        let refresh = matches!(reader.header.family, Family::Bootstrap { .. })
            .then(|| bootstrap::parse_refresh(reader))
            .transpose()?;
        Ok(Parameters::builder(degree)
            .primes(&primes)
            .hybrid(special, digit)
            .refresh(refresh)
            .table_limit(TABLE_LIMIT))
    })
}

/// A reader and what it reads for.
struct Parser<'a, 'r> {
    reader: &'a mut Reader<'r>,
    parameters: &'a Parameters,
    kind: ObjectKind,
}

/// Reads an object of at most `polys` polynomials.
fn parse<T>(
    parameters: &Parameters,
    source: &mut dyn Read,
    kind: ObjectKind,
    polys: u64,
    body: impl FnOnce(&mut Parser<'_, '_>) -> Result<T>,
) -> Result<T> {
    let most_bytes = polys * (8 * (parameters.primes().len() * parameters.degree()) as u64 + FRAMING_BYTES);
    read_object(source, kind, Some(parameters), most_bytes, |reader| {
        let has_layout = matches!(kind, ObjectKind::RelinKey | ObjectKind::GaloisKeys);
        let expected =
            parameters.hybrid().filter(|_| has_layout).map(|(special, digit)| (special as u64, digit as u64));
        if reader.layout != expected {
            let (special, digit) = reader.layout.unwrap_or((1, 1));
            let found = format!("{special} special primes and {digit} to a digit");
            return Err(Error::OtherParameters { object: kind, found, expected: parameters.to_string() });
        }
        body(&mut Parser { reader, parameters, kind })
    })
}

/// The fields before a ciphertext's array.
struct Heading {
    polys: usize,
    primes: usize,
    scale: f64,
}

impl Parser<'_, '_> {
    fn nested<T>(&mut self, body: impl FnOnce(&mut Parser<'_, '_>, Header) -> Result<T>) -> Result<T> {
        let (parameters, kind) = (self.parameters, self.kind);
        self.reader.nested(|reader, header| body(&mut Parser { reader, parameters, kind }, header))
    }

    /// The counts of primes that this kind of object may have.
    fn allowed_primes(&self) -> RangeInclusive<usize> {
        match self.kind {
            ObjectKind::Plaintext | ObjectKind::Ciphertext => 1..=self.parameters.top_level() + 1,
            _ => self.parameters.primes().len()..=self.parameters.primes().len(),
        }
    }

    /// The count of primes that a `parms_id` stands for. `hint` says more about an unknown one.
    fn primes_of(&self, id: [u8; 32], hint: String) -> Result<usize> {
        let Some(primes) =
            self.parameters.ids().iter().position(|known| *known == id).map(|position| position + 1)
        else {
            return Err(Error::OtherParameters {
                object: self.kind,
                found: format!("{hint}id {}", short_id(&id)),
                expected: self.parameters.to_string(),
            });
        };
        let allowed = self.allowed_primes();
        if allowed.contains(&primes) {
            Ok(primes)
        } else {
            Err(field_error(LEVEL_FIELD, primes, format!("in {allowed:?}")).into())
        }
    }

    fn scale(&mut self) -> Result<f64> {
        let scale = f64::from_bits(self.reader.word()?);
        if !matches!(self.kind, ObjectKind::Plaintext | ObjectKind::Ciphertext) && scale != 1.0 {
            return Err(field_error(KEY_SCALE_FIELD, format!("{scale:e}"), 1).into());
        }
        scale::check_valid(scale)
            .map(|()| scale)
            .map_err(|_| field_error("the scale", format!("{scale:e}"), "positive, finite and normal").into())
    }

    /// Reads rows for the first `primes` primes, in turn.
    fn residues(&mut self, words: &mut [u64], primes: usize) -> Result<()> {
        self.reader.residues(
            words,
            self.parameters.degree(),
            self.parameters.primes()[..primes].iter().copied().cycle(),
        )
    }

    /// The fields before a plaintext's array: its primes and scale.
    fn plain_heading(&mut self) -> Result<(usize, f64)> {
        let id = self.reader.bytes()?;
        if id == [0; 32] {
            return Err(FileError::Scheme { scheme: "BFV or BGV" }.into());
        }
        let primes = self.primes_of(id, String::new())?;
        self.reader.expect("the number of coefficients", primes * self.parameters.degree())?;
        Ok((primes, self.scale()?))
    }

    fn plain_array(&mut self, words: &mut [u64], primes: usize) -> Result<()> {
        self.nested(|array, _| {
            array.reader.expect("the number of words", words.len())?;
            array.residues(words, primes)
        })
    }

    fn heading(&mut self, header: Header) -> Result<Heading> {
        let (id, [transformed]) = (self.reader.bytes()?, self.reader.bytes()?);
        let most_polys = if self.kind == ObjectKind::Ciphertext { MAX_POLYS } else { 2 };
        let (polys, degree, count) = (
            self.reader.count("the number of polynomials", 2..=most_polys)?,
            self.reader.word()?,
            self.reader.word()?,
        );
        let primes = match (self.primes_of(id, format!("degree {degree}, {count} primes, ")), transformed) {
            (Err(Error::OtherParameters { .. }), 0) => return Err(FileError::Scheme { scheme: "BFV" }.into()),
            (primes, 1) => primes?,
            (_, flag) => return Err(field_error("the NTT flag", flag, 1).into()),
        };
        if (degree, count) != (self.parameters.degree() as u64, primes as u64) {
            return Err(field_error(
                "the shape",
                format!("{degree} × {count}"),
                format!("{} × {primes}", self.parameters.degree()),
            )
            .into());
        }
        let scale = self.scale()?;
        if header.has_correction_factor() {
            self.reader.expect("the correction factor", 1)?;
        }
        Ok(Heading { polys, primes, scale })
    }

    /// A ciphertext's array. If it holds only the first of two polynomials, a seed follows.
    fn polys(&mut self, heading: &Heading) -> Result<(Batch, Option<Seed>)> {
        let (ring, shape) = (self.parameters.ring(), Shape::new(1, heading.polys, heading.primes));
        let (whole, half) = (heading.polys * heading.primes * ring.degree(), heading.primes * ring.degree());
        let (mut batch, seeded) = self.nested(|array, _| {
            let count = array.reader.word()?;
            let seeded = heading.polys == 2 && count == half as u64;
            if !seeded && count != whole as u64 {
                return Err(field_error("the number of words", count, whole).into());
            }
            let mut batch = Batch::zeros(ring, shape)?;
            array.residues(&mut batch.words_mut()[..count as usize], heading.primes).map(|()| (batch, seeded))
        })?;
        if !seeded {
            return Ok((batch, None));
        }
        let seed = self.reader.nested(|reader, _| reader.seed())?;
        seed.expand(ring, &prefix(heading.primes), &mut batch.words_mut()[half..]);
        Ok((batch, Some(seed)))
    }

    fn ciphertext(&mut self) -> Result<Ciphertext> {
        let heading = self.heading(self.reader.header)?;
        let (batch, seed) = self.polys(&heading)?;
        Ok(Ciphertext { parameters: self.parameters.clone(), batch, scale: heading.scale, seed })
    }

    /// The keys that are present, by entry.
    ///
    /// The parameters allow thousands of Galois keys, so a small file of zeros could fill any memory.
    /// Real keys are uniformly random and cannot compress below their entropy; a file is refused
    /// as soon as it has spent under half of that.
    fn key_set(&mut self) -> Result<BTreeMap<usize, SeededKey>> {
        let (ring, layout) = (self.parameters.ring(), self.parameters.layout()?);
        let shape = layout.key_shape();
        let id = self.reader.bytes()?;
        self.primes_of(id, String::new())?;
        let least_in_digit =
            u64::from(self.parameters.modulus_bits(shape.primes - 1) - 1) * ring.degree() as u64 / 16;
        let (mut keys, mut least_stored) = (BTreeMap::new(), 0);
        let relinearizes = self.kind == ObjectKind::RelinKey;
        let entries = self
            .reader
            .count("the number of entries", if relinearizes { 1..=1 } else { 0..=ring.degree() })?;
        // SEAL would take a relinearization key for a shortened set of Galois keys.
        if entries == 1 && !relinearizes {
            return Err(FileError::WrongObject { expected: self.kind, found: ObjectKind::RelinKey }.into());
        }
        for entry in 0..entries {
            match self.reader.word()? {
                0 => continue,
                digits if digits == shape.items as u64 => {}
                digits => return Err(field_error("the number of digits", digits, shape.items).into()),
            }
            // The key grows as its data arrives, so a short file cannot claim much memory.
            let (mut pairs, mut seeds) = (Vec::new(), Vec::new());
            for _ in 0..shape.items {
                let (pair, seed) = self.nested(|inner, header| {
                    inner.heading(header).and_then(|heading| inner.polys(&heading))
                })?;
                least_stored += least_in_digit;
                self.reader.require_stored(least_stored)?;
                weak_keys::check_switching(self.parameters, pair.words(), self.kind)?;
                seeds.push(seed);
                pairs.push(pair);
            }
            let batch =
                ring.run(&vulkhe_host_ref::Op::Gather(pairs.iter().map(|pair| (pair, 0..1)).collect()))?;
            keys.insert(entry, SeededKey { key: SwitchKey::new(ring, layout, batch)?, seeds });
        }
        Ok(keys)
    }
}

pub(super) fn plaintext(parameters: &Parameters, source: &mut dyn Read) -> Result<Plaintext> {
    parse(parameters, source, ObjectKind::Plaintext, 1, |parser| {
        let (primes, scale) = parser.plain_heading()?;
        let mut batch = Batch::zeros(parameters.ring(), Shape::new(1, 1, primes))?;
        parser.plain_array(batch.words_mut(), primes)?;
        Ok(Plaintext { parameters: parameters.clone(), batch, scale })
    })
}

pub(super) fn secret_key(parameters: &Parameters, source: &mut dyn Read) -> Result<SecretKey> {
    parse(parameters, source, ObjectKind::SecretKey, 1, |parser| {
        let (primes, _) = parser.plain_heading()?;
        let mut words = Zeroizing::new(vec![0; primes * parameters.degree()]);
        parser.plain_array(&mut words, primes)?;
        weak_keys::check_secret(parameters, &words)?;
        Ok(SecretKey { parameters: parameters.clone(), words })
    })
}

pub(super) fn ciphertext(parameters: &Parameters, source: &mut dyn Read) -> Result<Ciphertext> {
    parse(parameters, source, ObjectKind::Ciphertext, MAX_POLYS as u64, |parser| parser.ciphertext())
}

pub(super) fn public_key(parameters: &Parameters, source: &mut dyn Read) -> Result<PublicKey> {
    let key = parse(parameters, source, ObjectKind::PublicKey, 2, |parser| parser.ciphertext())?;
    // Encrypting with it would publish the plaintext.
    if key.is_transparent() {
        Err(field_error("the public key's second half", "zero", "random").into())
    } else {
        weak_keys::check_public(parameters, key.residues()).map(|()| PublicKey(key))
    }
}

fn polys_in_key(parameters: &Parameters) -> Result<u64> {
    Ok(2 * parameters.layout()?.key_shape().items as u64)
}

pub(super) fn relin_key(parameters: &Parameters, source: &mut dyn Read) -> Result<RelinKey> {
    let mut keys = parse(parameters, source, ObjectKind::RelinKey, polys_in_key(parameters)?, |parser| {
        parser.key_set()
    })?;
    let key = keys.remove(&0).ok_or_else(|| field_error("the relinearization key", "absent", "present"))?;
    Ok(RelinKey { parameters: parameters.clone(), key })
}

pub(super) fn galois_keys(parameters: &Parameters, source: &mut dyn Read) -> Result<GaloisKeys> {
    let degree = parameters.degree();
    let polys = polys_in_key(parameters)? * degree as u64;
    let keys = parse(parameters, source, ObjectKind::GaloisKeys, polys, |parser| parser.key_set())?;
    Ok(GaloisKeys {
        parameters: parameters.clone(),
        keys: keys.into_iter().map(|(entry, key)| (2 * entry + 1, key)).collect(),
    })
}
