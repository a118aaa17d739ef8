//! What a column holds, and the units that it takes.

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    Number,
    Time,
    Rate,
    Size,
    Share,
}

impl Kind {
    pub fn is_numeric(self) -> bool {
        self != Self::Text
    }

    /// For messages.
    pub fn units(self) -> &'static str {
        match self {
            Self::Text | Self::Number => "",
            Self::Time => "ns, us, ms, s",
            Self::Rate => "bps, kbps, Mbps, Gbps",
            Self::Size => "B, kB, MB",
            Self::Share => "%, ppm",
        }
    }

    /// The worth of `unit` in the smallest unit. Case matters only where it tells bits from bytes.
    pub fn scale(self, unit: &str) -> Option<u64> {
        // The capital of the micro sign lowers to the Greek letter.
        let lower = unit.to_lowercase().replace(['µ', 'μ'], "u");
        match (self, lower.as_str()) {
            (Self::Time, "ns" | "nsec" | "nanoseconds") => Some(1),
            (Self::Time, "us" | "usec" | "microseconds") => Some(1_000),
            (Self::Time, "ms" | "msec" | "milliseconds") => Some(1_000_000),
            (Self::Time, "s" | "sec" | "seconds") => Some(1_000_000_000),
            (Self::Rate, _) if unit.ends_with("Bps") || unit.contains("B/") => None,
            (Self::Rate, lower) => {
                let endings = ["bps", "b/s", "bit/s", "bits/s", "bit"];
                let prefix = endings.iter().find_map(|ending| lower.strip_suffix(ending))?;
                let power = ["", "k", "m", "g", "t"].iter().position(|it| *it == prefix)?;
                Some(1_000u64.pow(power as u32))
            }
            (Self::Size, _) if matches!(unit, "Kb" | "Mb") => None,
            (Self::Size, "b" | "byte" | "bytes" | "octets") => Some(1),
            (Self::Size, "kb") => Some(1_000),
            (Self::Size, "mb") => Some(1_000_000),
            (Self::Size, "kib") => Some(1 << 10),
            (Self::Size, "mib") => Some(1 << 20),
            (Self::Share, "%" | "percent" | "pct") => Some(10_000),
            (Self::Share, "ppm") => Some(1),
            _ => None,
        }
    }
}
