//! Rows of residues without their unused high bits. Bits go from the least significant up, and a row
//! is padded with zeros to whole bytes.

/// The bytes that `count` words of `bits` bits take.
pub(crate) fn packed_bytes(count: usize, bits: u32) -> usize {
    (count * bits as usize).div_ceil(8)
}

/// Appends the low `bits` bits of each word, for `bits` from 1 to 64.
pub(crate) fn pack_row(row: &[u64], bits: u32, out: &mut Vec<u8>) {
    let mask = u64::MAX >> (64 - bits);
    out.reserve(packed_bytes(row.len(), bits));
    let (mut pending, mut held) = (0u128, 0);
    for &word in row {
        pending |= u128::from(word & mask) << held;
        held += bits;
        if held >= 64 {
            out.extend_from_slice(&(pending as u64).to_le_bytes());
            pending >>= 64;
            held -= 64;
        }
    }
    out.extend_from_slice(&pending.to_le_bytes()[..held.div_ceil(8) as usize]);
}

/// Undoes [`pack_row`]. Padding is ignored, and bytes that are missing read as zeros.
pub(crate) fn unpack_row(bytes: &[u8], bits: u32, row: &mut [u64]) {
    let mask = u64::MAX >> (64 - bits);
    for (index, word) in row.iter_mut().enumerate() {
        let start = index * bits as usize;
        let rest = bytes.get(start / 8..).unwrap_or_default();
        let window = rest.first_chunk().copied().unwrap_or_else(|| {
            let mut last = [0; 16];
            last[..rest.len()].copy_from_slice(rest);
            last
        });
        *word = (u128::from_le_bytes(window) >> (start % 8)) as u64 & mask;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_packed_bit_by_bit_and_come_back() {
        for bits in 1..=64 {
            for count in [0, 1, 7, 8, 67] {
                let row: Vec<u64> =
                    (1..=count).map(|i: u64| i.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - bits)).collect();
                let mut expected = vec![0u8; packed_bytes(row.len(), bits)];
                for at in 0..row.len() * bits as usize {
                    expected[at / 8] |=
                        ((row[at / bits as usize] >> (at % bits as usize) & 1) as u8) << (at % 8);
                }
                let mut bytes = vec![0xff];
                pack_row(&row, bits, &mut bytes);
                assert_eq!(bytes[1..], expected);
                let mut back = vec![u64::MAX; row.len()];
                unpack_row(&expected, bits, &mut back);
                assert_eq!(back, row);
            }
        }
    }
}
