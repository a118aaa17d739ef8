//! From the file's keys to a configuration that holds together.

use std::collections::{HashMap, HashSet};

use toml::Spanned;

use super::{
    Clock, ClockMode, Config, Control, DeadlineClass, Poll, PollMode, Port, Role, Route, file, tcqf,
};
use crate::admission::Ledger;
use crate::flow::{Flow, check_name};
use crate::limits;
use crate::net::LinkLabel;
use crate::source::{Error, Invalid, Source, given, require, within};
use crate::units::{Bytes, Nanos, Rate, Share};

const MILLISECOND: u64 = 1_000_000;

pub fn resolve(source: &Source, mut file: file::File) -> Result<Config, Error> {
    let clock = table(source, file.clock.take(), clock)?;
    let poll = table(source, file.poll.take(), poll)?;
    let control = table(source, file.control.take(), |keys| control(keys, &file.name))?;
    let deadline = table(source, file.deadline_class.take(), |keys| deadline_class(keys, &poll))?;
    let mut config = top_level(&file, clock, poll, control, deadline)
        .map_err(|fault| source.error_in(0..0, fault))?;
    for keys in file.port {
        let port = source.resolve(keys, |keys| port(keys, &config))?;
        config.ports.push(port);
    }
    let mut prefixes = HashSet::new();
    for keys in file.route {
        let route = source.resolve(keys, |keys| {
            require(prefixes.insert(keys.prefix.0), "prefix", || {
                format!("there are two routes to {}; remove one", keys.prefix.0)
            })?;
            route(keys, &config)
        })?;
        config.routes.push(route);
    }
    config.flows = flows(source, file.flow, &config)?;
    Ok(config)
}

/// Resolves a table that may be left out.
fn table<K: Default, T>(
    source: &Source,
    keys: Option<Spanned<K>>,
    resolve: impl FnOnce(K) -> Result<T, Invalid>,
) -> Result<T, Error> {
    source.resolve(keys.unwrap_or_else(|| Spanned::new(0..0, K::default())), resolve)
}

fn top_level(
    file: &file::File,
    clock: Clock,
    poll: Poll,
    control: Control,
    deadline: DeadlineClass,
) -> Result<Config, Invalid> {
    check_name(&file.name)?;
    require(!file.port.is_empty(), "port", || "there are no ports; add a [[port]] table".into())?;
    let cycle = within("cycle", file.cycle.0, limits::MIN_CYCLE..=limits::MAX_CYCLE)?;
    let margin = given(file.margin).unwrap_or_default();
    let hysteresis = given(file.hysteresis).unwrap_or(super::default_hysteresis(cycle));
    let tolerance = given(file.clock_tolerance).unwrap_or(super::DEFAULT_TOLERANCE);
    let longest_backlog = cycle * limits::BACKLOG_CYCLES;
    let backlog =
        given(file.backlog).unwrap_or(Nanos(250 * MILLISECOND).clamp(cycle * 8, longest_backlog));
    Ok(Config {
        name: file.name.clone(),
        cycle,
        margin: within("margin", margin, Nanos(0)..=cycle * limits::MARGIN_CYCLES)?,
        hysteresis: within("hysteresis", hysteresis, Nanos(0)..=cycle)?,
        clock_tolerance: within("clock_tolerance", tolerance, Share(0)..=Share(100_000))?,
        backlog: within("backlog", backlog, cycle..=longest_backlog)?,
        clock,
        poll,
        control,
        deadline,
        ports: Vec::new(),
        routes: Vec::new(),
        flows: Vec::new(),
    })
}

fn clock(keys: file::Clock) -> Result<Clock, Invalid> {
    for (key, set) in [("origin", keys.origin.is_some()), ("error", keys.error.is_some())] {
        require(!set || keys.mode != ClockMode::Tai, key, || {
            format!("a clock that follows TAI has no {key} of its own; remove the key")
        })?;
    }
    require(keys.offset.is_none() || keys.mode == ClockMode::Tai, "offset", || {
        "only a clock that follows TAI has an offset; remove the key, or set mode = \"tai\"".into()
    })?;
    let origin = given(keys.origin);
    let interval = given(keys.probe_interval).unwrap_or(Nanos(10 * MILLISECOND));
    within("origin", origin.unwrap_or_default(), Nanos(0)..=Nanos::SECOND * 1_000_000_000)?;
    Ok(Clock {
        mode: keys.mode,
        origin,
        offset: within(
            "offset",
            given(keys.offset).unwrap_or_default(),
            Nanos(0)..=limits::MAX_CYCLE * 16,
        )?,
        error: given(keys.error).unwrap_or_default(),
        probe_interval: within("probe_interval", interval, Nanos(MILLISECOND)..=Nanos::SECOND)?,
    })
}

fn poll(keys: file::Poll) -> Result<Poll, Invalid> {
    let ring_frames = within("ring_frames", keys.ring_frames.unwrap_or(2_048), 64..=32_768)?;
    require(ring_frames.is_power_of_two(), "ring_frames", || {
        format!("ring_frames must be a power of two; give {}", ring_frames.next_power_of_two())
    })?;
    require(keys.priority.is_none() || keys.mode == PollMode::Sleep, "priority", || {
        "Linux throttles a real-time thread that spins, for 50ms every second; remove priority, or set mode = \"sleep\"".into()
    })?;
    let distinct: HashSet<usize> = keys.cpus.iter().copied().filter(|&cpu| cpu < 1_024).collect();
    require(distinct.len() == keys.cpus.len() && distinct.len() <= limits::PORTS, "cpus", || {
        format!("cpus lists up to {} different CPUs, each below 1024; correct it", limits::PORTS)
    })?;
    Ok(Poll {
        mode: keys.mode,
        cpus: keys.cpus,
        wake_early: within(
            "wake_early",
            given(keys.wake_early).unwrap_or_default(),
            Nanos(0)..=Nanos(MILLISECOND),
        )?,
        priority: keys.priority.map(|priority| within("priority", priority, 1..=99)).transpose()?,
        lock_memory: keys.lock_memory,
        queue_frames: within(
            "queue_frames",
            keys.queue_frames.unwrap_or(8_192),
            64..=limits::QUEUE_FRAMES,
        )?,
        ring_frames,
    })
}

fn control(keys: file::Control, router: &str) -> Result<Control, Invalid> {
    let socket = keys.socket.unwrap_or_else(|| super::DEFAULT_SOCKET.into());
    require((1..=107).contains(&socket.as_os_str().len()), "socket", || {
        "a socket's path has 1 to 107 bytes; choose a shorter one".into()
    })?;
    let default_state = || format!("/var/lib/ldn/{}.state", router.replace('/', "_")).into();
    Ok(Control { socket, group: keys.group, state: keys.state.unwrap_or_else(default_state) })
}

fn deadline_class(keys: file::DeadlineClass, poll: &Poll) -> Result<DeadlineClass, Invalid> {
    if !keys.vtysh.is_empty() {
        poll.allow_deadline_class("vtysh")?;
    }
    Ok(DeadlineClass {
        cap: within("cap", given(keys.cap).unwrap_or(Share(300_000)), Share(1_000)..=Share::ALL)?,
        queue: within(
            "queue",
            given(keys.queue).unwrap_or(Nanos(20 * MILLISECOND)),
            Nanos(10_000)..=Nanos::SECOND,
        )?,
        depth: within("depth", keys.depth.unwrap_or(1), 0..=2)?,
        predict: keys.predict.unwrap_or(true),
        vtysh: keys.vtysh,
        delay_per_cost: within(
            "delay_per_cost",
            given(keys.delay_per_cost).unwrap_or(Nanos(10_000)),
            Nanos(1)..=Nanos(10 * MILLISECOND),
        )?,
    })
}

fn port(keys: file::Port, config: &Config) -> Result<Port, Invalid> {
    let name = keys.name;
    require(config.ports.len() < limits::PORTS, "name", || {
        format!("a router has at most {} ports; remove some", limits::PORTS)
    })?;
    let forbidden = |c: char| c.is_whitespace() || c.is_control() || matches!(c, '/' | ':');
    require((1..=15).contains(&name.len()) && !name.contains(forbidden), "name", || {
        format!("{name:?} cannot name a Linux interface; `ip link` lists them")
    })?;
    require(config.find_port(&name).is_err(), "name", || {
        format!("port {name:?} is listed twice; remove one")
    })?;
    let label = LinkLabel(keys.label.unwrap_or(config.ports.len() as u16 + 1));
    require(config.ports.iter().all(|other| other.label != label), "label", || {
        format!("another port has label {}; give this one a label of its own", label.0)
    })?;
    for (key, set) in [("mapping", keys.mapping.is_some()), ("delay", keys.delay.is_some())] {
        require(!set || keys.role == Role::Core, key, || {
            format!("an edge port has no {key}; remove the key, or set role = \"core\"")
        })?;
        require(!set || keys.tcqf.is_none(), key, || {
            format!("a TCQF port has no {key}; remove the key, and see tcqf.map")
        })?;
    }
    require(!keys.pack || (keys.role == Role::Core && keys.tcqf.is_none()), "pack", || {
        "only a core port with an LDN router at its other end can pack; remove the key".into()
    })?;
    require(keys.worker < config.poll.workers(), "worker", || {
        format!(
            "there is no worker {}; they count from 0, one for each entry of poll.cpus",
            keys.worker
        )
    })?;
    let share = given(keys.share).unwrap_or(super::DEFAULT_SHARE);
    let share = within("share", share, Share(0)..=Share::ALL)?;
    let routed_share = given(keys.routed_share).unwrap_or(Share(share.0 / 3));
    let queue =
        given(keys.best_effort_queue).unwrap_or(Nanos(20 * MILLISECOND).max(config.cycle * 4));
    let port = Port {
        name,
        role: keys.role,
        rate: within("rate", keys.rate.0, Rate(1_000_000)..=Rate(800_000_000_000))?,
        label,
        worker: keys.worker,
        share,
        routed_share: within("routed_share", routed_share, Share(0)..=share)?,
        mapping: keys.mapping,
        delay: given(keys.delay)
            .map(|d| within("delay", d, Nanos(0)..=Nanos::SECOND))
            .transpose()?,
        best_effort: keys.best_effort.unwrap_or(true),
        best_effort_queue: within("best_effort_queue", queue, config.cycle * 2..=Nanos::SECOND)?,
        tcqf: keys.tcqf.map(|tags| tcqf::resolve(tags, keys.role, config)).transpose()?,
        xdp: keys.xdp,
        pack: keys.pack,
    };
    require(port.rate.bytes_in(config.cycle).0 <= 1 << 30, "rate", || {
        "one cycle of this port holds over 1 GiB; shorten the cycle".into()
    })?;
    // `ldnd` checks again at start, with the interface's real MTU.
    port.check_remainder(config.cycle, Bytes(1_500))
        .map_err(|message| Invalid { key: "share", message })?;
    Ok(port)
}

fn route(keys: file::Route, config: &Config) -> Result<Route, Invalid> {
    let port = config.find_port(&keys.port).map_err(|message| Invalid { key: "port", message })?;
    Ok(Route { prefix: keys.prefix.0, port, via: given(keys.via), mac: given(keys.mac) })
}

fn flows(
    source: &Source,
    tables: Vec<Spanned<file::Flow>>,
    config: &Config,
) -> Result<Vec<Flow>, Error> {
    let mut ledger = Ledger::new(config);
    let mut names = HashSet::new();
    let mut matches = HashMap::new();
    let mut resolve = |keys: file::Flow| {
        let flow = Flow::try_from(keys)?;
        require(names.len() < limits::FLOWS, "name", || {
            format!("a router has at most {} flows; remove some", limits::FLOWS)
        })?;
        require(names.insert(flow.name.clone()), "name", || {
            format!("two flows are called {:?}; rename one", flow.name)
        })?;
        if let Some(twin) = matches.insert(flow.matches.canonical(), flow.name.clone()) {
            let message = format!(
                "flow {:?} matches the same packets as {twin:?}; narrow one, or remove it",
                flow.name
            );
            return Err(Invalid { key: "name", message });
        }
        let destination = flow.matches.destination.map(|prefix| prefix.address());
        let covering = config.routes.iter().filter(|route| {
            flow.path.is_empty()
                && destination.is_some_and(|address| route.prefix.contains(address))
        });
        let route = covering.max_by_key(|route| route.prefix.length()).map(|route| route.port);
        ledger.admit(config, &flow, route)?;
        Ok(flow)
    };
    tables.into_iter().map(|keys| source.resolve(keys, &mut resolve)).collect()
}
