//! The noise that makes results safe to share, and the count of those that a secret has decrypted.

use std::f64::consts::TAU;
use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use zeroize::Zeroizing;

use crate::base::id::{Id, fill_randomly};
use crate::ir::flooding::Flooding;
use crate::{Error, Result};

/// Results are rounded to about this share of the deviation, since a float's last bits could tell what was added.
const GRID: f64 = 1.0 / 256.0;

/// Adds Gaussian noise to each value, by Box and Muller's method.
pub(super) fn flood(values: &mut [f64], Flooding { deviation, .. }: Flooding) -> Result<()> {
    let (mut words, grid) =
        (Zeroizing::new(vec![0u64; 2 * values.len()]), (GRID * deviation).log2().floor().exp2());
    fill_randomly(bytemuck::cast_slice_mut(&mut words))?;
    for (value, pair) in values.iter_mut().zip(words.as_chunks::<2>().0) {
        // Above zero, and at least 2^-53, which bounds the noise by `Flooding::REACH` deviations.
        let [radius, turn] = pair.map(|word| ((word >> 11) + 1) as f64 / (1u64 << 53) as f64);
        let noise = deviation * (-2.0 * radius.ln()).sqrt() * (TAU * turn).cos();
        *value = ((*value + noise) / grid).round() * grid;
    }
    Ok(())
}

#[derive(Default)]
struct Count {
    records: u64,
    /// Beside the secret, once that has a file.
    file: Option<PathBuf>,
}

/// The records whose results have been flooded.
#[derive(Default)]
pub(crate) struct Shared(Mutex<Count>);

/// Replaces the count in a file, with other processes kept out. It has the key's name, and then the count.
fn update(path: &Path, key: Id, change: impl FnOnce(u64) -> Result<u64>) -> Result<u64> {
    let failed = Error::at(path);
    let mut file =
        File::options().read(true).write(true).create(true).truncate(false).open(path).map_err(failed)?;
    let mut bytes = Vec::new();
    file.lock().and_then(|()| (&file).take(64).read_to_end(&mut bytes)).map_err(failed)?;
    let count = match bytes.split_first_chunk().map(|(own, count): (&Id, _)| (*own, count.try_into())) {
        Some((own, Ok(count))) if own == key => u64::from_le_bytes(count),
        // An earlier secret had this path.
        Some((_, Ok(_))) => 0,
        _ if bytes.is_empty() => 0,
        _ => {
            let reason = format!(
                "{} is damaged, so nothing tells how many are left; make a new secret",
                path.display()
            );
            return Err(Error::File { object: "count of decryptions", reason });
        }
    };
    let count = change(count)?;
    let bytes = [&key[..], &count.to_le_bytes()].concat();
    file.rewind().and_then(|()| file.write_all(&bytes)).and_then(|()| file.sync_data()).map_err(failed)?;
    Ok(count)
}

impl Shared {
    /// From now on the count is kept beside this file of the secret.
    pub(crate) fn keep_beside(&self, secret: &Path, key: Id) -> Result<()> {
        let (mut own, mut path) =
            (self.0.lock().unwrap_or_else(PoisonError::into_inner), std::fs::canonicalize(secret)?);
        path.as_mut_os_string().push(".count");
        own.records = update(&path, key, |count| Ok(count.max(own.records)))?;
        own.file = Some(path);
        Ok(())
    }

    /// The count, once `more` that fit have been added to it if they `are_taken`.
    fn count(&self, key: Id, [more, limit]: [u64; 2], are_taken: bool) -> Result<u64> {
        let mut own = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let (known, remedy) = (own.records, "make a new secret, or compile for more");
        let raised = |count: u64| match count.max(known) {
            count if more <= limit.saturating_sub(count) => Ok(count + if are_taken { more } else { 0 }),
            count => Err(Error::Full {
                what: "this secret key",
                unit: "shareable decryptions",
                count,
                more,
                limit,
                remedy,
            }),
        };
        own.records = own.file.as_ref().map_or_else(|| raised(0), |path| update(path, key, raised))?;
        Ok(own.records)
    }

    /// Counts records before their results exist, or refuses them. It gives the new count.
    pub(super) fn spend(&self, key: Id, more: u64, limit: u64) -> Result<u64> {
        self.count(key, [more, limit], true)
    }

    pub(super) fn check_room(&self, key: Id, more: u64, limit: u64) -> Result<()> {
        self.count(key, [more, limit], false).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn noise_has_a_gaussians_moments() {
        let mut values = vec![5.0; 1 << 18];
        flood(&mut values, Flooding { decryptions: 1, deviation: 0.25 }).unwrap();
        let moment =
            |power| values.iter().map(|x| ((x - 5.0) / 0.25).powi(power)).sum::<f64>() / values.len() as f64;
        // Each bound is over seven deviations of its estimate.
        assert!(moment(1).abs() < 0.015 && (moment(2) - 1.0).abs() < 0.02 && (moment(4) - 3.0).abs() < 0.15);
        assert!(values.iter().all(|x| (x * 1024.0).fract() == 0.0));
    }
}
