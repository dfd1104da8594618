//! Switching keys with only the rows that their uses need.

use std::io::{Read, Write};

use rayon::prelude::*;
use vulkhe_host_ref::{Batch, DigitLayout, SwitchKey};

use super::Cut;
use crate::keys::SeededKey;
use crate::packing::{pack_row, packed_bytes, unpack_row};
use crate::parameters::short_id;
use crate::seed::{Generator, Seed};
use crate::{Error, Evaluator, FileError, ObjectKind, Parameters, Result, SecretKey};

const KIND: ObjectKind = ObjectKind::GaloisKeys;
/// The chain's id, and four numbers.
const FRONT_BYTES: usize = 32 + 4 * 8;
/// The generator's number, and its seed.
const SEED_BYTES: usize = 1 + 64;

/// Stands for conjugation, in the place of a step.
pub const CONJUGATION: isize = isize::MIN;

/// The key for one rotation, or with a step of 0, for relinearization. Clones share their data.
#[derive(Debug, Clone, PartialEq)]
pub struct CutKey {
    parameters: Parameters,
    element: usize,
    key: SeededKey,
}

/// Relinearization has 0, which is no Galois element.
fn element_of(parameters: &Parameters, step: isize) -> Result<usize> {
    match step {
        0 => Ok(0),
        CONJUGATION => Ok(parameters.conjugation_element()),
        _ => parameters.rotation_element(step),
    }
}

fn chain_id(parameters: &Parameters) -> &[u8; 32] {
    &parameters.ids()[parameters.primes().len() - 1]
}

/// The reader knows these already, so they only guard against a mix-up.
fn description(element: usize, layout: DigitLayout) -> [(&'static str, u64); 4] {
    [
        ("a key's element", element as u64),
        ("a key's level", layout.kept_primes() as u64 - 1),
        ("a key's special primes", layout.special().len() as u64),
        ("a key's primes to a digit", layout.digit_primes() as u64),
    ]
}

/// The prime of each row, and its bits.
fn row_primes(parameters: &Parameters, layout: DigitLayout) -> impl Iterator<Item = (u64, u32)> {
    layout.positions().map(|position| parameters.primes()[position]).map(|prime| (prime, prime.ilog2() + 1))
}

fn damaged(field: &'static str, found: impl ToString, expected: impl ToString) -> Error {
    FileError::Field { field, found: found.to_string(), expected: expected.to_string() }.into()
}

/// A stream that must hold `expected` bytes of one key.
struct Source<R> {
    reader: R,
    piece: Vec<u8>,
    found: u64,
    expected: u64,
}

impl<R: Read> Source<R> {
    fn next(&mut self, count: usize) -> Result<&[u8]> {
        self.piece.clear();
        self.piece.reserve(count);
        self.found += self.reader.by_ref().take(count as u64).read_to_end(&mut self.piece)? as u64;
        match self.found {
            _ if self.piece.len() == count => Ok(&self.piece),
            0 => Err(FileError::Empty.into()),
            found => Err(FileError::Truncated { expected: self.expected, found }.into()),
        }
    }

    fn check_front(&mut self, parameters: &Parameters, element: usize, layout: DigitLayout) -> Result<()> {
        let (id, numbers) = self.next(FRONT_BYTES)?.split_at(32);
        if id != chain_id(parameters) {
            let found = format!("id {}", short_id(&std::array::from_fn(|index| id[index])));
            return Err(Error::OtherParameters { object: KIND, found, expected: parameters.to_string() });
        }
        for (&bytes, (field, expected)) in numbers.as_chunks().0.iter().zip(description(element, layout)) {
            let found = u64::from_le_bytes(bytes);
            if found != expected {
                return Err(damaged(field, found, expected));
            }
        }
        Ok(())
    }

    fn row(&mut self, row: &mut [u64], (prime, bits): (u64, u32)) -> Result<()> {
        unpack_row(self.next(packed_bytes(row.len(), bits))?, bits, row);
        match row.iter().fold(0, |largest, &word| largest.max(word)) {
            0 => Err(FileError::WeakKey { object: KIND }.into()),
            largest if largest >= prime => {
                Err(damaged("a residue", "too large", format!("below its prime {prime}")))
            }
            _ => Ok(()),
        }
    }

    fn seed(&mut self) -> Result<Seed> {
        let piece = self.next(SEED_BYTES)?;
        let known =
            [Generator::Blake2xb, Generator::Shake256].into_iter().find(|&known| known as u8 == piece[0]);
        let generator = known.ok_or_else(|| damaged("the seed's generator", piece[0], "1 or 2"))?;
        Ok(Seed { generator, bytes: std::array::from_fn(|index| piece[1 + index]) })
    }
}

impl CutKey {
    /// The key that rotates left by `step`, or right if that is negative, at levels up to the cut's.
    pub fn new(secret: &SecretKey, step: isize, cut: Cut) -> Result<Self> {
        let parameters = secret.parameters().clone();
        let element = element_of(&parameters, step)?;
        let layout = cut.layout(&parameters)?;
        let key =
            if step == 0 { secret.key_from_square(layout) } else { secret.key_from_image(element, layout) }?;
        Ok(Self { key, parameters, element })
    }

    /// Writes what it is for, then each digit's first polynomial, packed, and the seed of its second.
    pub fn write_to(&self, mut writer: impl Write) -> Result<()> {
        let (layout, batch, degree) = (self.key.key.layout(), self.key.key.batch(), self.parameters.degree());
        let mut bytes = chain_id(&self.parameters).to_vec();
        bytes.extend(description(self.element, layout).iter().flat_map(|(_, number)| number.to_le_bytes()));
        let pairs = batch.words().chunks_exact(2 * layout.key_shape().primes * degree);
        // Every digit of a cut key has its seed.
        for (pair, seed) in pairs.zip(self.key.seeds.iter().flatten()) {
            for (row, (_, bits)) in pair.chunks_exact(degree).zip(row_primes(&self.parameters, layout)) {
                pack_row(row, bits, &mut bytes);
            }
            bytes.push(seed.generator as u8);
            bytes.extend(seed.bytes);
            writer.write_all(&bytes)?;
            bytes.clear();
        }
        Ok(writer.flush()?)
    }

    /// Reads the key for this step and cut from a stranger's stream, and leaves `reader` just after it.
    pub fn read_from(parameters: &Parameters, step: isize, cut: Cut, reader: impl Read) -> Result<Self> {
        let (element, layout) = (element_of(parameters, step)?, cut.layout(parameters)?);
        let (ring, shape, degree) = (parameters.ring(), layout.key_shape(), parameters.degree());
        let poly_bytes: usize =
            row_primes(parameters, layout).map(|(_, bits)| packed_bytes(degree, bits)).sum();
        let expected = FRONT_BYTES as u64 + shape.items as u64 * (poly_bytes + SEED_BYTES) as u64;
        let mut source = Source { reader, piece: Vec::new(), found: 0, expected };
        source.check_front(parameters, element, layout)?;

        let (mut batch, mut seeds, poly_words) =
            (Batch::zeros(ring, shape)?, Vec::new(), shape.primes * degree);
        for pair in batch.words_mut().chunks_exact_mut(2 * poly_words) {
            for (row, prime) in pair.chunks_exact_mut(degree).zip(row_primes(parameters, layout)) {
                source.row(row, prime)?;
            }
            seeds.push(source.seed()?);
        }
        let positions: Vec<_> = layout.positions().collect();
        let pairs = batch.words_mut().par_chunks_exact_mut(2 * poly_words);
        pairs.zip(&seeds).for_each(|(pair, seed)| seed.expand(ring, &positions, &mut pair[poly_words..]));
        let key = SeededKey {
            key: SwitchKey::new(ring, layout, batch)?,
            seeds: seeds.into_iter().map(Some).collect(),
        };
        Ok(Self { parameters: parameters.clone(), element, key })
    }
}

/// A clone of `evaluator` with these keys, in place of any that it has for the same rotations. It never warns of their
/// noise, which the caller weighs against scales that may not be those declared.
///
/// Their levels may differ. The keys of one [`Transform`](super::Transform) must have its special primes.
pub fn with_cut_keys(evaluator: &Evaluator, keys: &[CutKey]) -> Result<Evaluator> {
    keys.iter().try_for_each(|key| evaluator.parameters().check_same(&key.parameters, KIND))?;
    let relin = keys.iter().find(|key| key.element == 0).map(|key| &key.key.key);
    let rotations = keys.iter().filter(|key| key.element != 0).map(|key| (key.element, &key.key.key));
    Ok(evaluator.with_keys(relin, rotations).without_noise_checks())
}
