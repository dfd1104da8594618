//! The fields of bootstrapping's parameters, and its keys, which are an object each.

use std::io::{Read, Write};

use rayon::prelude::*;
use vulkhe_host_ref::{Batch, MAX_PRIMES, Shape, Shaped};

use super::header::{Family, field_error};
use super::input::{Reader, read_object};
use super::output::Body;
use super::{Format, weak_keys};
use crate::bootstrap::{Part, parts};
use crate::parameters::{Refresh, short_id};
use crate::seed::Seed;
use crate::{BootstrapKeys, Error, FileError, ObjectKind, Parameters, Result};

const KIND: ObjectKind = ObjectKind::BootstrapKeys;
/// The parameters' flags. A release refuses those that it does not know.
const REAL: usize = 1;
const REPEATING: usize = 2;

pub(super) fn start_body<'a>(parameters: &Parameters, keys: bool, format: Format) -> Body<'a> {
    let (mut body, (special_primes, digit_primes)) =
        (Body::new(format), parameters.hybrid().unwrap_or((1, 1)));
    body.family = Family::Bootstrap { keys };
    body.count(special_primes);
    body.count(digit_primes);
    body
}

pub(super) fn refresh_words(refresh: &Refresh) -> Vec<u64> {
    let &Refresh {
        user_levels, slots, max_value, ratio_bits, secret_weight, passes, real, repeating, ..
    } = refresh;
    let mut words = vec![
        user_levels as u64,
        slots as u64,
        max_value.to_bits(),
        ratio_bits.into(),
        secret_weight as u64,
        passes as u64,
        (REAL * usize::from(real) + REPEATING * usize::from(repeating)) as u64,
    ];
    for split in [&refresh.to_coefficients, &refresh.to_slots] {
        words.push(split.len() as u64);
        words.extend(split.iter().map(|&layers| u64::from(layers)));
    }
    words
}

/// The ranges here only keep the numbers small; the builder checks their sense.
pub(super) fn parse_refresh(reader: &mut Reader<'_>) -> Result<Refresh> {
    let split = |reader: &mut Reader<'_>| -> Result<Vec<u32>> {
        (0..reader.count("a DFT's levels", 1..=17)?)
            .map(|_| Ok(reader.count("a level's layers", 0..=16)? as u32))
            .collect()
    };
    let user_levels = reader.count("the levels left", 1..=MAX_PRIMES)?;
    let slots = reader.count("the slots", 1..=vulkhe_host_ref::MAX_DEGREE)?;
    let max_value = f64::from_bits(reader.word()?);
    let ratio_bits = reader.count("the message ratio's bits", 0..=60)? as u32;
    let secret_weight = reader.count("the sparse secret's weight", 1..=vulkhe_host_ref::MAX_DEGREE)?;
    let passes = reader.count("the passes", 1..=2)?;
    let flags = reader.count("the flag for real or repeating data", 0..=REAL | REPEATING)?;
    Ok(Refresh {
        user_levels,
        slots,
        max_value,
        ratio_bits,
        secret_weight,
        passes,
        real: flags & REAL != 0,
        repeating: flags & REPEATING != 0,
        to_coefficients: split(reader)?,
        to_slots: split(reader)?,
    })
}

/// Names the chain and its division.
fn fingerprint(parameters: &Parameters) -> Result<[u8; 32]> {
    let mut state = blake2b_simd::Params::new().hash_length(32).to_state();
    state
        .update(&parameters.ids()[parameters.primes().len() - 1])
        .update(bytemuck::cast_slice(&refresh_words(parameters.refresh()?)));
    let hash = state.finalize();
    Ok(std::array::from_fn(|index| hash.as_bytes()[index]))
}

/// A key's Galois element, or 0, and its shape. The parameters imply them, so they only guard against a mix-up.
fn description(part: Part) -> [(&'static str, usize); 3] {
    let element = if let Part::High(element, _) | Part::Low(element, _) = part { element } else { 0 };
    [
        ("a key's element", element),
        ("a key's digits", part.shape().items),
        ("a key's primes", part.shape().primes),
    ]
}

pub(super) fn write_keys(keys: &BootstrapKeys, writer: &mut dyn Write, format: Format) -> Result<()> {
    let (parameters, fingerprint) = (keys.parameters(), fingerprint(keys.parameters())?);
    for (number, (part, (batch, seeds))) in parts(parameters)?.into_iter().zip(keys.batches()).enumerate() {
        let mut body = start_body(parameters, true, format);
        body.bytes(&fingerprint);
        body.count(number);
        description(part).into_iter().for_each(|(_, count)| body.count(count));
        let poly_words = batch.shape().primes * batch.degree();
        let primes: Vec<u64> =
            part.positions().iter().map(|&position| parameters.primes()[position]).collect();
        for (pair, seed) in batch.words().chunks_exact(2 * poly_words).zip(seeds) {
            body.residues(&pair[..poly_words], batch.degree(), &primes);
            body.seed(seed);
        }
        body.write(writer)?;
    }
    Ok(())
}

fn parse_part(
    reader: &mut Reader<'_>,
    parameters: &Parameters,
    number: usize,
    part: Part,
) -> Result<(Batch, Vec<Seed>)> {
    let (ring, positions, shape) = (parameters.ring(), part.positions(), part.shape());
    if reader.header.family != (Family::Bootstrap { keys: true }) {
        return Err(field_error("the format", "another", "version 2 of vulkhe's").into());
    }
    let (found, layout) = (reader.bytes()?, parameters.hybrid().unwrap_or((1, 1)));
    if found != fingerprint(parameters)? || reader.layout != Some((layout.0 as u64, layout.1 as u64)) {
        let found = format!("fingerprint {}", short_id(&found));
        return Err(Error::OtherParameters { object: KIND, found, expected: parameters.to_string() });
    }
    reader.expect("a key's number", number)?;
    description(part).into_iter().try_for_each(|(field, count)| reader.expect(field, count))?;

    // The key grows as its data arrives, and real residues cannot be compressed, so a short file cannot
    // claim much memory.
    let primes = || positions.iter().map(|&position| parameters.primes()[position]);
    let least_in_digit =
        primes().map(|prime| u64::from(prime.ilog2())).sum::<u64>() * ring.degree() as u64 / 16;
    let mut digits = Vec::new();
    for count in 1..=shape.items as u64 {
        let mut first = Batch::zeros(ring, Shape::new(1, 1, shape.primes))?;
        reader.residues(first.words_mut(), ring.degree(), primes())?;
        reader.require_stored(count * least_in_digit)?;
        weak_keys::check_switching(parameters, first.words(), KIND)?;
        digits.push((first, reader.seed()?));
    }
    let mut batch = Batch::zeros(ring, shape)?;
    batch.words_mut().par_chunks_exact_mut(2 * shape.primes * ring.degree()).zip(&digits).for_each(
        |(pair, (first, seed))| {
            let (masked, mask) = pair.split_at_mut(first.words().len());
            masked.copy_from_slice(first.words());
            seed.expand(ring, &positions, mask);
        },
    );
    Ok((batch, digits.into_iter().map(|(_, seed)| seed).collect()))
}

pub(super) fn read_keys(parameters: &Parameters, source: &mut dyn Read) -> Result<BootstrapKeys> {
    let (mut keys, parts) = (BootstrapKeys::empty(parameters), parts(parameters)?);
    for (number, &part) in parts.iter().enumerate() {
        let most_bytes = (part.shape().items * (8 * part.shape().primes * parameters.degree() + 256)) as u64;
        let (batch, seeds) = match read_object(source, KIND, Some(parameters), most_bytes, |reader| {
            parse_part(reader, parameters, number, part)
        }) {
            Err(Error::File(FileError::Empty)) if number > 0 => {
                Err(field_error("the number of keys", number, parts.len()).into())
            }
            outcome => outcome,
        }?;
        keys.push(part, batch, seeds)?;
    }
    Ok(keys)
}
