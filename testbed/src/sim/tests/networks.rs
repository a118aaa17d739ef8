//! Random lines and merges, with flows that fill their links.

use std::collections::HashMap;
use std::fmt::Write;

use ldn_api::bounds::Envelope;
use ldn_api::units::{Rate, Share};

use super::*;

/// A tree of routers with a host on each. Flows are added while they fit within `load` percent of
/// every budget on their way, as a planner would admit them.
pub fn random(seed: u64, load: u64) -> Scenario {
    let mut rng = Rng::with_seed(seed);
    let cycle = Nanos(rng.u64(20..=1_000) * 1_000);
    let margin = Nanos(if rng.bool() { 0 } else { rng.u64(..3 * cycle.0) });
    let hysteresis = Nanos(if rng.bool() { 0 } else { cycle.0 / 8 });
    let (routers, is_line) = (rng.usize(2..=7), rng.bool());
    let mut text = format!(
        "version = 1\nseed = {}\ncycle = '{cycle}'\nduration = '{}'\nmargin = '{margin}'\nhysteresis = '{hysteresis}'\n",
        seed >> 1,
        cycle * 200
    );
    for n in 0..routers {
        write!(text, "[[host]]\nname = 'h{n}'\n[[router]]\nname = 'r{n}'\n").unwrap();
        let upstream =
            (n > 0).then(|| format!("r{}", if is_line { n - 1 } else { rng.usize(..n) }));
        for other in upstream.into_iter().chain([format!("h{n}")]) {
            let rate = Rate(rng.u64(20_000..80_000) * 8_000_000_000 / cycle.0);
            let longest = [1, cycle.0, 20 * cycle.0][rng.usize(..3)];
            let (delay, share) = (Nanos(rng.u64(..longest)), rng.u64(50..=90));
            write!(text, "[[link]]\nbetween = ['r{n}', '{other}']\nrate = '{rate}'\ndelay = '{delay}'\nshare = '{share}%'\nmtu = 1600\n").unwrap();
        }
    }
    let network = parse(&text);
    let configs: HashMap<_, _> = network
        .routers()
        .map(|node| (node, network.config(node, &Default::default()).unwrap()))
        .collect();
    let mut reserved = HashMap::new();
    for port in 1..=60 {
        // Half of the flows go to one host, so that they merge.
        let (from, to) =
            (rng.usize(..routers), if port == 1 || rng.bool() { 0 } else { rng.usize(..routers) });
        let from = if port == 1 { routers - 1 } else { from };
        let Some(path) = network.shortest_path(from, to, &[]).filter(|_| from != to) else {
            continue;
        };
        let (ipv6, routed, burst, per_cycle) =
            (rng.bool(), rng.u8(..4) == 0, rng.u64(1..=10), rng.u64(1..=4));
        let payload = [8, 1_400, rng.u64(8..=1_400)][rng.usize(..3)];
        let min_payload = if rng.u8(..4) == 0 { rng.u64(8..=payload) } else { payload };
        // At most what the reservation carries, and often just that.
        let most = per_cycle * 1_000_000_000 * 9_996 / 10_000 / cycle.0;
        let packets_per_second = if rng.bool() { most } else { rng.u64(most / 10..=most) };
        let [max_packet, min_packet] =
            [payload, min_payload].map(|size| Bytes(size + if ipv6 { 48 } else { 28 }));
        let envelope =
            Envelope { rate: Rate(1), burst: max_packet * burst, max_packet, min_packet };
        let needed = envelope.reservation(per_cycle, if routed { 1 } else { path.len() - 2 }).0;
        let ports: Vec<_> = network
            .steps(&path[1..])
            .map(|(node, link, _)| (node, network.port(node, link), routed))
            .collect();
        let fits = ports.iter().all(|key @ &(node, port, _)| {
            let budget = Share(load * 10_000).of(configs[&node].ports[port].budget(cycle, routed));
            reserved.get(key).unwrap_or(&0) + needed <= budget.0
        });
        if fits {
            ports.into_iter().for_each(|key| *reserved.entry(key).or_insert(0) += needed);
            let (class, pattern) = (
                if routed { "routed" } else { "planned" },
                ["greedy", "greedy", "random", "bursts"][rng.usize(..4)],
            );
            write!(
                text,
                "[[flow]]\nname = 'f{port}'\nfrom = 'h{from}'\nto = 'h{to}'\nport = {port}\nipv6 = {ipv6}\nclass = '{class}'\n\
                 packets_per_second = {packets_per_second}\npayload = '{payload}B'\nmin_payload = '{min_payload}B'\n\
                 burst = {burst}\nper_cycle = {per_cycle}\npattern = '{pattern}'\n"
            )
            .unwrap();
        }
    }
    parse(&text)
}
