//! Routers whose ports are divided among workers, and workers that have several sockets.

use std::time::Duration;

use nix::sys::signal::{Signal, kill};

use crate::harness::*;

fn with_router_keys(scenario: &str, keys: &str) -> String {
    (1..=4).fold(scenario.to_owned(), |text, n| {
        text.replace(&format!("name = \"r{n}\""), &format!("name = \"r{n}\", {keys}"))
    })
}

#[test]
fn order_holds_and_nothing_is_early_across_workers() {
    let mut scenario = with_router_keys(include_str!("../../scenarios/drift.toml"), "workers = 2")
        .replace("500us", "2ms");
    scenario += "[[flow]]\nname = 'back'\nfrom = 'h2'\nto = 'h1'\nport = 1\nclass = 'routed'\npackets_per_second = 5000\npayload = '100B'\nburst = 30\nper_cycle = 12\n";
    let report = run(&scenario, "3s");
    for flow in report["flows"].as_array().unwrap() {
        assert_whole(flow);
        let time = |pointer| flow.pointer(pointer).unwrap().as_i64().unwrap();
        // Σ l, as the routers measured it, to within a tenth of a cycle.
        assert!(
            time("/latency_ns/min") > time("/phase_bound_ns") - time("/jitter_bound_ns") - 200_000,
            "{flow}"
        );
        assert!(time("/latency_ns/min") <= time("/phase_bound_ns"), "{flow}");
    }
}

#[test]
fn frames_balance_across_workers_and_a_flow_has_one_shaper_on_any_edge_port() {
    let scenario = with_router_keys(LINE, "workers = 2")
        .replace("{ name = \"h2\" }", "{ name = \"h2\" }, { name = \"h3\" }")
        .replace(
            "{ between = [\"r1\", \"r2\"] }",
            "{ between = [\"h3\", \"r1\"] }, { between = [\"r1\", \"r2\"] }",
        );
    let lab = Lab::up_alone(&scenario);
    lab.sh("r1", "ldnctl flow add both --dst 198.18.1.2 --protocol udp --dport 9 --rate 8bps --burst 5kB --patience 0 --max-packet 100B --path 3,2,2,2");
    let receiver = lab.udp("h2", H2, 9);
    for host in ["h1", "h3"] {
        let sender = lab.udp(host, "0.0.0.0", 0);
        (0..40).for_each(|_| _ = sender.send_to(b"shared", (H2, 9)).unwrap());
    }
    assert_eq!(std::iter::from_fn(|| receiver.recv(&mut [0; 8]).ok()).count(), 50);

    // Twice the pool goes one way through r2, so its frames must find their way back.
    lab.sh("r1", "ldnctl flow add bulk --dst 198.18.1.2 --protocol udp --dport 10 --rate 100Mbps --burst 10kB --max-packet 100B --path 3,2,2,2");
    let (sender, _sink) = (lab.udp("h1", H1, 0), lab.udp("h2", H2, 10));
    let frames = lab.stats("r2").frames.total as u64;
    eventually("twice the pool has passed", || {
        for _ in 0..100 {
            (0..30).for_each(|_| _ = sender.send_to(b"bulk", (H2, 10)).unwrap());
            sleep_ms(1);
        }
        lab.sent("r2", "to-r3") > 2 * frames
    });
    sleep_ms(300);
    lab.assert_resumes();
}

#[test]
fn a_spinning_router_forwards() {
    let scenario = LINE.replace("name = \"r2\"", "name = \"r2\", poll = \"spin\"");
    assert_whole(&run(&scenario, "1s")["flows"][0]);
}

#[test]
fn after_a_freeze_a_flow_on_several_queues_and_ports_is_neither_policed_nor_reordered() {
    let lab = Lab::up(
        "version = 1\ncycle = '1ms'\nduration = '1s'\nrouter = [{ name = 'r1' }]\n\
         host = [{ name = 'h1' }, { name = 'h2' }, { name = 'h3' }]\n\
         link = [{ between = ['h1', 'r1'], queues = 4 }, { between = ['r1', 'h2'] }, { between = ['h3', 'r1'] }]\n",
    );
    lab.edit_config("r1", "cycle =", "backlog = '15s'\ncycle =");
    lab.restart("r1", "");
    for host in ["h1", "h3"] {
        lab.sh(host, &format!("ping -c 1 -W 20 {H2}"));
    }
    lab.sh("r1", "ldnctl flow add spread --dst 198.18.1.2 --protocol udp --dport 9 --rate 4Mbps --burst 2kB --max-packet 100B --patience 0");
    let receiver = lab.udp("h2", H2, 9);
    // Each socket's hash picks a queue. Those of h3 share one, which gets several batches.
    let senders = ["h1", "h1", "h3"].repeat(8).into_iter().map(|host| lab.udp(host, "0.0.0.0", 0));
    let senders: Vec<_> = senders.collect();
    let pid = lab.signal("r1", Signal::SIGSTOP);
    for (number, sender) in (0..1_500u32).zip(senders.iter().cycle()) {
        sender.send_to(&number.to_be_bytes(), (H2, 9)).unwrap();
        std::thread::sleep(Duration::from_micros(250));
    }
    kill(pid, Signal::SIGCONT).unwrap();
    eventually("all have left or been dropped", || {
        lab.sent("r1", "to-h2") + lab.drops("r1", "policed") == 1_500
    });
    assert_eq!(lab.drops("r1", "policed"), 0);
    let mut number = [0; 4];
    for expected in 0..1_500 {
        receiver.recv(&mut number).unwrap();
        assert_eq!(u32::from_be_bytes(number), expected);
    }
    lab.assert_balanced();
}
