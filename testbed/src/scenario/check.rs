//! From the file's keys to a scenario that holds together.

use ldn_api::limits;
use ldn_api::source::{Error, Invalid, Source, Text, given, require, within};
use ldn_api::units::{Bytes, Nanos, Rate};

use super::{
    Class, Ethernet, Event, Flow, Header, Jitter, Link, LinkId, MOST_PACKETS, Node, NodeId,
    Overrides, Pace, Placement, ReadReplay, Router, Routing, Scenario, Tolerances, file, listeners,
};

/// Each host has a /24 of 198.18.0.0/16.
const HOSTS: usize = 256;
const NODES: usize = 1_000;
const LINKS: usize = 4_000;
const FLOWS: usize = 1_000;
/// A payload starts with its sequence number.
const LEAST_PAYLOAD: Bytes = Bytes(8);

pub fn resolve(
    source: &Source,
    file: file::File,
    overrides: Overrides,
    read: ReadReplay,
) -> Result<Scenario, Error> {
    let duration = overrides.duration.or(given(file.duration));
    let mut scenario = Scenario {
        cycle: overrides.cycle.unwrap_or(file.cycle.0),
        duration: duration.unwrap_or(Nanos::SECOND * 10),
        seed: overrides.seed.or(file.seed),
        margin: given(file.margin),
        hysteresis: given(file.hysteresis),
        clock: file.clock,
        probe_interval: given(file.probe_interval),
        deadline_class: file.deadline_class,
        routing: file.routing,
        baselines: file.baselines,
        pack: file.pack,
        probe_noise: given(file.probe_noise).unwrap_or_default(),
        nodes: Vec::new(),
        links: Vec::new(),
        flows: Vec::new(),
        events: Vec::new(),
        planner: file.planner,
        ethernet: Vec::new(),
        plan: None,
        refused: Default::default(),
    };
    check_times(&scenario).map_err(|fault| source.error_in(0..0, fault))?;
    let places: Vec<_> = file
        .host
        .iter()
        .map(|it| it.span())
        .chain(file.router.iter().map(|it| it.span()))
        .collect();
    for keys in file.host {
        source.resolve(keys, |keys| add_node(&mut scenario, keys.name, None))?;
    }
    for keys in file.router {
        source.resolve(keys, |keys| {
            let router = Router {
                clock: keys.clock,
                clock_error: given(keys.clock_error).unwrap_or_default(),
                origin: given(keys.origin),
                poll: keys.poll,
                workers: within("workers", keys.workers.unwrap_or(1), 1..=limits::PORTS)?,
                priority: within("priority", keys.priority.unwrap_or(50), 1..=99)?,
                wake_early: given(keys.wake_early),
                queue_frames: keys.queue_frames,
            };
            add_node(&mut scenario, keys.name, Some(router))
        })?;
    }
    for keys in file.link {
        source.resolve(keys, |keys| add_link(&mut scenario, keys))?;
    }
    for keys in file.flow {
        source.resolve(keys, |keys| {
            let listeners = listeners::hosts(&scenario, &keys.to)?;
            scenario.add_flow(flow(&scenario, keys, listeners[0])?, &listeners)?;
            check_size(&scenario)
        })?;
    }
    for keys in file.replay {
        source.resolve(keys, |keys| {
            read(&keys)?.into_iter().try_for_each(|stream| {
                let listeners = listeners::hosts(&scenario, &keys.to)?;
                scenario.add_flow(stream.flow(&scenario, &keys, listeners[0])?, &listeners)
            })
        })?;
    }
    let replays = scenario.flows.iter().filter_map(|flow| Some(flow.stream.as_ref()?.length()));
    if let Some(longest) = replays.max().filter(|_| duration.is_none()) {
        scenario.duration = longest.max(Nanos(1_000));
        check_size(&scenario).map_err(|fault| source.error_in(0..0, fault))?;
    }
    for keys in file.ethernet {
        let flow = source.resolve(keys, |keys| ethernet(&scenario, keys))?;
        scenario.ethernet.push(flow);
    }
    for keys in file.event {
        let event = source.resolve(keys, |keys| Ok((keys.at.0, event(&scenario, keys)?)))?;
        scenario.events.push(event);
    }
    scenario.events.sort_by_key(|&(at, _)| at);
    for (node, place) in places.into_iter().enumerate() {
        check_node(&scenario, node).map_err(|fault| source.error_in(place, fault))?;
    }
    Ok(scenario)
}

fn check_times(scenario: &Scenario) -> Result<(), Invalid> {
    within("cycle", scenario.cycle, limits::MIN_CYCLE..=limits::MAX_CYCLE)?;
    within("duration", scenario.duration, Nanos(1_000)..=Nanos::SECOND * 86_400)?;
    within("probe_noise", scenario.probe_noise, Nanos(0)..=Nanos(1_000_000)).map(drop)
}

fn check_size(scenario: &Scenario) -> Result<(), Invalid> {
    check_times(scenario)?;
    let packets: u64 = scenario.flows.iter().map(|flow| scenario.packets(flow)).sum();
    require(packets <= MOST_PACKETS, "packets_per_second", || {
        format!(
            "the flows would send {packets} packets, and the limit is {MOST_PACKETS}; shorten the duration"
        )
    })
}

fn add_node(scenario: &mut Scenario, name: String, router: Option<Router>) -> Result<(), Invalid> {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    require(plain && (1..=12).contains(&name.len()), "name", || {
        format!(
            "{name:?} cannot be part of an interface's name; use 1 to 12 letters, digits or underscores"
        )
    })?;
    require(find(scenario, "name", &name).is_err(), "name", || {
        format!("two nodes are called {name:?}; rename one")
    })?;
    require(scenario.nodes.len() < if router.is_some() { NODES } else { HOSTS }, "name", || {
        format!("a scenario has at most {HOSTS} hosts and {NODES} nodes; remove some")
    })?;
    scenario.nodes.push(Node { name, router, links: Vec::new() });
    Ok(())
}

fn find(scenario: &Scenario, key: &'static str, name: &str) -> Result<NodeId, Invalid> {
    let message = || format!("there is no node {name:?}; add it as a host or a router");
    scenario
        .nodes
        .iter()
        .position(|node| node.name == name)
        .ok_or_else(|| Invalid { key, message: message() })
}

pub fn find_kind(
    scenario: &Scenario,
    key: &'static str,
    name: &str,
    router: bool,
) -> Result<NodeId, Invalid> {
    let node = find(scenario, key, name)?;
    let kind = if router { "router" } else { "host" };
    require(scenario.is_router(node) == router, key, || {
        format!("{name} is not a {kind}; name one")
    })?;
    Ok(node)
}

fn find_link(scenario: &Scenario, key: &'static str, [a, b]: [&str; 2]) -> Result<LinkId, Invalid> {
    let link = scenario.link_between(find(scenario, key, a)?, find(scenario, key, b)?);
    link.ok_or_else(|| Invalid {
        key,
        message: format!("there is no link between {a} and {b}; add one"),
    })
}

fn delay(given: Nanos) -> Result<Nanos, Invalid> {
    within("delay", given, Nanos(0)..=Nanos(100_000_000))
}

fn add_link(scenario: &mut Scenario, keys: file::Link) -> Result<(), Invalid> {
    let ends @ [a, b] = [
        find(scenario, "between", &keys.between[0])?,
        find(scenario, "between", &keys.between[1])?,
    ];
    require(a != b && scenario.link_between(a, b).is_none(), "between", || {
        "a link joins two different nodes, and only one joins each pair; remove this one".into()
    })?;
    require(scenario.is_router(a) || scenario.is_router(b), "between", || {
        "a link needs a router at one end; add one".into()
    })?;
    require(scenario.links.len() < LINKS, "between", || {
        format!("a scenario has at most {LINKS} links; remove some")
    })?;
    let (mean, most) =
        (given(keys.delay).unwrap_or_default(), given(keys.jitter).unwrap_or_default());
    require(most <= mean, "jitter", || {
        format!("a delay of {mean} cannot vary by {most} either way; lengthen the delay")
    })?;
    require(
        most == Nanos(0) || (scenario.is_router(a) && scenario.is_router(b)),
        "jitter",
        || "only a link between routers has jitter; give the flow an actual_jitter".into(),
    )?;
    let link = Link {
        ends,
        rate: within(
            "rate",
            given(keys.rate).unwrap_or(Rate(10_000_000_000)),
            Rate(1_000_000)..=Rate(800_000_000_000),
        )?,
        delay: delay(mean)?,
        jitter: Jitter { most, distribution: keys.distribution, reorders: keys.reorders },
        mtu: within("mtu", keys.mtu.unwrap_or(1_500), 1_280..=65_535)?,
        queues: within("queues", keys.queues.unwrap_or(1), 1..=limits::QUEUES_PER_PORT)?,
        bottleneck: keys.bottleneck,
        share: given(keys.share),
        routed_share: given(keys.routed_share),
        best_effort: keys.best_effort.unwrap_or(true),
        best_effort_queue: given(keys.best_effort_queue),
    };
    for end in ends {
        scenario.nodes[end].links.push(scenario.links.len());
    }
    scenario.links.push(link);
    Ok(())
}

/// For one more flow.
pub fn check_name(scenario: &Scenario, name: &str) -> Result<(), Invalid> {
    ldn_api::flow::check_name(name)?;
    require(scenario.flows.len() < FLOWS, "name", || {
        format!("a scenario has at most {FLOWS} flows; remove some")
    })?;
    require(scenario.flows.iter().all(|other| other.name != name), "name", || {
        format!("two flows are called {name:?}; rename one")
    })
}

pub fn default_path(scenario: &Scenario, from: NodeId, to: NodeId) -> Result<Vec<NodeId>, Invalid> {
    scenario.shortest_path(from, to, &[]).filter(|_| from != to).ok_or_else(|| {
        let [from, to] = [from, to].map(|node| &scenario.nodes[node].name);
        Invalid { key: "to", message: format!("no way leads from {from} to {to}; add links") }
    })
}

fn flow(scenario: &Scenario, keys: file::Flow, to: NodeId) -> Result<Flow, Invalid> {
    check_name(scenario, &keys.name)?;
    let from = find_kind(scenario, "from", &keys.from, false)?;
    let (header, port) = (Header::new(scenario, &keys, [from, to])?, keys.port.unwrap_or(0));
    require(header.is_some() || keys.port.is_some(), "port", || {
        "it has no port; give one, or an ether_type".into()
    })?;
    let is_free = port != 0
        && scenario
            .flows
            .iter()
            .all(|other| (other.to, other.port, other.group) != (to, port, keys.group));
    require(is_free || header.is_some(), "port", || {
        format!("port {port} of {} is not free; choose another", scenario.nodes[to].name)
    })?;
    require(keys.group.is_none_or(|it| it.is_multicast()), "group", || {
        "a group is a multicast address, such as 239.1.1.1 or ff15::1".into()
    })?;
    let is_for_planner =
        scenario.planner.is_some() && !matches!(keys.class, Class::Routed | Class::BestEffort);
    let has_topology =
        is_for_planner || (keys.class == Class::Deadline && scenario.routing == Routing::Ospf);
    require(has_topology || !matches!(keys.class, Class::Rate | Class::Deadline), "class", || {
        "this class needs planner = \"cgrr\"; the deadline class can also use routing = \"ospf\""
            .into()
    })?;
    require(keys.class != Class::Deadline || keys.deadline.is_some(), "class", || {
        "give the flow a deadline".into()
    })?;
    let asked = [
        ("deadline", keys.deadline.is_some() && !has_topology),
        ("replicas", keys.replicas.is_some()),
        ("constant_latency", keys.constant_latency),
    ];
    for (key, is_given) in asked {
        require(!is_given || is_for_planner, key, || {
            format!("{key} is for the planner; set planner = \"cgrr\", on a planned flow")
        })?;
    }
    for (key, is_given) in [("path", keys.path.is_some()), ("per_cycle", keys.per_cycle.is_some())]
    {
        require(!is_given || !is_for_planner, key, || {
            format!("the planner chooses {key}; remove it")
        })?;
    }
    let shortest = default_path(scenario, from, to)?;
    let path = match keys.path {
        Some(names) => {
            require(keys.class == Class::Planned, "path", || {
                "only a planned flow has a path; remove it".into()
            })?;
            let routers = names.iter().map(|name| find_kind(scenario, "path", name, true));
            [Ok(from)].into_iter().chain(routers).chain([Ok(to)]).collect::<Result<Vec<_>, _>>()?
        }
        None => shortest,
    };
    for pair in path.windows(2) {
        find_link(
            scenario,
            "path",
            [&scenario.nodes[pair[0]].name, &scenario.nodes[pair[1]].name],
        )?;
    }
    let payload = within("payload", keys.payload.0, LEAST_PAYLOAD..=Bytes(limits::PACKET_BYTES))?;
    let tolerances = tolerances(keys.sender_jitter, keys.patience, keys.max_jitter)?;
    for (key, value) in [("patience", tolerances.patience), ("max_jitter", tolerances.max_jitter)] {
        require(value.is_none() || keys.class != Class::BestEffort, key, || {
            format!("no router knows of a best-effort flow; remove {key}")
        })?;
    }
    let flow = Flow {
        name: keys.name,
        from,
        to,
        port,
        ipv6: keys.group.map_or(keys.ipv6, |group| group.is_ipv6()),
        group: keys.group,
        keep_ttl: keys.keep_ttl,
        both_ways: keys.both_ways,
        header,
        class: keys.class,
        pace: Pace::new("packets_per_second", keys.packets_per_second, given(keys.period))?,
        tolerances,
        actual_jitter: jitter("actual_jitter", keys.actual_jitter.or(keys.sender_jitter))?
            .unwrap_or_default(),
        payload,
        min_payload: given(keys.min_payload)
            .map(|it| within("min_payload", it, LEAST_PAYLOAD..=payload))
            .transpose()?,
        burst: within("burst", keys.burst.unwrap_or(1), 1..=100_000)?,
        per_cycle: keys.per_cycle,
        pattern: keys.pattern,
        excess: within("excess", keys.excess.unwrap_or(1), 1..=1_000)?,
        path,
        deadline: given(keys.deadline),
        replicas: replicas(keys.replicas)?,
        constant_latency: keys.constant_latency,
        ..Flow::default()
    };
    check_mtu(scenario, &flow)?;
    Ok(flow)
}

fn jitter(key: &'static str, time: Option<Text<Nanos>>) -> Result<Option<Nanos>, Invalid> {
    given(time).map(|time| within(key, time, Nanos(0)..=Nanos::SECOND * 10)).transpose()
}

fn tolerances(
    sender_jitter: Option<Text<Nanos>>,
    patience: Option<Text<Nanos>>,
    max_jitter: Option<Text<Nanos>>,
) -> Result<Tolerances, Invalid> {
    ldn_api::flow::check_patience(given(patience))?;
    Ok(Tolerances {
        sender_jitter: jitter("sender_jitter", sender_jitter)?,
        patience: given(patience),
        max_jitter: given(max_jitter),
    })
}

fn replicas(given: Option<u8>) -> Result<Option<u8>, Invalid> {
    given.map(|count| within("replicas", count, 1..=limits::REPLICAS as u8)).transpose()
}

fn ethernet(scenario: &Scenario, keys: file::Ethernet) -> Result<Ethernet, Invalid> {
    check_name(scenario, &keys.name)?;
    require(scenario.planner.is_some(), "name", || {
        "an Ethernet flow needs the planner; set planner = \"cgrr\"".into()
    })?;
    Ok(Ethernet {
        from: find_kind(scenario, "from", &keys.from, false)?,
        to: find_kind(scenario, "to", &keys.to, false)?,
        name: keys.name,
        ether_type: keys.ether_type.0,
        pace: Pace::new("frames_per_second", keys.frames_per_second, given(keys.period))?,
        tolerances: tolerances(keys.sender_jitter, keys.patience, keys.max_jitter)?,
        max_frame: within("max_frame", keys.max_frame.0, Bytes(60)..=Bytes(limits::PACKET_BYTES))?,
        burst: within("burst", keys.burst.unwrap_or(1), 1..=100_000)?,
        replicas: replicas(keys.replicas)?,
    })
}

fn check_mtu(scenario: &Scenario, flow: &Flow) -> Result<(), Invalid> {
    let links = flow.path.len() - 1;
    for (step, (from, link, to)) in scenario.steps(&flow.path).enumerate() {
        let labels = match flow.class {
            _ if step == 0 || step == links - 1 => 0,
            Class::Deadline => ldn_api::flow::DEADLINE_WORDS as u64,
            Class::Planned | Class::Rate => (links - step) as u64,
            Class::Routed => 1,
            Class::BestEffort => 0,
        };
        let (size, mtu) = (flow.packet(flow.payload).0 + 4 * labels, scenario.links[link].mtu);
        require(size <= mtu.into(), "payload", || {
            let [from, to] = [from, to].map(|node| &scenario.nodes[node].name);
            format!(
                "its packets have {size} bytes between {from} and {to}, and the MTU is {mtu}; lower the payload or raise the link's mtu"
            )
        })?;
    }
    Ok(())
}

fn event(scenario: &Scenario, keys: file::Event) -> Result<Event, Invalid> {
    let link = |key, ends: Option<[String; 2]>| {
        ends.map(|[a, b]| find_link(scenario, key, [&a, &b])).transpose()
    };
    let router = |key, name: Option<String>| {
        name.map(|name| find_kind(scenario, key, &name, true)).transpose()
    };
    let new_delay = given(keys.delay).map(delay).transpose()?;
    let is_whole = new_delay.is_some() == keys.link.is_some();
    let actions = [
        link("cut", keys.cut)?.map(Event::Cut),
        link("restore", keys.restore)?.map(Event::Restore),
        router("freeze", keys.freeze)?.map(Event::Freeze),
        router("thaw", keys.thaw)?.map(Event::Thaw),
        router("kill", keys.kill)?.map(Event::Kill),
        router("start", keys.start)?.map(Event::Start),
        link("link", keys.link)?.zip(new_delay).map(|(link, delay)| Event::Delay(link, delay)),
    ];
    match actions.into_iter().flatten().collect::<Vec<_>>()[..] {
        [only] if is_whole => Ok(only),
        _ => Err(Invalid {
            key: "at",
            message: "an event does one thing; give one of cut, restore, freeze, thaw, kill, start, or link with delay".into(),
        }),
    }
}

/// A router is sound if `ldnd` would take the configuration that it gets.
fn check_node(scenario: &Scenario, node: NodeId) -> Result<(), Invalid> {
    let Node { name, router, links } = &scenario.nodes[node];
    if router.is_none() {
        return require(links.len() == 1, "name", || {
            format!("host {name} has {} links; give it one", links.len())
        });
    }
    let config = scenario.config(node, &Placement::default());
    config.map(drop).map_err(|error| Invalid {
        key: "name",
        message: format!("router {name}: {}", error.message()),
    })
}
