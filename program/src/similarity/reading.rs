//! From an answer to a count, matches or scores. docs/search.md has the argument.

use std::collections::BTreeMap;

use rayon::prelude::*;
use vulkhe::{Ciphertext, Complex64};
use zeroize::Zeroizing;

use super::answer::Answer;
use super::block::{DIGIT_CENTRE, Geometry};
use super::query::Wanted;
use super::step::MOST_SOFTNESS;
use crate::ir::code::LABEL;
use crate::runtime::client::Client;
use crate::runtime::task::{DIGIT_BITS, Threshold};
use crate::{Error, Result};

/// No sum whose steps are sharp is further from a whole number.
const MOST_REST: f64 = 0.4;

const TANGLED: &str = "by a rare chance, some matches share their slots so that they cannot be told apart; take those that \
                       are sure, and add the rows to an index in another order to find the rest";

/// The rows whose scores are above the threshold.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Matches {
    /// Their numbers, in order.
    pub rows: Vec<u64>,
    /// Each one's numbers in turn.
    pub payloads: Vec<u64>,
}

/// The score of every row that is there.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Scores {
    /// Their numbers, in order.
    pub rows: Vec<u64>,
    /// Each one's inner product with the query.
    pub values: Vec<f64>,
}

fn damaged() -> Error {
    let reason = "it decrypts to nothing that a search gives. It or the index is damaged, or rows were encrypted past \
                  their checks; search again, or make the index again";
    Error::File { object: "query's answer", reason: reason.into() }
}

fn whole(value: f64) -> Result<i64> {
    ((value - value.round()).abs() <= MOST_REST).then_some(value.round() as i64).ok_or_else(damaged)
}

fn near(threshold: &Threshold, count: f64) -> Error {
    Error::NearThreshold { threshold: threshold.value, gap: threshold.gap, about: count.round() as u64 }
}

/// The real and imaginary part of each.
type Slots = Zeroizing<Vec<[f64; 2]>>;
/// A slot of a table: the count of its matches, and the sums of their blocks' numbers and digits. `None` with a soft step.
type Cell = Option<Vec<i64>>;

/// Takes each match that is alone in a cell out of both tables, which may leave another alone. It gives each one's block,
/// slot and digits.
fn peeled(tables: &mut [Vec<Cell>; 2], most_blocks: u64) -> Result<BTreeMap<(u64, usize), Vec<i64>>> {
    let (slots, mut found) = (tables[0].len(), BTreeMap::new());
    let mut open: Vec<[usize; 2]> =
        (0..2).flat_map(|table| (0..slots).map(move |slot| [table, slot])).collect();
    while let Some([table, place]) = open.pop() {
        let Some(alone) = tables[table][place].as_ref().filter(|own| own[0] == 1).cloned() else { continue };
        let block = u64::try_from(alone[1]).ok().filter(|&own| own < most_blocks).ok_or_else(damaged)?;
        let slot = (place + table * block as usize) % slots;
        for (table, place) in [slot, (slot + slots - block as usize) % slots].into_iter().enumerate() {
            tables[table][place].iter_mut().flatten().zip(&alone).for_each(|(sum, own)| *sum -= own);
            open.push([table, place]);
        }
        found.insert((block, slot), alone[2..].to_vec()).map_or(Ok(()), |_| Err(damaged()))?;
    }
    Ok(found)
}

fn payload(threshold: &Threshold, digits: &[i64]) -> Result<u64> {
    let shifted = |number: u128, digit: &i64| {
        let digit = u128::try_from(digit + DIGIT_CENTRE).ok().filter(|own| own >> DIGIT_BITS == 0)?;
        Some(number << DIGIT_BITS | digit)
    };
    let number = digits.iter().rev().try_fold(0, shifted).filter(|&own| own < threshold.payload_limit.into());
    number.map(|own| own as u64).ok_or_else(damaged)
}

impl Answer {
    fn decrypt<'a>(&self, client: &'a Client, offered: &[Wanted]) -> Result<(Geometry<'a>, Vec<Slots>)> {
        client.owner().check_same(&self.owner, "answer")?;
        if !offered.contains(&self.wanted()) {
            return Err(Error::argument(
                "what the query asked for",
                self.wanted(),
                format!("read it as that, or ask for {:?}", offered[0]),
            ));
        }
        self.check_whole()?;
        let geometry = Geometry::of(client.interface())?;
        let factor = LABEL / geometry.layout.scale;
        let decrypt = |own: &Ciphertext| match client.secret.decrypt(own)?.decode_complex_checked() {
            Err(vulkhe::Error::Overflow { .. }) => Err(damaged()),
            slots => Ok(Zeroizing::new(
                slots?.into_iter().map(|Complex64 { re, im }| [factor * re, factor * im]).collect(),
            )),
        };
        Ok((geometry, self.ciphertexts.par_iter().map(decrypt).collect::<Result<_>>()?))
    }

    /// How many rows match, exactly. It refuses if a score is too near the threshold to tell.
    pub fn count(&self, client: &Client) -> Result<u64> {
        let (geometry, all) = self.decrypt(client, &[Wanted::Count])?;
        let ([count, softness], threshold) =
            ([all[0][0][0], all[1][0][0]], geometry.layout.threshold.as_ref().ok_or_else(damaged)?);
        let is_even =
            all.iter().all(|own| own.iter().all(|slot| (slot[0] - own[0][0]).abs() < MOST_SOFTNESS));
        match softness {
            _ if !is_even || softness < -MOST_SOFTNESS => Err(damaged()),
            ..=MOST_SOFTNESS => u64::try_from(whole(count)?).map_err(|_| damaged()),
            _ => Err(near(threshold, count)),
        }
    }

    /// All the matches. It refuses if there are more than the plan returns, or a score is too near the threshold to tell.
    pub fn matches(&self, client: &Client) -> Result<Matches> {
        let (matches, shortfall) = self.sure_matches(client)?;
        shortfall.map_or(Ok(matches), Err)
    }

    /// Rows that surely match, and why [`Self::matches`] would refuse, in which case there may be others.
    pub fn sure_matches(&self, client: &Client) -> Result<(Matches, Option<Error>)> {
        let (geometry, all) = self.decrypt(client, &[Wanted::Matches])?;
        let (slots, threshold) =
            (geometry.parameters.slots(), geometry.layout.threshold.as_ref().ok_or_else(damaged)?);
        let most_blocks = geometry.layout.most_blocks(slots);
        // A step's error is multiplied by a digit, or by a block's number.
        let most_softness = MOST_SOFTNESS / most_blocks.max(DIGIT_CENTRE as u64) as f64;
        let cell = |table: &[Slots], slot: usize| match table[1][slot][0] {
            softness if softness < -MOST_SOFTNESS => Err(damaged()),
            softness if softness > most_softness => Ok(None),
            _ => table[..1]
                .iter()
                .chain(&table[2..])
                .flat_map(|own| own[slot])
                .map(whole)
                .collect::<Result<_>>()
                .map(Some),
        };
        let [first, second] = [&all[..all.len() / 2], &all[all.len() / 2..]]
            .map(|table| (0..slots).map(|slot| cell(table, slot)).collect::<Result<Vec<Cell>>>());
        let mut tables = [first?, second?];
        let (mut found, mut rows_by_slot) = (BTreeMap::new(), BTreeMap::new());
        for ((block, slot), digits) in peeled(&mut tables, most_blocks)? {
            let places: &Vec<usize> = rows_by_slot.entry(block).or_insert_with(|| geometry.slots(block));
            let row = places.iter().position(|&own| own == slot).ok_or_else(damaged)?;
            let numbers =
                digits.chunks(threshold.digits()).take(threshold.payloads).map(|own| payload(threshold, own));
            found.insert(
                block * geometry.block_rows() as u64 + row as u64,
                numbers.collect::<Result<Vec<_>>>()?,
            );
        }
        let count: f64 = all[0].iter().map(|slot| slot[0]).sum();
        let is_left = |cell: &Cell| cell.iter().flatten().any(|&own| own != 0);
        let too_many = Error::TooManyMatches { count: count.round() as u64, limit: threshold.most_matches };
        let shortfall = match tables.iter().flatten() {
            mut cells if cells.clone().all(Option::is_some) => match cells.find(|own| is_left(own)) {
                Some(Some(own)) if own[0] < 2 => return Err(damaged()),
                _ if count.round() > threshold.most_matches as f64 => Some(too_many),
                Some(_) => Some(Error::Conflict { reason: TANGLED.into() }),
                None => None,
            },
            _ => Some(near(threshold, count)),
        };
        Ok((
            Matches {
                rows: found.keys().copied().collect(),
                payloads: found.into_values().flatten().collect(),
            },
            shortfall,
        ))
    }

    /// Every row's score, within the plan's tolerance.
    pub fn scores(&self, client: &Client) -> Result<Scores> {
        let (geometry, all) = self.decrypt(client, &[Wanted::Scores])?;
        let (largest, mut found) = (geometry.layout.length.powi(2), Vec::new());
        let most_noise = client.interface().tolerance() / largest;
        for ((block, live), own) in self.heading.blocks.iter().zip(&all) {
            if !own
                .iter()
                .all(|&[real, imaginary]| real.abs() <= 1.0 + most_noise && imaginary.abs() <= most_noise)
            {
                return Err(damaged());
            }
            let (slots, first) = (geometry.slots(*block), block * geometry.block_rows() as u64);
            found.extend(live.rows().map(|row| (first + row as u64, largest * own[slots[row]][0])));
        }
        found.sort_unstable_by_key(|own| own.0);
        let (rows, values) = found.into_iter().unzip();
        Ok(Scores { rows, values })
    }
}
