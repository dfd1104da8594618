//! Numbers as people read them.

use std::fmt;

/// Three significant digits.
pub(crate) struct Short(pub(crate) f64);

impl fmt::Display for Short {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let rounded = format!("{:.2e}", self.0).parse().unwrap_or(self.0);
        if rounded == 0.0 || (1e-3..1e6).contains(&rounded.abs()) {
            write!(formatter, "{}", rounded + 0.0)
        } else {
            write!(formatter, "{rounded:e}")
        }
    }
}

/// A size, in the largest unit that it fills.
pub struct Bytes(pub u64);

impl fmt::Display for Bytes {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10).min(4);
        write!(
            formatter,
            "{} {}",
            Short(self.0 as f64 / f64::from(10 * power).exp2()),
            ["B", "KiB", "MiB", "GiB", "TiB"][power as usize]
        )
    }
}
