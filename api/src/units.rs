//! Quantities. People write them with a unit ("200us"); JSON holds them as plain integers.

use std::fmt;
use std::iter::Sum;
use std::ops::{Add, Mul};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// The spellings of one kind of quantity.
struct Units {
    kind: &'static str,
    example: &'static str,
    /// Used for printing, smallest first.
    printed: &'static [(&'static str, u64)],
    aliases: &'static [(&'static str, u64)],
}

impl Units {
    fn parse(&self, text: &str) -> Result<u64, String> {
        let Self { kind, example, .. } = self;
        let text = text.trim();
        let is_numeric = |c: char| c.is_ascii_digit() || matches!(c, '.' | ',' | '_');
        let (number, unit) = text.split_at(text.find(|c| !is_numeric(c)).unwrap_or(text.len()));
        let unit = unit.trim_start();
        if number.contains(',') {
            return Err(format!(
                "the comma in {text:?} is ambiguous; use a point for decimals, and no separator for thousands"
            ));
        }
        let number = number.replace('_', "");
        let (whole, fraction) = number.split_once('.').unwrap_or((&number, ""));
        let digits = format!("{whole}{fraction}");
        if digits.is_empty() || fraction.contains('.') {
            return Err(format!("{text:?} is not a {kind}; write one like {example:?}"));
        }
        if unit.is_empty() && digits.bytes().all(|digit| digit == b'0') {
            return Ok(0);
        }
        let known = self.printed.iter().chain(self.aliases).find(|(name, _)| *name == unit);
        let Some(&(_, scale)) = known else {
            let names: Vec<&str> = self.printed.iter().map(|(name, _)| *name).collect();
            let cause = if unit.is_empty() { "has no unit" } else { "has an unknown unit" };
            return Err(format!("{text:?} {cause}; a {kind} takes {}", names.join(", ")));
        };
        let too_large = || format!("{text:?} is too large for a {kind}");
        let scaled = digits.parse::<u128>().ok().and_then(|n| n.checked_mul(scale.into()));
        let divisor = u32::try_from(fraction.len()).ok().and_then(|n| 10u128.checked_pow(n));
        let (scaled, divisor) = scaled.zip(divisor).ok_or_else(too_large)?;
        if scaled % divisor != 0 {
            return Err(format!("{text:?} is finer than 1{}; round it", self.printed[0].0));
        }
        u64::try_from(scaled / divisor).map_err(|_| too_large())
    }

    /// Exact unless the formatter asks for a precision, so that what is printed parses back.
    fn print(&self, value: u64, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fitting = self.printed.iter().rev().find(|(_, scale)| value >= *scale);
        let &(unit, scale) = fitting.unwrap_or(&self.printed[0]);
        let number = match f.precision() {
            Some(places) if scale > 1 => format!("{:.places$}", value as f64 / scale as f64),
            _ => {
                let width = scale.ilog10() as usize;
                let exact = format!("{}.{:0width$}", value / scale, value % scale);
                exact.trim_end_matches('0').trim_end_matches('.').to_owned()
            }
        };
        write!(f, "{number}{unit}")
    }
}

macro_rules! quantity {
    ($(#[$doc:meta])* $name:ident, $units:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(transparent)]
        pub struct $name(pub u64);

        impl FromStr for $name {
            type Err = String;
            fn from_str(text: &str) -> Result<Self, String> {
                $units.parse(text).map(Self)
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                $units.print(self.0, f)
            }
        }

        /// Saturates: a quantity that large fails every limit anyway.
        impl Add for $name {
            type Output = Self;
            fn add(self, other: Self) -> Self {
                Self(self.0.saturating_add(other.0))
            }
        }

        /// Saturates, as addition does.
        impl Mul<u64> for $name {
            type Output = Self;
            fn mul(self, factor: u64) -> Self {
                Self(self.0.saturating_mul(factor))
            }
        }

        impl Sum for $name {
            fn sum<I: Iterator<Item = Self>>(items: I) -> Self {
                items.fold(Self(0), Add::add)
            }
        }
    };
}

const K: u64 = 1_000;
const M: u64 = 1_000_000;
const G: u64 = 1_000_000_000;

quantity!(
    /// A span of time in nanoseconds, or a reading of the host's monotonic clock.
    Nanos,
    Units {
        kind: "time",
        example: "200us",
        printed: &[("ns", 1), ("us", K), ("ms", M), ("s", G)],
        aliases: &[("µs", K), ("μs", K), ("min", 60 * G), ("h", 3_600 * G)],
    }
);

quantity!(
    /// Bits a second.
    Rate,
    Units {
        kind: "rate",
        example: "1Gbps",
        printed: &[("bps", 1), ("kbps", K), ("Mbps", M), ("Gbps", G)],
        aliases: &[
            ("Kbps", K), ("b/s", 1), ("kb/s", K), ("Mb/s", M), ("Gb/s", G),
            ("bit/s", 1), ("kbit/s", K), ("Mbit/s", M), ("Gbit/s", G),
            ("kbit", K), ("Mbit", M), ("Gbit", G),
        ],
    }
);

quantity!(
    /// A size in bytes.
    Bytes,
    Units {
        kind: "size",
        example: "1500B",
        printed: &[("B", 1), ("kB", K), ("MB", M)],
        aliases: &[("KB", K), ("KiB", 1 << 10), ("MiB", 1 << 20)],
    }
);

quantity!(
    /// A fraction, in parts per million.
    Share,
    Units { kind: "share", example: "60%", printed: &[("ppm", 1), ("%", 10_000)], aliases: &[] }
);

impl Nanos {
    /// One second.
    pub const SECOND: Self = Self(G);
}

impl From<Nanos> for Duration {
    fn from(time: Nanos) -> Self {
        Self::from_nanos(time.0)
    }
}

impl Rate {
    /// The whole bytes that this rate carries in `time`.
    pub fn bytes_in(self, time: Nanos) -> Bytes {
        Bytes(saturate(u128::from(self.0) * u128::from(time.0) / u128::from(8 * G)))
    }

    /// How long `bytes` take at this rate, rounded up.
    pub fn time_for(self, bytes: Bytes) -> Nanos {
        Nanos(saturate((u128::from(bytes.0) * u128::from(8 * G)).div_ceil(self.0.max(1).into())))
    }

    /// This rate, raised by a clock tolerance and rounded up.
    pub fn with_tolerance(self, tolerance: Share) -> Self {
        let extra = (u128::from(self.0) * u128::from(tolerance.0)).div_ceil(M.into());
        self + Self(saturate(extra))
    }
}

impl Share {
    /// 100%.
    pub const ALL: Self = Self(M);

    /// This share of `bytes`, rounded down.
    pub fn of(self, bytes: Bytes) -> Bytes {
        Bytes(saturate(u128::from(bytes.0) * u128::from(self.0) / u128::from(M)))
    }
}

/// How much faster (or, if negative, slower) a clock runs than it should, in parts per million.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClockError(pub i32);

impl FromStr for ClockError {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let trimmed = text.trim();
        let (sign, size) = match trimmed.strip_prefix(['-', '−']) {
            Some(rest) => (-1, rest),
            None => (1, trimmed.strip_prefix('+').unwrap_or(trimmed)),
        };
        match size.parse::<Share>()?.0 {
            ppm @ 0..=500 => Ok(Self(sign * ppm as i32)),
            _ => Err(format!("{text:?} is more than the servo corrects; stay within ±500ppm")),
        }
    }
}

impl fmt::Display for ClockError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:+}ppm", self.0)
    }
}

/// `1234567` as `1,234,567`.
pub fn grouped(number: u64) -> String {
    match number {
        0..K => number.to_string(),
        _ => format!("{},{:03}", grouped(number / K), number % K),
    }
}

pub(crate) fn saturate(wide: u128) -> u64 {
    u64::try_from(wide).unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn quantities_parse_exactly() {
        assert_eq!("200us".parse(), Ok(Nanos(200_000)));
        assert_eq!(" 0.2 ms ".parse(), Ok(Nanos(200_000)));
        assert_eq!("200µs".parse(), Ok(Nanos(200_000)));
        assert_eq!("9.824Mbps".parse(), Ok(Rate(9_824_000)));
        assert_eq!("7.5kB".parse(), Ok(Bytes(7_500)));
        assert_eq!("12.5%".parse(), Ok(Share(125_000)));
        assert_eq!("0".parse(), Ok(Share(0)));
        assert_eq!("-100ppm".parse(), Ok(ClockError(-100)));
    }

    #[test]
    fn doubtful_quantities_are_refused_with_the_cause() {
        let cause = |text: &str| text.parse::<Nanos>().unwrap_err();
        assert!(cause("200").contains("has no unit"));
        assert!(cause("200 usec").contains("unknown unit"));
        assert!(cause("1,500us").contains("ambiguous"));
        assert!(cause("0.5ns").contains("finer than 1ns"));
        assert!(cause("99999999999999999999s").contains("too large"));
        assert!(cause("-1us").contains("not a time"));
        assert!("1MBps".parse::<Rate>().is_err(), "bytes a second are not bits a second");
    }

    #[test]
    fn thousands_are_grouped() {
        assert_eq!(
            [grouped(999), grouped(3_076), grouped(1_000_005)],
            ["999", "3,076", "1,000,005"]
        );
    }

    proptest! {
        #[test]
        fn what_is_printed_parses_back(value: u64, shift in 0..64u32) {
            let value = value >> shift;
            prop_assert_eq!(Nanos(value).to_string().parse(), Ok(Nanos(value)));
            prop_assert_eq!(Share(value).to_string().parse(), Ok(Share(value)));
        }
    }
}
