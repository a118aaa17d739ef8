//! How a link's delay varies from one frame to the next.

use std::f64::consts::TAU;

use fastrand::Rng;
use ldn_api::units::Nanos;
use serde::Deserialize;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Distribution {
    #[default]
    Uniform,
    /// The jitter is three standard deviations.
    Normal,
    /// Most frames are near the least delay, as behind a queue. The mean is a fifth of the way up.
    Exponential,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Jitter {
    /// How far a frame's delay can be from the link's, either way.
    pub most: Nanos,
    pub distribution: Distribution,
    /// Whether a frame can overtake another. If not, it waits for it.
    pub reorders: bool,
}

impl Jitter {
    /// One frame's delay on a link of this `delay`.
    pub fn draw(&self, delay: Nanos, rng: &mut Rng) -> Nanos {
        let mut exponential = || -(1.0 - rng.f64()).ln();
        let part = match self.distribution {
            Distribution::Uniform => 2.0 * rng.f64() - 1.0,
            Distribution::Normal => (2.0 * exponential()).sqrt() * (TAU * rng.f64()).cos() / 3.0,
            Distribution::Exponential => 0.4 * exponential() - 1.0,
        };
        Nanos(delay.0.saturating_add_signed((part.clamp(-1.0, 1.0) * self.most.0 as f64) as i64))
    }
}
