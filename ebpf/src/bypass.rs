//! How much of the kernel's time-stamped traffic may pass the gates by.
//!
//! Such a frame can be on the wire at any moment, so it can delay cyclic packets. They still end
//! within their cycle if all that passes in one fits beside a probe in what the cyclic class leaves.
//! That is at least a full frame, by [`ldn_api::config::Port::check_remainder`].

use ldn_api::bounds;
use ldn_api::units::{Bytes, Nanos, Rate};

use crate::layout::Bypass;

/// The largest probe takes no more line time than this.
const PROBE_ROOM: u64 = 512;
/// Enough for the messages of PTP and NTP that can fall together.
const BURST: u64 = 512;
/// What only PTP may use of the burst, so that nothing can starve it: one message, over IPv6 and
/// with authentication.
const KEPT_FOR_PTP: u64 = 160;
/// In the long run, one part in this many of a port's rate.
const PARTS: u64 = 1_000;

/// In any time t, frames with at most `burst + rate·t` of line time pass.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct BypassBudget {
    pub burst: Bytes,
    pub rate: Rate,
}

/// What became of the time-stamped packets that the kernel sent by a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BypassCounters {
    /// They went straight to the port.
    pub passed: u64,
    /// They were too large or too many, and waited with the kernel's other traffic.
    pub diverted: u64,
}

impl BypassBudget {
    /// The budget of a port with this rate and MTU.
    pub fn new(rate: Rate, cycle: Nanos, mtu: Bytes) -> Self {
        // Half of the room is for the burst, and half for what a cycle adds to it.
        let room = bounds::packet_wire_bytes(mtu, 2).0.saturating_sub(PROBE_ROOM);
        let burst = BURST.min(room / 2);
        let rate = (rate.0 / PARTS).min(burst * 8 * Nanos::SECOND.0 / cycle.0.max(1));
        Self { burst: Bytes(burst), rate: Rate(rate) }
    }

    /// A port's entry with this budget, and with what it has used and counted so far.
    pub(crate) fn applied_to(self, old: Bypass) -> Bypass {
        let picos_per_byte = 8_000_000_000_000u64.div_ceil(self.rate.0.max(1));
        let [depth, shared_depth] = [0, KEPT_FOR_PTP]
            .map(|kept| self.burst.0.saturating_sub(kept).saturating_mul(picos_per_byte) / 1_000);
        Bypass { picos_per_byte, depth, shared_depth, ..old }
    }
}

#[cfg(test)]
mod tests {
    use ldn_api::limits;

    use super::*;

    #[test]
    fn what_passes_in_a_cycle_fits_beside_the_largest_probe_in_one_full_frame() {
        let probe =
            bounds::wire_bytes((14 + 61 + limits::NAME_BYTES + 6 + 5 * limits::PORTS) as u64);
        for rate in [1, 10, 1_000, 400_000].map(|megabits| Rate(megabits * 1_000_000)) {
            for cycle in [10_000, 200_000, 100_000_000].map(Nanos) {
                for mtu in [576, 1_280, 1_500, 3_500].map(Bytes) {
                    let budget = BypassBudget::new(rate, cycle, mtu);
                    let most = budget.burst + budget.rate.bytes_in(cycle);
                    assert!(most + Bytes(probe) <= bounds::packet_wire_bytes(mtu, 2), "{budget:?}");
                    assert!(budget.rate.0 > 0 && budget.rate.0 <= rate.0 / 1_000, "{budget:?}");
                }
            }
        }
    }
}
