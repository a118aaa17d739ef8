//! What `ldnctl top` shows: a router's state, and its rates between two snapshots.

use std::collections::HashMap;

use ldn_api::control::{Lock, MappingState, PortStats};
use ldn_api::counters::FlowTraffic;
use ldn_api::units::{Nanos, Rate, grouped};

use super::Snapshot;
use crate::tables::{self, word};
use crate::warnings;

const BAR: usize = 10;

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Tone {
    Plain,
    Heading,
    Alarm,
}

pub struct Line {
    pub text: String,
    pub tone: Tone,
}

fn line(text: String, is_alarm: bool) -> Line {
    Line { text, tone: if is_alarm { Tone::Alarm } else { Tone::Plain } }
}

/// A blank line and a table, with a flag for each row that needs attention. Nothing, if it has none.
fn section(table: &str, alarms: &[bool]) -> Vec<Line> {
    let mut texts = table.lines().map(String::from);
    let head = [
        line(String::new(), false),
        Line { text: texts.next().unwrap_or_default(), tone: Tone::Heading },
    ];
    // What follows the rows is a complaint.
    let rows = texts.enumerate().map(|(row, text)| line(text, alarms.get(row) != Some(&false)));
    if alarms.is_empty() { Vec::new() } else { head.into_iter().chain(rows).collect() }
}

fn rows<const N: usize>(
    header: [&str; N],
    rows: impl Iterator<Item = ([String; N], bool)>,
) -> Vec<Line> {
    let (rows, alarms): (Vec<_>, Vec<_>) = rows.unzip();
    section(&ldn_host::terminal::table(header, rows), &alarms)
}

/// The time between two snapshots of one life of a router.
struct Interval<'a> {
    now: &'a Snapshot,
    before: &'a Snapshot,
}

impl Interval<'_> {
    fn rate(&self, now: u64, before: u64) -> f64 {
        let seconds = (self.now.taken - self.before.taken).as_secs_f64();
        now.saturating_sub(before) as f64 / seconds.max(1e-9)
    }

    /// Rounded up, so that 0 means none.
    fn count(&self, now: u64, before: u64) -> String {
        grouped(self.rate(now, before).ceil() as u64)
    }

    fn port_pairs(&self) -> impl Iterator<Item = (&PortStats, &PortStats)> {
        self.now.stats.ports.iter().zip(&self.before.stats.ports)
    }

    fn ports(&self) -> Vec<Line> {
        let cycle = self.now.status.cycle_ns.0 as f64 / 1e9;
        let each =
            self.now.status.ports.iter().zip(self.port_pairs()).map(|(port, (now, before))| {
                let (now, before) = (now.packets, before.packets);
                let budget = (port.planned_budget_bytes + port.routed_budget_bytes).0.max(1) as f64;
                let fill = self.rate(now.cyclic_bytes, before.cyclic_bytes) * cycle / budget;
                let bar = "|".repeat(((fill * BAR as f64).ceil() as usize).min(BAR));
                let cells = [
                    port.name.clone(),
                    if port.up { word(port.role) } else { "down".into() },
                    self.count(now.received, before.received),
                    self.count(now.sent, before.sent),
                    self.count(now.late, before.late),
                    format!(
                        "{:.1}",
                        Rate((self.rate(now.wire_bytes, before.wire_bytes) * 8.0) as u64)
                    ),
                    format!("[{bar:BAR$}] {:.1}%", fill * 100.0),
                    format!("{:.0}%", now.fullest_cycle_bytes as f64 / budget * 100.0),
                ];
                (cells, !port.up || now.late > before.late)
            });
        rows(["PORT", "ROLE", "IN/S", "OUT/S", "LATE/S", "WIRE", "CYCLE FILL", "PEAK"], each)
    }

    fn lateness(&self) -> Line {
        let earlier: HashMap<Nanos, u64> =
            self.before.stats.gate_lateness_ns.buckets.iter().copied().collect();
        let all = &self.now.stats.gate_lateness_ns;
        let mut total = 0;
        let running: Vec<(Nanos, u64)> = (all.buckets.iter())
            .map(|&(time, count)| {
                total += count.saturating_sub(earlier.get(&time).copied().unwrap_or(0));
                (time, total)
            })
            .collect();
        let [p50, p99, max] = [50, 99, 100].map(|percent| {
            running.iter().find(|it| it.1 * 100 >= total * percent).map_or(Nanos(0), |it| it.0)
        });
        let recent = if total == 0 {
            "none opened".into()
        } else {
            format!("late by p50 {p50:.1}, p99 {p99:.1}, max {max:.1}")
        };
        line(
            format!("gates   {recent}; worst ever {:.1}", all.max),
            total > 0 && max > self.now.status.cycle_ns,
        )
    }

    fn drops(&self) -> Vec<Line> {
        let each = self.port_pairs().flat_map(|(now, before)| {
            let counts = now
                .drops
                .iter()
                .chain(&now.socket_drops)
                .zip(before.drops.values().chain(before.socket_drops.values()));
            counts.filter(|((_, count), _)| **count > 0).map(|((reason, &count), &earlier)| {
                let cells =
                    [now.name.clone(), reason.clone(), self.count(count, earlier), grouped(count)];
                (cells, count > earlier && reason != "duplicate")
            })
        });
        let lines = rows(["DROPS ON", "REASON", "A SECOND", "IN ALL"], each);
        if lines.is_empty() {
            vec![line(String::new(), false), line("no drops".into(), false)]
        } else {
            lines
        }
    }

    /// The busiest first.
    fn flows(&self) -> Vec<Line> {
        let earlier: HashMap<_, _> =
            self.before.flows.iter().map(|it| (&it.flow.name, it.packets)).collect();
        let mut flows: Vec<_> = (self.now.flows.iter())
            .map(|it| (it, earlier.get(&it.flow.name).copied().unwrap_or_default()))
            .collect();
        let carried = |it: &FlowTraffic| it.conforming + it.excess;
        let all = |it: &FlowTraffic| carried(it) + it.policed;
        flows.sort_by_key(|(now, before)| {
            std::cmp::Reverse(all(&now.packets).saturating_sub(all(before)))
        });
        let each = flows.into_iter().map(|(now, before)| {
            let cells = [
                now.flow.name.clone(),
                now.port.clone(),
                now.flow.rate.to_string(),
                self.count(carried(&now.packets), carried(&before)),
                self.count(now.packets.excess, before.excess),
                self.count(now.packets.policed, before.policed),
                grouped(carried(&now.packets)),
            ];
            (cells, now.packets.policed > before.policed || now.packets.late > before.late)
        });
        rows(["FLOW", "PORT", "DECLARED", "PACKETS/S", "EXCESS/S", "POLICED/S", "IN ALL"], each)
    }
}

pub fn lines(now: &Snapshot, before: &Snapshot) -> Vec<Line> {
    let (status, sinks) = (&now.status, &now.stats.sinks);
    let has_restarted =
        status.pid != before.status.pid || status.uptime_ns < before.status.uptime_ns;
    let interval = Interval { now, before: if has_restarted { now } else { before } };
    let head = [
        line(
            format!(
                "router  {}, cycle {}, up {:.0}, flows: {}",
                status.name, status.cycle_ns, status.uptime_ns, status.flows
            ),
            false,
        ),
        line(
            format!("clock   {}", tables::clock(&status.clock)),
            status.clock.lock == Lock::Acquiring,
        ),
        interval.lateness(),
    ];
    let unsettled = now
        .map
        .mappings
        .iter()
        .map(|it| !matches!(it.state, MappingState::Learned | MappingState::Manual));
    let dead = sinks.iter().map(|sink| sink.members.iter().any(|member| member.dead));
    // The table of flows shows the idle ones.
    let mut warnings = warnings::of_router(status, &now.flows);
    warnings.retain(|warning| warning.kind != "idle");
    let warnings = warnings::render(&warnings);
    let sections = [
        interval.ports(),
        section(&tables::mappings(now.map.clone()), &unsettled.collect::<Vec<_>>()),
        interval.drops(),
        section(tables::sinks(sinks).trim_start(), &dead.collect::<Vec<_>>()),
        warnings.lines().skip(1).map(|text| line(text.into(), true)).collect(),
        interval.flows(),
    ];
    head.into_iter().chain(sections.into_iter().flatten()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use ldn_api::control::{FullStatus, PortStatus, Stats, Status};
    use ldn_api::units::Bytes;
    use std::time::{Duration, Instant};

    #[test]
    fn rates_and_fill_are_those_between_two_snapshots_of_one_life() {
        let start = Instant::now();
        let snapshot = |seconds: u64, pid| {
            let mut port = PortStats::default();
            (port.packets.sent, port.packets.late) = (500 * seconds, seconds);
            port.packets.cyclic_bytes = 250_000 * seconds;
            let status = PortStatus {
                name: "eth1".into(),
                up: true,
                planned_budget_bytes: Bytes(1_000),
                ..Default::default()
            };
            Snapshot {
                taken: start + Duration::from_secs(seconds),
                status: FullStatus {
                    more: Default::default(),
                    released: Status {
                        pid,
                        cycle_ns: Nanos(1_000_000),
                        ports: vec![status],
                        ..Default::default()
                    },
                },
                map: Default::default(),
                stats: Stats { ports: vec![port], ..Default::default() },
                flows: Vec::new(),
            }
        };
        let row = |before| {
            let line = lines(&snapshot(5, 1), &before)
                .into_iter()
                .find(|it| it.text.starts_with("eth1"))
                .unwrap();
            (line.text.split_whitespace().collect::<Vec<_>>().join(" "), line.tone)
        };
        assert_eq!(
            row(snapshot(3, 1)),
            ("eth1 edge 0 500 1 0bps [||| ] 25.0% 0%".into(), Tone::Alarm)
        );
        assert_eq!(row(snapshot(3, 2)), ("eth1 edge 0 0 0 0bps [ ] 0.0% 0%".into(), Tone::Plain));
    }
}
