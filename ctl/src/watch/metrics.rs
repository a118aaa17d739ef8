//! A router's counters in Prometheus's terms. `packaging/alerts.yml` relies on the names.

use anyhow::Result;
use ldn_api::control::{
    Alignment, Distribution, Lock, Mapping, MappingState, MoreMapping, PortStatus,
};
use ldn_api::counters::{FlowTraffic, SinkTraffic, Traffic};
use ldn_api::units::Nanos;
use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

use super::Snapshot;
use crate::tables::word;

/// The edges of the lateness histogram, in microseconds.
const EDGES: [u64; 12] = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1_000, 10_000, 100_000];

type Labels = Vec<(&'static str, String)>;
/// A name, its help, and how to read it.
type Reading<T, V> = (&'static str, &'static str, fn(&T) -> V);

const PORT_COUNTERS: [Reading<Traffic, u64>; 18] = [
    ("received_packets", "Packets of flows that arrived.", |it| it.received),
    ("copied_packets", "Further copies made for replicas.", |it| it.copies),
    ("sent_packets", "Packets of flows that left.", |it| it.sent),
    ("late_packets", "Sent packets that were late, here or upstream.", |it| it.late),
    ("missed_packets", "Late packets that missed their cycle here first.", |it| it.missed),
    ("rate_class_packets", "Sent packets of the rate class.", |it| it.rate_sent),
    ("deadline_class_packets", "Sent packets of the deadline class.", |it| it.deadline_sent),
    ("over_budget_packets", "Packets for which no next hop fitted the budget.", |it| {
        it.over_budget
    }),
    ("packed_packets", "Sent packets that shared frames.", |it| it.packed_sent),
    ("packed_frames", "The frames that they shared.", |it| it.packed_frames_sent),
    ("received_packed_frames", "Frames that brought several packets.", |it| {
        it.packed_frames_received
    }),
    ("best_effort_packets", "Sent packets of the kernel's.", |it| it.best_effort_sent),
    ("stamped_packets", "Time-stamped packets of the kernel's that passed the gates by.", |it| {
        it.stamped_sent
    }),
    ("stamped_delayed_packets", "Those that were over the budget for that.", |it| {
        it.stamped_delayed
    }),
    ("received_probes", "Probes from the neighbour.", |it| it.probes_received),
    ("sent_probes", "Probes to the neighbour.", |it| it.probes_sent),
    ("wire_bytes", "Bytes that all sent frames took on the wire.", |it| it.wire_bytes),
    ("cyclic_bytes", "Bytes that the cyclic class took on the wire.", |it| it.cyclic_bytes),
];
const PORT_GAUGES: [Reading<PortStatus, u64>; 4] = [
    ("up", "Whether the link is up.", |it| it.up.into()),
    ("speed_bytes_per_second", "The configured rate.", |it| it.rate_bps.0 / 8),
    ("budget_bytes", "What cyclic traffic may take of a cycle.", |it| {
        it.planned_budget_bytes.0 + it.routed_budget_bytes.0
    }),
    ("reserved_bytes", "What this router's own flows hold of that.", |it| {
        it.planned_reserved_bytes.0 + it.routed_reserved_bytes.0
    }),
];
const MAPPING_GAUGES: [Reading<Mapping, Option<f64>>; 4] = [
    ("settled", "Whether the mapping is learned or set, and the neighbour not silent.", |it| {
        Some(matches!(it.state, MappingState::Learned | MappingState::Manual).into())
    }),
    ("delay_seconds", "The delay from the neighbour.", |it| it.delay_ns.map(seconds)),
    ("wait_seconds", "From the end of the neighbour's cycle to the opening of ours.", |it| {
        it.wait_ns.map(|wait| wait as f64 / 1e9)
    }),
    ("slack_seconds", "How much later its cycles could arrive before the mapping moves.", |it| {
        it.slack_ns.map(|slack| slack as f64 / 1e9)
    }),
];
const VARIATION_GAUGES: [Reading<MoreMapping, Option<Nanos>>; 2] = [
    ("variation_seconds", "How much longer the slower probes take.", |it| it.variation_ns),
    ("margin_needed_seconds", "The margin that would cover that.", |it| it.margin_needed_ns),
];
const ALIGNMENT_GAUGES: [Reading<Alignment, Option<f64>>; 4] = [
    ("aligned", "Whether the neighbour has the same cycles.", |it| Some(it.aligned.into())),
    ("alignment_error_seconds", "How far our clock is ahead of the neighbour's.", |it| {
        it.error_ns.map(|error| error as f64 / 1e9)
    }),
    ("shift", "The cycles from the neighbour's sending to ours.", |it| {
        it.shift.map(|shift| shift as f64)
    }),
    ("planned_shift", "What the plan gives for that.", |it| {
        it.planned_shift.map(|shift| shift as f64)
    }),
];
const FLOW_COUNTERS: [Reading<FlowTraffic, u64>; 7] = [
    ("conforming", "Packets within a flow's envelope.", |it| it.conforming),
    ("excess", "Packets outside it, which were carried within its patience.", |it| it.excess),
    ("policed", "Packets outside it, which were dropped.", |it| it.policed),
    ("late", "Packets that excess delayed beyond their bound.", |it| it.late),
    ("oversize", "Packets larger than its max_packet.", |it| it.oversize),
    ("tagged", "Packets that would have matched but for a VLAN tag.", |it| it.tagged),
    ("low_ttl", "Packets whose TTL was too low to reach every listener.", |it| it.low_ttl),
];
const FLOW_NEEDS: [Reading<FlowTraffic, u64>; 3] = [
    ("burst_bytes", "The burst that would cover a flow at its declared rate.", |it| {
        it.needed_burst_bytes
    }),
    ("bytes_per_second", "A flow's rate while it was policed.", |it| it.needed_rate_bps / 8),
    ("packet_bytes", "A flow's largest oversize packet.", |it| it.largest_bytes),
];
const SINK_COUNTERS: [Reading<SinkTraffic, u64>; 4] = [
    ("passed_packets", "First copies of a flow that ends here.", |it| it.passed),
    ("held_packets", "Those that waited for an earlier packet.", |it| it.held),
    ("lost_packets", "Sequence numbers that came on no path in time.", |it| it.lost),
    ("resets", "Times that the sequence began anew.", |it| it.resets),
];

fn seconds(time: Nanos) -> f64 {
    time.0 as f64 / 1e9
}

#[derive(Default)]
struct Page(Vec<MetricFamily>);

impl Page {
    fn family(&mut self, name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) {
        let mut family = MetricFamily::default();
        family.set_name(format!("ldn_{name}"));
        family.set_help(help.into());
        family.set_field_type(kind);
        family.set_metric(metrics);
        self.0.extend(Some(family).filter(|family| !family.get_metric().is_empty()));
    }

    fn gauge(&mut self, name: &str, help: &str, samples: impl IntoIterator<Item = (Labels, f64)>) {
        let metrics = samples.into_iter().map(|(labels, value)| {
            let (mut metric, mut gauge) = (labelled(labels), Gauge::default());
            gauge.set_value(value);
            metric.set_gauge(gauge);
            metric
        });
        self.family(name, help, MetricType::GAUGE, metrics.collect());
    }

    fn counter(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (Labels, u64)>,
    ) {
        let metrics = samples.into_iter().map(|(labels, value)| {
            let (mut metric, mut counter) = (labelled(labels), Counter::default());
            counter.set_value(value as f64);
            metric.set_counter(counter);
            metric
        });
        self.family(&format!("{name}_total"), help, MetricType::COUNTER, metrics.collect());
    }

    fn add_router(&mut self, Snapshot { status, stats, .. }: &Snapshot) {
        let about = vec![
            ("name", status.name.clone()),
            ("release", status.release.clone()),
            ("clock", word(status.clock.mode)),
        ];
        self.gauge("router_info", "The router's name, release and clock mode.", [(about, 1.0)]);
        let locks = [Lock::Free, Lock::Reference, Lock::Acquiring, Lock::Locked];
        let states =
            locks.map(|lock| (vec![("state", word(lock))], (status.clock.lock == lock).into()));
        self.gauge("clock_state", "The state of the cycle clock.", states);
        for (name, help, value) in [
            ("uptime_seconds", "The time since the router started.", seconds(status.uptime_ns)),
            ("cycle_seconds", "The cycle length.", seconds(status.cycle_ns)),
            (
                "margin_seconds",
                "The extra wait for each link's packets.",
                seconds(status.margin_ns),
            ),
            (
                "clock_correction_ratio",
                "The servo's correction.",
                status.clock.correction_ppb as f64 / 1e9,
            ),
            ("flows", "Flows that enter here.", status.flows as f64),
            ("routes", "Prefixes in the routing table.", status.routes as f64),
        ] {
            self.gauge(name, help, [(vec![], value)]);
        }
        let error = status.more.alignment_error_ns.map(|error| (vec![], error as f64 / 1e9));
        let help = "How far the clock is ahead of the one that it is aligned to.";
        self.gauge("clock_alignment_error_seconds", help, error);
        let it = stats.frames;
        let places = [
            ("free", it.free),
            ("receiving", it.receiving),
            ("queued", it.queued),
            ("sending", it.sending),
        ];
        let places = places.map(|(place, count)| (vec![("place", place.into())], count as f64));
        self.gauge("frames", "Packet buffers, by where they are.", places);
        let help = "How long after its cycle began a gate was served.";
        self.family(
            "gate_lateness_seconds",
            help,
            MetricType::HISTOGRAM,
            vec![histogram(&stats.gate_lateness_ns)],
        );
    }

    fn add_ports(&mut self, Snapshot { status, stats, map, .. }: &Snapshot) {
        let port = |name: &String| vec![("port", name.clone())];
        for (name, help, read) in PORT_GAUGES {
            let samples = status.ports.iter().map(|it| (port(&it.name), read(it) as f64));
            self.gauge(&format!("port_{name}"), help, samples);
        }
        for (name, help, read) in PORT_COUNTERS {
            let samples = stats.ports.iter().map(|it| (port(&it.name), read(&it.packets)));
            self.counter(&format!("port_{name}"), help, samples);
        }
        let forged = stats.ports.iter().map(|it| (port(&it.name), it.forged));
        self.counter("port_forged_packets", "Labels and probes that came on an edge port.", forged);
        let drops = stats.ports.iter().flat_map(|it| {
            let counts = it.drops.iter().chain(&it.socket_drops);
            counts.map(|(reason, &count)| {
                (vec![("port", it.name.clone()), ("reason", reason.clone())], count)
            })
        });
        self.counter("port_dropped_packets", "Dropped packets, by reason.", drops);
        for (name, help, read) in MAPPING_GAUGES {
            let samples = map.mappings.iter().filter_map(|it| Some((port(&it.port), read(it)?)));
            self.gauge(&format!("mapping_{name}"), help, samples);
        }
        for (name, help, read) in VARIATION_GAUGES {
            let each = map.mappings.iter();
            let samples = each.filter_map(|it| Some((port(&it.port), seconds(read(&it.more)?))));
            self.gauge(&format!("mapping_{name}"), help, samples);
        }
        for (name, help, read) in ALIGNMENT_GAUGES {
            let each = status.more.alignments.iter();
            let samples = each.filter_map(|it| Some((port(&it.port), read(it)?)));
            self.gauge(&format!("mapping_{name}"), help, samples);
        }
        let is_slow = |name: &String| status.more.slow_links.iter().any(|it| it.port == *name);
        let slow = map.mappings.iter().map(|it| (port(&it.port), is_slow(&it.port).into()));
        self.gauge("mapping_slow", "Whether the link is slower than the plan assumes.", slow);
        let strangers =
            map.mappings.iter().map(|it| (port(&it.port), it.more.strangers.len() as f64));
        self.gauge(
            "mapping_strangers",
            "Other routers that the port hears and refuses.",
            strangers,
        );
        let named = status.more.strangers.iter().map(|it| {
            let labels = [("router", it.name.clone()), ("mac", crate::tables::or_dash(it.mac))];
            ([port(&it.port), labels.into()].concat(), 1.0)
        });
        self.gauge("stranger_info", "The name and address of each.", named);
        let remaps = map.mappings.iter().map(|it| (port(&it.port), it.remaps));
        self.counter("mapping_moves", "Times that a settled mapping has moved.", remaps);
    }

    fn add_flows(&mut self, Snapshot { stats, flows, .. }: &Snapshot) {
        let flow = |name: &String| vec![("flow", name.clone())];
        for (name, help, read) in FLOW_COUNTERS {
            let samples = flows.iter().map(|it| (flow(&it.flow.name), read(&it.packets)));
            self.counter(&format!("flow_{name}_packets"), help, samples);
        }
        for (name, help, read) in FLOW_NEEDS {
            let needy = flows.iter().filter(|it| read(&it.packets) > 0);
            let samples = needy.map(|it| (flow(&it.flow.name), read(&it.packets) as f64));
            self.gauge(&format!("flow_needed_{name}"), help, samples);
        }
        for (name, help, read) in SINK_COUNTERS {
            let samples = stats.sinks.iter().map(|it| (flow(&it.name), read(&it.packets)));
            self.counter(&format!("sink_{name}"), help, samples);
        }
        let members = stats.sinks.iter().flat_map(|sink| {
            let members = (1..).zip(&sink.members);
            members.map(|(path, it)| {
                (vec![("flow", sink.name.clone()), ("path", u8::to_string(&path))], it)
            })
        });
        let received = members.clone().map(|(labels, it)| (labels, it.received));
        self.counter("replica_received_packets", "Copies that came by one path.", received);
        let dead = members.map(|(labels, it)| (labels, it.dead.into()));
        self.gauge("replica_dead", "Whether a path is silent while the others deliver.", dead);
    }
}

fn labelled(labels: Labels) -> Metric {
    let pairs = labels.into_iter().map(|(name, value)| {
        let mut pair = LabelPair::default();
        pair.set_name(name.into());
        pair.set_value(value);
        pair
    });
    Metric::from_label(pairs.collect())
}

fn histogram(Distribution { count, buckets, .. }: &Distribution) -> Metric {
    let bucket = |edge: u64| {
        let (mut bucket, edge) = (Bucket::default(), Nanos(edge * 1_000));
        bucket.set_upper_bound(seconds(edge));
        bucket.set_cumulative_count(buckets.iter().filter(|it| it.0 <= edge).map(|it| it.1).sum());
        bucket
    };
    let (mut metric, mut histogram) = (Metric::default(), Histogram::default());
    histogram.set_bucket(EDGES.map(bucket).into());
    histogram.set_sample_count(*count);
    // The router's own buckets are 1% wide, so the sum is at most that much too high.
    histogram
        .set_sample_sum(buckets.iter().map(|&(time, count)| seconds(time) * count as f64).sum());
    metric.set_histogram(histogram);
    metric
}

/// Without a snapshot, the page says only that the router is down.
pub fn render(snapshot: Option<&Snapshot>) -> Result<String> {
    let mut page = Page::default();
    page.gauge("up", "Whether the router answers.", [(vec![], snapshot.is_some().into())]);
    if let Some(snapshot) = snapshot {
        page.add_router(snapshot);
        page.add_ports(snapshot);
        page.add_flows(snapshot);
    }
    Ok(TextEncoder::new().encode_to_string(&page.0)?)
}
