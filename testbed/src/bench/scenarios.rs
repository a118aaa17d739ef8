//! Figures from the built-in scenarios.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ldn_api::bounds::packet_wire_bytes;
use ldn_api::control::{Client, Request};
use ldn_api::units::{Bytes, Nanos};
use ldn_planner::Algorithm;
use nix::unistd::Pid;

use super::figures::Figures;
use crate::lab::site::Site;
use crate::lab::{self, Lab};
use crate::report::FlowReport;
use crate::scenario::{Contestant, Event, Pace, Scenario, built_in};
use crate::system;

/// A full TCP segment's payload, with the timestamp option.
const SEGMENT: f64 = 1_448.0;

fn load(name: &str, cycle: Option<Nanos>, duration: Option<Nanos>) -> Result<Scenario> {
    super::scenario(built_in(name).unwrap_or_default(), cycle, duration)
}

fn start(scenario: &Scenario) -> Result<Lab> {
    Lab::start(scenario, Site::temporary()?, Contestant::Ldn, fastrand::u64(..))
}

pub fn line(figures: &mut Figures) -> Result<()> {
    for cycle in [500_000, 200_000, 100_000].map(Nanos) {
        let hp = lab::run(&load("line", Some(cycle), None)?)?.flows.remove(0);
        figures.add(format!("{cycle}_lost"), (hp.sent - hp.received) as f64);
        figures.add(
            format!("{cycle}_within_bound_percent"),
            100.0 * hp.within_bound as f64 / hp.sent as f64,
        );
        figures.add(
            format!("{cycle}_within_phase_bound_percent"),
            100.0 * hp.within_phase_bound as f64 / hp.sent as f64,
        );
        figures.add(format!("{cycle}_bound_ns"), hp.latency_bound_ns.0 as f64);
        figures.add(format!("{cycle}_max_ns"), hp.latency_ns.max.0 as f64);
    }
    Ok(())
}

/// A flow's losses, its latency, and each measure of how that varies.
fn add_flow(figures: &mut Figures, name: &str, flow: &FlowReport) {
    figures.add(format!("{name}_lost"), flow.lost() as f64);
    for (figure, time) in [
        ("p50", flow.latency_ns.p50),
        ("p999", flow.latency_ns.p999),
        ("spread", flow.spread_ns),
        ("p999_less_min", Nanos(flow.latency_ns.p999.0 - flow.latency_ns.min.0)),
        ("range", flow.range_ns),
        ("spread_from_due", flow.latency_from_due_ns.spread()),
    ] {
        figures.add(format!("{name}_{figure}_ns"), time.0 as f64);
    }
}

pub fn smooth(figures: &mut Figures) -> Result<()> {
    let mut scenario = load("smooth", None, Some(Nanos::SECOND * 5))?;
    for (name, is_constant) in [("constant", true), ("plain", false)] {
        scenario.flows[0].constant_latency = is_constant;
        add_flow(figures, name, &lab::run(&scenario)?.flows[0]);
    }
    Ok(())
}

pub fn contention(duration: Option<Nanos>, figures: &mut Figures) -> Result<()> {
    for name in ["contention", "contention-priority"] {
        let mut scenario = load(name, None, duration)?;
        let report = lab::run(&scenario)?;
        (scenario.planner, scenario.baselines) = (Some(Algorithm::Cgrr), false);
        scenario.flows[0].constant_latency = true;
        let constant = lab::run(&scenario)?;
        ensure!(constant.refused.is_empty(), "the planner refused {:?}", constant.refused);

        let name = name.replace('-', "_");
        let baselines = report.baselines.iter().map(|(name, flows)| (*name, flows));
        for (contestant, flows) in [("ldn", &report.flows), ("constant", &constant.flows)]
            .into_iter()
            .chain(baselines.clone())
        {
            let (name, bursty) = (format!("{name}_{contestant}"), flows[1..].iter());
            add_flow(figures, &name, &flows[0]);
            figures.add(
                format!("{name}_bursty_lost"),
                bursty.clone().map(FlowReport::lost).sum::<u64>() as f64,
            );
            let longest = bursty.map(|flow| flow.latency_ns.max).max().unwrap_or_default();
            figures.add(format!("{name}_bursty_max_ns"), longest.0 as f64);
        }
        let ratio =
            |a: &[FlowReport], b: &[FlowReport]| a[0].spread_ns.0 as f64 / b[0].spread_ns.0 as f64;
        for (baseline, flows) in baselines {
            figures.add(format!("{name}_{baseline}_over_ldn"), ratio(flows, &report.flows));
        }
        figures.add(
            format!("{name}_constant_over_htb"),
            ratio(&constant.flows, &report.baselines["htb"]),
        );
    }
    best_effort_tcp(duration, figures)
}

/// One TCP connection takes the place of the bursty flows.
fn best_effort_tcp(duration: Option<Nanos>, figures: &mut Figures) -> Result<()> {
    let mut scenario = load("contention", None, duration.or(Some(Nanos::SECOND * 5)))?;
    let bursty = scenario.flows.split_off(1).remove(0);
    let (mut lab, mut goodput) = (start(&scenario)?, 0.0);
    let server = lab.site.inside(&scenario.nodes[bursty.to].name, || {
        Ok(TcpListener::bind((scenario.host_address(bursty.to, false), 80))?)
    })?;
    let mut sender = lab.site.inside(&scenario.nodes[bursty.from].name, || {
        Ok(TcpStream::connect(server.local_addr()?)?)
    })?;
    let mut receiver = server.accept()?.0;
    receiver.set_read_timeout(Some(Duration::from_secs(10)))?;
    let hp = lab.measure_during(&[None], |_, start| {
        system::pause_until(start)?;
        let (began, mut bytes, mut buffer) = (Instant::now(), 0, vec![0; 1 << 16]);
        std::thread::scope(|scope| -> Result<()> {
            // It ends when the receiver closes.
            scope.spawn(move || {
                system::become_punctual();
                while sender.write_all(&[0; 1 << 16]).is_ok() {}
            });
            while began.elapsed() < scenario.duration.into() {
                bytes += receiver.read(&mut buffer)?;
            }
            goodput = bytes as f64 * 8.0 / began.elapsed().as_secs_f64();
            drop(receiver);
            Ok(())
        })
    })?;
    let rate = scenario
        .links
        .iter()
        .find(|link| link.bottleneck)
        .context("there is no bottleneck")?
        .rate
        .0 as f64;
    let flow = &scenario.flows[0];
    let unused = rate - flow.pace.rate(packet_wire_bytes(flow.packet(flow.payload), 2)).0 as f64;
    figures.add("tcp_goodput_bps", goodput);
    figures.add("tcp_goodput_percent_of_unused", 100.0 * goodput / unused);
    figures.add(
        "tcp_wire_percent_of_unused",
        100.0 * goodput * packet_wire_bytes(Bytes(1_500), 0).0 as f64 / SEGMENT / unused,
    );
    add_flow(figures, "tcp_hp", &hp[0]);
    Ok(())
}

/// The time that a process has spent on a CPU, over all its threads.
fn cpu_time(pid: Pid) -> Result<f64> {
    Ok(Duration::from(nix::time::clock_getcpuclockid(pid)?.now()?).as_nanos() as f64)
}

/// A router's CPU time while `work` runs, and the time that passed.
fn cost(lab: &mut Lab, work: impl FnOnce(&mut Lab) -> Result<()>) -> Result<(f64, f64)> {
    let pid = lab.routers.pid("r2").context("r2 does not run")?;
    let (before, began) = (cpu_time(pid)?, Instant::now());
    work(lab)?;
    Ok((cpu_time(pid)? - before, began.elapsed().as_nanos() as f64))
}

pub fn footprint(figures: &mut Figures) -> Result<()> {
    let mut scenario = load("line", Some(Nanos(200_000)), Some(Nanos::SECOND * 3))?;
    let (r1, r2) = (scenario.flows[0].path[1], scenario.flows[0].path[2]);
    scenario.events = vec![(Nanos::SECOND, Event::Start(r2))];
    let mut lab = start(&scenario)?;
    let (busy, time) = cost(&mut lab, |_| system::pause(Duration::from_secs(3)))?;
    figures.add("idle_percent_of_a_core", 100.0 * busy / time);
    // One packet a millisecond is lost from SIGKILL until forwarding resumes.
    let hp = lab.measure(&[None])?.remove(0);
    figures.add("restart_outage_ns", (hp.sent - hp.received) as f64 * 1e6);
    drop(lab);

    scenario.events.clear();
    (scenario.flows[0].pace, scenario.flows[0].burst) = (Pace::PerSecond(20_000), 16);
    for workers in [1, 2] {
        scenario.nodes[r2].router.iter_mut().for_each(|router| router.workers = workers);
        let (busy, _) = cost(&mut start(&scenario)?, |lab| lab.measure(&[None]).map(drop))?;
        figures.add(
            format!("cpu_per_packet_with_{workers}_workers_ns"),
            busy / scenario.packets(&scenario.flows[0]) as f64,
        );
    }

    let mut scenario = load("line", None, None)?;
    scenario.links.iter_mut().for_each(|link| link.rate.0 *= 80);
    scenario.cycle = Nanos(100_000);
    // Each flow claims two frames. They are there from the start, so they are not in the figure.
    scenario.nodes[r1].router.iter_mut().for_each(|router| router.queue_frames = Some(1 << 16));
    let (lab, flows) = (start(&scenario)?, 20_000);
    let name = &scenario.nodes[r1].name;
    let (pid, mut client) = (
        lab.routers.pid(name).context("r1 does not run")?,
        Client::connect(&lab.site.socket(name))?,
    );
    let before = system::resident_bytes(pid)?;
    for n in 0..flows {
        system::check_interrupt()?;
        client.ask::<serde_json::Value>(&Request::FlowAdd {
            flow: Box::new(super::numbered_flow(n)),
        })?;
    }
    figures.add(
        "process_bytes_per_flow",
        ((system::resident_bytes(pid)? - before) / u64::from(flows)) as f64,
    );
    Ok(())
}
