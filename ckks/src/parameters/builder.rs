//! A plain description of parameters, and the one place where it is checked.

use std::sync::Arc;

use num_bigint::BigUint;
use vulkhe_host_ref::{DigitLayout, Ring, generate_primes};

use super::{Inner, Parameters, Refresh, Security};
use crate::{Error, Result};

/// SEAL's `parms_id`: a hash of the scheme, the degree and the primes.
fn level_id(degree: usize, primes: &[u64]) -> [u8; 32] {
    const CKKS: u64 = 2;
    let mut state = blake2b_simd::Params::new().hash_length(32).to_state();
    for word in [CKKS, degree as u64].iter().chain(primes).chain(&[0]) {
        state.update(&word.to_le_bytes());
    }
    std::array::from_fn({
        let hash = state.finalize();
        move |index| hash.as_bytes()[index]
    })
}

/// Each bit by which a digit outweighs the special primes is a bit more noise. SEAL's own layout is
/// exempt, since SEAL accepts any chain.
fn check_digits(layout: DigitLayout, primes: &[u64]) -> Result<()> {
    const TOLERATED_BITS: u32 = 10;
    let bits = |primes: &[u64]| primes.iter().map(|&prime| (prime as f64).log2()).sum::<f64>().ceil() as u32;
    let (data, special) = primes.split_at(layout.special().start);
    let (digit_bits, special_bits) =
        (data.chunks(layout.digit_primes()).map(bits).max().unwrap_or(0), bits(special));
    if digit_bits > special_bits + TOLERATED_BITS {
        Err(Error::DigitTooLarge { digit_bits, special_bits })
    } else {
        Ok(())
    }
}

#[derive(Debug, Clone)]
enum Chain {
    Sizes(Vec<u32>),
    Primes(Vec<u64>),
}

/// Describes [`Parameters`]. Nothing is checked until [`Self::build`].
#[derive(Debug, Clone)]
#[must_use]
pub struct ParametersBuilder {
    degree: usize,
    chain: Chain,
    security: Security,
    special_primes: usize,
    digit_primes: usize,
    table_limit: u64,
    refresh: Option<Refresh>,
}

impl ParametersBuilder {
    pub(super) fn new(degree: usize) -> Self {
        Self {
            degree,
            chain: Chain::Sizes(Vec::new()),
            security: Security::default(),
            special_primes: 1,
            digit_primes: 1,
            table_limit: u64::MAX,
            refresh: None,
        }
    }

    /// Chooses primes of these sizes, up to 60 bits, exactly as SEAL's `CoeffModulus::Create` does.
    pub fn prime_bits(self, sizes: &[u32]) -> Self {
        Self { chain: Chain::Sizes(sizes.to_vec()), ..self }
    }

    /// Uses these distinct primes, each 1 modulo twice the degree.
    pub fn primes(self, primes: &[u64]) -> Self {
        Self { chain: Chain::Primes(primes.to_vec()), ..self }
    }

    /// The security to enforce; the default is 128 bits.
    pub fn security(self, security: Security) -> Self {
        Self { security, ..self }
    }

    /// Hybrid key switching: the chain's last `special_primes` primes are reserved for keys, and
    /// the others are grouped `digit_primes` to a digit. Special primes pay for no product, so add
    /// them to the chain; [`Needs::hybrid`](super::Needs::hybrid) does.
    ///
    /// Fewer digits make keys smaller and long chains faster. To keep the noise small, the special
    /// primes should have at least as many bits together as any digit; over 10 fewer is an error. The default, one and one,
    /// is SEAL's method; SEAL cannot read the parameters or switching keys of any other.
    pub fn hybrid(self, special_primes: usize, digit_primes: usize) -> Self {
        Self { special_primes, digit_primes, ..self }
    }

    /// The most bytes of NTT tables to build, at 32 bytes times the degree for each prime. A
    /// description read from a file starts with 256 MiB; others have no limit.
    pub fn table_limit(self, bytes: u64) -> Self {
        Self { table_limit: bytes, ..self }
    }

    pub(crate) fn refresh(self, refresh: Option<Refresh>) -> Self {
        Self { refresh, ..self }
    }

    /// Checks the description and builds the tables.
    pub fn build(&self) -> Result<Parameters> {
        let Self { degree, security, special_primes, digit_primes, table_limit: limit, .. } = *self;
        let primes = match &self.chain {
            Chain::Sizes(sizes) => generate_primes(degree, sizes)?,
            Chain::Primes(primes) => primes.clone(),
        };
        Ring::check(degree, &primes)?;
        let mut product = BigUint::from(1u8);
        let running_bits = |&prime: &u64| {
            product *= prime;
            product.bits() as u32
        };
        let modulus_bits: Vec<u32> = primes.iter().map(running_bits).collect();
        let (bits, allowed) = (modulus_bits[primes.len() - 1], security.max_modulus_bits(degree));
        if bits > allowed {
            return Err(Error::Insecure { degree, bits, allowed, security });
        }
        let bytes = 32 * (degree * primes.len()) as u64;
        if bytes > limit {
            return Err(Error::TablesTooLarge { degree, primes: primes.len(), bytes, limit });
        }

        let single_prime = (primes.len(), special_primes, digit_primes) == (1, 1, 1);
        let layout = (!single_prime)
            .then(|| DigitLayout::new(primes.len(), special_primes, digit_primes))
            .transpose()?;
        layout
            .filter(|layout| layout.centres_digits())
            .map(|layout| check_digits(layout, &primes))
            .transpose()?;
        if let Some(refresh) = &self.refresh {
            refresh.check(degree, security)?;
            refresh.check_chain(&primes, layout)?;
        }
        let ids = (1..=primes.len()).map(|count| level_id(degree, &primes[..count])).collect();
        Ok(Parameters(Arc::new(Inner {
            ring: Ring::new(degree, &primes)?,
            primes,
            layout,
            modulus_bits,
            ids,
            embedding: Arc::default(),
            refresh: self.refresh.clone(),
        })))
    }
}
