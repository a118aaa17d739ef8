//! How many packets a plan can leave waiting in each router.

use ldn_api::admission::Claim;
use ldn_api::units::Bytes;

use super::{Entry, Planner};
use crate::model::Request;

/// The most packets that are charged as so many bytes.
fn packets(request: &Request, bytes: Bytes) -> u64 {
    bytes.0.div_ceil(request.envelope.min_packet.0)
}

impl Planner {
    /// By router, the least `poll.queue_frames` with which no promised packet finds the queues full,
    /// whatever the classes below do.
    pub fn queue_frames(&self) -> Vec<u64> {
        self.claims().into_iter().map(Claim::queue_frames).collect()
    }

    pub(crate) fn claims(&self) -> Vec<Claim> {
        let model = &self.model;
        let (mut cyclic, mut rate) =
            (vec![0u64; model.routers.len()], vec![0u64; model.routers.len()]);
        let routers = |request: &Request, path: &[usize]| {
            Vec::from_iter(path.iter().map(|&id| model.channels[id].to).chain([request.from]))
        };
        for Entry { request, route, .. } in self.entries.iter().flatten() {
            let Ok(route) = route else { continue };
            let largest = |count: u64| packets(request, request.envelope.max_packet * count);
            let burst = largest(request.envelope.burst_packets());
            // What comes while it waits for its slot.
            let gathered = if route.slot.every > 1 { largest(route.per_cycle) } else { 0 };
            for router in request.senders(model, route) {
                let cycles = 4 + model.routers[router].margin.0 / model.cycle.0;
                let shaped = if router == request.from { burst + gathered } else { 0 };
                let turns = cycles.div_ceil(route.slot.every.into());
                cyclic[router] += shaped + largest(route.per_cycle) * turns;
            }
            for (alone, paths) in request.each(&route.paths).filter(|_| request.is_served) {
                let (shaping, links) = request.delays(model, route);
                let held = if request.is_constant { shaping + links } else { model.spread(paths) };
                cyclic[alone.to] +=
                    burst + gathered + packets(request, request.envelope.rate.bytes_in(held));
            }
        }
        for flow in self.lower.values() {
            let Some(carried) = flow.outcome.as_ref().ok().filter(|it| !it.rates.is_empty()) else {
                continue;
            };
            let envelope = flow.request.envelope;
            let queuing = flow.reservations().map(|(channel, rate)| {
                model.left_over(channel).latency + rate.time_for(envelope.max_packet * 2)
            });
            let backlog = envelope.max_packet * envelope.burst_packets()
                + envelope.rate.bytes_in(queuing.sum());
            for router in routers(&flow.request, &carried.path) {
                rate[router] += packets(&flow.request, backlog);
            }
        }
        let needed = |claimed: (u64, u64)| {
            let mut claim = Claim::default();
            (claim.cyclic, claim.rate) = claimed;
            claim
        };
        cyclic.into_iter().zip(rate).map(needed).collect()
    }
}
