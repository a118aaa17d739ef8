//! What a run measured.

use std::collections::{BTreeMap, BTreeSet};

use ldn_api::control::{SinkStats, SlowLink};
use ldn_api::counters::{FlowTraffic, Traffic};
use ldn_api::units::Nanos;
use ldn_page::Timeline;
use serde::Serialize;

pub use crate::scenario::Bounds;
use crate::scenario::{Flow, Scenario};

/// One flow's packets, as they arrive.
#[derive(Clone, Debug, Default)]
pub struct Tally {
    pub sent: u64,
    /// Of each packet's first copy.
    pub latencies: Vec<Nanos>,
    /// The same, by time of sending. A whole plan has one for all its flows instead.
    pub timeline: Timeline,
    /// The same, from when each was due. Absent while all have been sent on time.
    from_due: Option<Vec<Nanos>>,
    /// One more than the highest number so far, and the lower ones that have not come.
    next: u64,
    missing: BTreeSet<u64>,
    duplicates: u64,
    reordered: u64,
}

impl Tally {
    pub fn record(&mut self, sequence: u64, due: Nanos, sent: Nanos, latency: Nanos) {
        if sent > due {
            self.from_due.get_or_insert_with(|| self.latencies.clone());
        }
        if self.count(sequence, latency) {
            self.timeline.add(sent, latency.0);
            if let Some(from_due) = &mut self.from_due {
                from_due.push(latency + Nanos(sent.0.saturating_sub(due.0)));
            }
        }
    }

    /// Returns false for a copy of a packet that has come already.
    #[inline]
    pub fn count(&mut self, sequence: u64, latency: Nanos) -> bool {
        if sequence >= self.next {
            (self.next..sequence).for_each(|skipped| _ = self.missing.insert(skipped));
            self.next = sequence + 1;
        } else if self.missing.remove(&sequence) {
            self.reordered += 1;
        } else {
            self.duplicates += 1;
            return false;
        }
        self.latencies.push(latency);
        true
    }
}

/// How long to wait for stragglers: longer than any bound, and than a router's backlog.
pub fn drain_time(bounds: &[Option<Bounds>]) -> Nanos {
    bounds.iter().flatten().map(|bounds| bounds.latency).max().unwrap_or_default()
        + Nanos(300_000_000)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Latency {
    pub min: Nanos,
    pub p1: Nanos,
    pub p50: Nanos,
    pub p99: Nanos,
    pub p999: Nanos,
    pub max: Nanos,
}

impl Latency {
    fn of(values: &mut [Nanos]) -> Self {
        values.sort_unstable();
        let [min, p1, p50, p99, p999, max] =
            [0, 10, 500, 990, 999, 1_000].map(|at| quantile(values, at));
        Self { min, p1, p50, p99, p999, max }
    }

    /// p99 − p1.
    pub fn spread(&self) -> Nanos {
        Nanos(self.p99.0 - self.p1.0)
    }

    /// max − min.
    pub fn range(&self) -> Nanos {
        Nanos(self.max.0 - self.min.0)
    }
}

/// A best-effort flow has no bounds. They are 0, and no packet is within them.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct FlowReport {
    pub name: String,
    /// A flow that has several listeners has a report for each.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub listener: Option<String>,
    pub sent: u64,
    pub received: u64,
    pub duplicates: u64,
    pub reordered: u64,
    pub within_bound: u64,
    pub latency_bound_ns: Nanos,
    pub within_phase_bound: u64,
    pub phase_bound_ns: Nanos,
    pub jitter_bound_ns: Nanos,
    pub latency_ns: Latency,
    pub spread_ns: Nanos,
    pub range_ns: Nanos,
    /// It includes the sender's own jitter and stalls.
    pub latency_from_due_ns: Latency,
    /// What its ingress gateway counted, since that last started.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ingress: Option<FlowTraffic>,
    /// Sorted.
    #[serde(skip)]
    pub latencies: Vec<Nanos>,
    #[serde(skip)]
    pub timeline: Timeline,
}

/// In parts per million, and over a million only if the bound is exceeded.
#[inline]
pub fn share_of_bound(latency: Nanos, bound: Nanos) -> u64 {
    latency.0.saturating_mul(1_000_000).div_ceil(bound.0.max(1))
}

/// The least value that `permille` thousandths of the sorted values do not exceed.
pub fn quantile<T: Copy + Default>(sorted: &[T], permille: usize) -> T {
    sorted
        .get((sorted.len() * permille).div_ceil(1_000).saturating_sub(1))
        .copied()
        .unwrap_or_default()
}

impl FlowReport {
    pub fn new(name: &str, tally: Tally, bounds: Option<Bounds>) -> Self {
        let mut latencies = tally.latencies;
        let latency = Latency::of(&mut latencies);
        let within = |bound: Option<Nanos>| {
            latencies.partition_point(|&latency| Some(latency) <= bound) as u64
        };
        Self {
            name: name.into(),
            listener: None,
            sent: tally.sent,
            received: latencies.len() as u64,
            duplicates: tally.duplicates,
            reordered: tally.reordered,
            within_bound: within(bounds.map(|it| it.latency)),
            latency_bound_ns: bounds.map(|it| it.latency).unwrap_or_default(),
            within_phase_bound: within(bounds.map(|it| it.for_phases)),
            phase_bound_ns: bounds.map(|it| it.for_phases).unwrap_or_default(),
            jitter_bound_ns: bounds.map(|it| it.jitter).unwrap_or_default(),
            latency_ns: latency,
            spread_ns: latency.spread(),
            range_ns: latency.range(),
            latency_from_due_ns: tally.from_due.map_or(latency, |mut all| Latency::of(&mut all)),
            ingress: None,
            latencies,
            timeline: tally.timeline,
        }
    }

    /// For one of a scenario's flows.
    pub fn of(scenario: &Scenario, flow: &Flow, tally: Tally, bounds: Option<Bounds>) -> Self {
        let is_shared = scenario.listeners(flow).nth(1).is_some();
        let listener = is_shared.then(|| scenario.nodes[flow.to].name.clone());
        Self { listener, ..Self::new(&flow.name, tally, bounds) }
    }

    pub fn title(&self) -> String {
        self.listener.as_ref().map_or(self.name.clone(), |it| format!("{} to {it}", self.name))
    }

    pub fn lost(&self) -> u64 {
        self.sent.saturating_sub(self.received)
    }
}

/// A router's own account, since it last started.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct RouterReport {
    pub name: String,
    /// Flows' packets that it sent, and those of them that were late.
    pub sent: u64,
    pub late: u64,
    /// Those of `sent` that shared frames.
    pub packed: u64,
    pub over_budget: u64,
    pub remaps: u64,
    /// Only the reasons that occurred.
    pub drops: BTreeMap<String, u64>,
    /// `sent`, by port.
    pub sent_by_port: BTreeMap<String, u64>,
    /// What all its frames took on the wire.
    pub bytes_by_port: BTreeMap<String, u64>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub sinks: Vec<SinkStats>,
    /// The links into it that were slower than planned at the end.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub slow_links: Vec<SlowLink>,
}

impl RouterReport {
    pub fn add_port(
        &mut self,
        name: &str,
        traffic: Traffic,
        drops: impl IntoIterator<Item = (String, u64)>,
    ) {
        (self.sent, self.late) = (self.sent + traffic.sent, self.late + traffic.late);
        self.over_budget += traffic.over_budget;
        self.packed += traffic.packed_sent;
        self.sent_by_port.insert(name.into(), traffic.sent);
        self.bytes_by_port.insert(name.into(), traffic.wire_bytes);
        for (reason, count) in drops.into_iter().filter(|(_, count)| *count > 0) {
            *self.drops.entry(reason).or_default() += count;
        }
    }
}

/// What the simulator saw go wrong, that the flows' reports do not show.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Violations {
    /// Packets that took a port past its cyclic share of a cycle.
    pub over_capacity: u64,
    /// Frames that were on the wire when the next cycle opened.
    pub overruns: u64,
    /// Packets outside their bound that the egress gateway did not count as late.
    pub unmarked: u64,
    /// Packets that reached a host damaged, or the wrong host.
    pub corrupt: u64,
}

/// The flows whose paths have one length. Queuing is latency less the links' delays, and less
/// the whole cycles over which the ingress spreads a burst. A flow's jitter is its range of that.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct PathLength {
    pub links: usize,
    pub flows: usize,
    pub least_queuing_ns: Nanos,
    pub most_queuing_ns: Nanos,
    pub mean_jitter_ns: Nanos,
    pub most_jitter_ns: Nanos,
}

/// What the run of a whole plan adds.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Scale {
    pub packet_hops: u64,
    /// In real time.
    pub packet_hops_per_second: u64,
    pub by_path_length: Vec<PathLength>,
    /// Every packet's [`share_of_bound`].
    #[serde(skip)]
    pub timeline: Timeline,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Report {
    pub cycle_ns: Nanos,
    pub seed: u64,
    pub flows: Vec<FlowReport>,
    pub routers: Vec<RouterReport>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub violations: Option<Violations>,
    /// The same flows through plain Linux, held against LDN's bounds.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub baselines: BTreeMap<&'static str, Vec<FlowReport>>,
    /// By flow, the routers on each path that the planner chose, or its reason for refusing.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub paths: BTreeMap<String, Vec<Vec<String>>>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub refused: BTreeMap<String, String>,
    #[serde(flatten)]
    pub scale: Option<Scale>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losses_duplicates_reordering_and_misses_are_all_counted() {
        let mut tally = Tally { sent: 5, ..Tally::default() };
        for (sequence, latency) in [(0, 10), (2, 20), (1, 31), (2, 5), (4, 30)] {
            tally.count(sequence, Nanos(latency));
        }
        let report = FlowReport::new(
            "f",
            tally,
            Some(Bounds { latency: Nanos(30), for_phases: Nanos(29), jitter: Nanos(1) }),
        );
        assert_eq!((report.received, report.duplicates, report.reordered), (4, 1, 1));
        assert_eq!((report.within_bound, report.within_phase_bound), (3, 2));
        assert_eq!(
            (report.latency_ns.min, report.latency_ns.p50, report.latency_ns.max),
            (Nanos(10), Nanos(20), Nanos(31))
        );
    }
}
