//! From values to places in a picture, and the marks along the way.

use ldn_api::units::{Nanos, Share, grouped};

/// What a plot's values count.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Unit {
    /// Nanoseconds.
    Time,
    /// Parts per million.
    Share,
    /// Packets or flows.
    Count,
}

impl Unit {
    pub(crate) fn print(self, value: u64) -> String {
        match self {
            _ if value == 0 => "0".into(),
            Self::Time => Nanos(value).to_string().replace("us", "µs"),
            Self::Share => Share(value).to_string(),
            Self::Count if value >= 1_000_000 => format!("{}M", value / 1_000_000),
            Self::Count => grouped(value),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Axis {
    pub unit: Unit,
    low: f64,
    high: f64,
    is_logarithmic: bool,
}

impl Axis {
    /// From zero.
    pub fn linear(unit: Unit, high: u64) -> Self {
        Self { unit, low: 0.0, high: high.max(1) as f64 * 1.04, is_logarithmic: false }
    }

    pub fn logarithmic(unit: Unit, low: u64, high: u64) -> Self {
        Self {
            unit,
            low: low.max(1) as f64 / 2.0,
            high: high.max(1) as f64 * 1.5,
            is_logarithmic: true,
        }
    }

    /// From 0 at its start to 1 at its end.
    pub fn place(&self, value: u64) -> f64 {
        let value = (value as f64).clamp(self.low, self.high);
        match self.is_logarithmic {
            true => (value / self.low).ln() / (self.high / self.low).ln(),
            false => value / self.high,
        }
    }

    /// At most so many round values.
    pub fn marks(&self, most: usize) -> Vec<u64> {
        let round = |factors: &'static [u64]| {
            (0..19).flat_map(move |power| factors.iter().map(move |it| it * 10u64.pow(power)))
        };
        if !self.is_logarithmic {
            let step = round(&[1, 2, 5]).find(|&step| self.high / step as f64 <= most as f64 - 0.5);
            let step = step.unwrap_or(u64::MAX);
            return (0..=self.high as u64 / step).map(|index| index * step).collect();
        }
        let within = |factors| {
            round(factors)
                .filter(|&it| (self.low..=self.high).contains(&(it as f64)))
                .collect::<Vec<_>>()
        };
        let marks =
            Some(within(&[1, 2, 5])).filter(|it| it.len() <= most).unwrap_or_else(|| within(&[1]));
        marks.iter().copied().step_by(marks.len().div_ceil(most).max(1)).collect()
    }
}
