//! What a flow asks for, and the bound on its delay.

use super::Graph;

/// A leaky-bucket flow and its deadline.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Ask {
    pub from: usize,
    pub to: usize,
    /// σ.
    pub burst: f64,
    /// ρ. It must be above zero.
    pub rate: f64,
    /// p.
    pub peak: Option<f64>,
    /// The L of the peak-rate term.
    pub packet: f64,
    /// The L of the L/r terms.
    pub mtu: f64,
    pub deadline: f64,
}

impl Ask {
    pub(super) fn is_valid_in(&self, graph: &Graph) -> bool {
        let amounts = [self.burst, self.rate, self.packet, self.mtu, self.peak.unwrap_or(0.0)];
        self.from.max(self.to) < graph.nodes()
            && amounts.iter().all(|amount| (0.0..f64::INFINITY).contains(amount))
            && self.rate > 0.0
    }

    /// The term that a path pays once, for its least rate.
    pub(super) fn burst_delay(&self, least: f64) -> f64 {
        match self.peak {
            None => self.burst / least,
            Some(peak) if peak <= least.max(self.rate) => self.packet / least,
            Some(peak) => {
                let queued = (peak - least) / (peak - self.rate);
                (self.packet + (self.burst - self.packet).max(0.0) * queued) / least
            }
        }
    }

    /// The term that a path pays at each hop.
    pub(super) fn hop_delay(&self, fixed: f64, rate: f64) -> f64 {
        fixed + self.mtu / rate
    }
}

/// The worst delay over `hops`, each a fixed delay and a reserved rate of at least `ask.rate`.
///
/// Every step is monotone in the rates, so raising one never raises the result, even by rounding.
pub fn delay(ask: &Ask, hops: impl Iterator<Item = (f64, f64)>) -> f64 {
    let (sum, least) = hops.fold((0.0, f64::INFINITY), |(sum, least), (fixed, rate)| {
        (sum + ask.hop_delay(fixed, rate), least.min(rate))
    });
    sum + ask.burst_delay(least)
}
