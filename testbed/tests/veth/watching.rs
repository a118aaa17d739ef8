//! `top`, `metrics`, `capture`, `trace` and the dissector, on live routers.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};

use ldn_api::control::{Captured, Client, Request};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use crate::harness::*;

/// Sends to port 5000 of h2 while `work` runs, for at most a minute.
fn during_traffic<T>(lab: &Lab, work: impl FnOnce() -> T) -> T {
    let (sender, _receiver, done) =
        (lab.udp("h1", H1, 0), lab.udp("h2", H2, 5000), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for _ in (0..12_000).take_while(|_| !done.load(Ordering::Relaxed)) {
                sender.send_to(b"the same each time", (H2, 5000)).unwrap();
                sleep_ms(5);
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        done.store(true, Ordering::Relaxed);
        outcome.unwrap()
    })
}

fn send_with_no_ttl_left(lab: &Lab) {
    let socket = lab.udp("h1", H1, 0);
    socket.set_ttl(1).and_then(|()| socket.send_to(&[0; 1_000], (H2, 5000))).unwrap();
}

/// The fields of each packet that passes a display filter, as tshark and our dissector read them.
pub fn dissect(file: &Path, filter: &str, fields: &str) -> Vec<Vec<String>> {
    let mut tshark = Command::new("tshark");
    tshark.arg("-r").arg(file).args([
        "-X",
        &format!("lua_script:{ROOT}/packaging/ldn.lua"),
        "-Y",
        filter,
        "-T",
        "fields",
    ]);
    let text =
        stdout(tshark.args(fields.split(' ').flat_map(|field| ["-e", field])).output().unwrap());
    text.lines().map(|line| line.split('\t').map(String::from).collect()).collect()
}

/// Captures on a router while `work` runs, and ends that as Ctrl-C does.
pub fn capture(lab: &Lab, router: &str, flags: &str, work: impl FnOnce()) -> std::path::PathBuf {
    let file = lab.file(router, "capture.pcapng");
    let _ = std::fs::remove_file(&file);
    let mut running = Background(
        lab.command(router, &format!("exec ldnctl capture {flags} -w {}", file.display()))
            .spawn()
            .unwrap(),
    );
    eventually("the capture has begun", || file.metadata().is_ok_and(|it| it.len() > 0));
    work();
    kill(Pid::from_raw(running.0.id() as i32), Signal::SIGINT).unwrap();
    assert!(running.0.wait().unwrap().success());
    assert_eq!(
        dissect(&file, "_ws.lua.error || ldn.malformed || !ldncapture", "frame.number"),
        [[""; 0]; 0]
    );
    file
}

#[test]
fn a_capture_has_each_packet_with_its_cycle_and_each_drop_with_its_reason() {
    let lab = Lab::up(&LINE.replace("{ name = \"r2\" }", "{ name = \"r2\", workers = 2 }"));
    let file = capture(&lab, "r2", "", || lab.assert_cyclic("r4", H2, 5000));
    let fields = "frame.packet_id frame.interface_name ldn.link ldn.cycle ldncapture.cycle";
    let [came, went] = ["received", "sent"].map(|fate| {
        dissect(&file, &format!("ldn && udp.dstport == 5000 && ldncapture.fate == {fate}"), fields)
    });
    assert_eq!((came.len(), went.len()), (100, 100));
    let (offset, number) =
        (lab.mapping("r2", "to-r1"), |text: &String| text.parse::<u64>().unwrap() as u16);
    for (came, went) in came.iter().zip(&went) {
        assert_eq!(
            [&came[0], &came[1], &came[2], &went[1], &went[2]],
            [&went[0], "to-r1", "2,2,2", "to-r3", "2,2"]
        );
        assert!(
            offset.remaps > 0
                || Some(number(&went[3]).wrapping_sub(number(&came[3]))) == offset.offset
        );
        assert!(
            number(&went[4]).wrapping_sub(number(&went[3])) < 10_000,
            "it left before its cycle: {went:?}"
        );
    }
    let probes = dissect(
        &file,
        "ldnprobe && ldncapture.fate == received",
        "ldnprobe.name ldnprobe.cycle_ns ldnprobe.link",
    );
    assert!(probes.contains(&["r1", "500000", "2"].map(String::from).into()), "{probes:?}");

    let file = capture(&lab, "r1", "--flow hp --drops --snap-length 42", || {
        send_with_no_ttl_left(&lab);
        lab.assert_cyclic("r4", H2, 5000);
    });
    assert_eq!(
        dissect(&file, "", "ldncapture.reason frame.len frame.cap_len ip.dst"),
        [["ttl_expired", "1042", "42", H2]]
    );
    assert!(
        stderr(lab.try_sh("r1", "ldnctl capture --port eth9")).contains("use one of to-h1, to-r2")
    );
    lab.assert_balanced();
}

#[test]
fn a_reader_that_never_reads_costs_no_packet() {
    let lab = Lab::up_alone("line");
    let mut reader = Client::connect(&lab.file("r2", "ldnd.sock")).unwrap();
    reader.ask::<bool>(&Request::CaptureStart { filter: Default::default() }).unwrap();
    // Each leaves two sightings, and there are buffers for 4,096.
    assert_eq!(lab.stream(H2, 5000, 2_100), Vec::from_iter(0..2_100));
    assert!(reader.ask::<Captured>(&Request::CaptureRead).unwrap().missed > 0);
    assert!(stderr(lab.try_sh("r2", "ldnctl capture")).contains("another capture"));
    drop(reader);
    eventually("it has ended with its client", || {
        lab.try_sh("r2", "ldnctl capture --count 1").status.success()
    });
}

#[test]
fn the_dissector_reads_the_labels_of_the_rate_and_deadline_classes() {
    for (scenario, fields) in [
        ("rate", "ldn.class ldn.reservation ldn.link"),
        ("deadline", "ldn.class ldn.budget ldn.destination ldn.distance"),
    ] {
        let lab = Lab::up(scenario);
        let file = capture(&lab, "r1", "", || assert_eq!(lab.stream(H2, 5000, 30).len(), 30));
        let rows = dissect(&file, "ldn && udp.dstport == 5000", fields);
        let class = if scenario == "rate" { "2" } else { "3" };
        assert!(
            rows.len() == 30
                && rows.iter().all(|row| row[0] == class && !row.contains(&String::new())),
            "{rows:?}"
        );
        assert_eq!(
            dissect(&file, "ldnprobe.queue_level", "frame.number").is_empty(),
            scenario == "rate"
        );
    }
}

pub fn trace(lab: &Lab, node: &str) -> Vec<Vec<Value>> {
    let mut trace: Value =
        serde_json::from_str(&lab.sh(node, "ldnctl trace hp --json --wait 10s")).unwrap();
    serde_json::from_value(trace["paths"].take()).unwrap()
}

#[test]
fn a_trace_follows_one_packet_through_each_mapping_and_says_where_it_was_dropped() {
    let lab = Lab::up("line");
    let idle = lab.sh("r1", "ldnctl trace hp --wait 50ms 2>&1");
    assert!(idle.contains("no packet of the flow") && idle.contains("to-h2"), "{idle}");
    assert!(stderr(lab.try_sh("r2", "ldnctl trace hp")).contains("ingress gateway"));

    let hops = during_traffic(&lab, || trace(&lab, "r1")).remove(0);
    assert_eq!(
        Value::from_iter(hops.iter().map(|hop| hop["router"].clone())),
        Value::from(["r1", "r2", "r3", "r4"])
    );
    for pair in hops.windows(2) {
        assert!(
            pair[1]["cycle_in"].is_u64() && pair[1]["cycle_in"] == pair[0]["cycle_out"],
            "{hops:?}"
        );
        for key in ["elapsed_ns", "bound_ns"] {
            assert!(pair[0][key].as_u64().unwrap() < pair[1][key].as_u64().unwrap(), "{hops:?}");
        }
    }
    // Two cycles of its own and three links of 2.125, with their delays.
    let delays: u64 = hops.iter().filter_map(|hop| hop["link_delay_ns"].as_u64()).sum();
    assert_eq!(hops[3]["bound_ns"], 4_187_500 + delays);

    lab.sh("r3", "ip link set to-r4 down");
    eventually("r3 has noticed", || !lab.status("r3").ports[1].up);
    let hops = during_traffic(&lab, || trace(&lab, "r1")).remove(0);
    assert_eq!((&hops[2]["dropped"], &hops[3]["held_ns"]), (&"link_down".into(), &Value::Null));
}

fn scrape(lab: &Lab, node: &str, request: &str) -> String {
    let mut stream = lab.inside(node, || TcpStream::connect("127.0.0.1:9477")).unwrap();
    let mut answer = String::new();
    stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut answer)).unwrap();
    answer
}

fn promtool(arguments: &[&str], input: &str) {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, input).unwrap();
    let fetched = Some(format!("{ROOT}/target/tools/promtool")).filter(|it| Path::new(it).exists());
    let mut promtool = Command::new(fetched.unwrap_or("promtool".into()));
    promtool.current_dir(format!("{ROOT}/packaging")).args(arguments).stdin(file.reopen().unwrap());
    stdout(promtool.output().expect("`scripts/setup test` fetches promtool"));
}

fn alerted_metrics() -> impl Iterator<Item = &'static str> {
    let rules = include_str!("../../../packaging/alerts.yml");
    rules.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| word.starts_with("ldn_"))
}

#[test]
fn replicas_show_in_a_trace_a_capture_and_the_metrics_that_the_alerts_read() {
    let lab = Lab::up("failover");
    let paths = during_traffic(&lab, || trace(&lab, "h1"));
    let ends = paths.iter().map(|hops| hops.last().unwrap());
    assert_eq!(ends.clone().filter(|end| end["dropped"] == "duplicate").count(), 1, "{paths:?}");
    assert!(
        paths.len() == 2
            && ends.clone().all(|end| end["elapsed_ns"].is_u64() && end["bound_ns"].is_u64())
    );

    let file = capture(&lab, "r1", "--flow hp", || _ = lab.stream(H2, 5000, 1));
    let copies = dissect(
        &file,
        "ldn && udp",
        "ldn.member frame.packet_id ldn.sequence ldn.service ldn.elapsed",
    );
    assert!(
        copies.len() == 2 && copies[0][0] != copies[1][0] && copies[0][1..] == copies[1][1..],
        "{copies:?}"
    );

    assert_eq!(lab.sh("r5", "ss --no-header --listening --tcp --udp"), "");
    let mut exporter = Background(
        lab.command("r5", "exec ldnctl metrics --listen").stderr(Stdio::piped()).spawn().unwrap(),
    );
    let greeting =
        BufReader::new(exporter.0.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap();
    assert!(greeting.ends_with("http://127.0.0.1:9477/metrics"), "{greeting}");
    let page = || {
        scrape(&lab, "r5", "GET /metrics HTTP/1.1\r\nHost: r5\r\n\r\n")
            .split_once("\r\n\r\n")
            .unwrap()
            .1
            .to_owned()
    };
    let is_dead = |page: &str| {
        page.lines()
            .any(|line| line.starts_with("ldn_replica_dead{flow=\"hp\"") && line.ends_with(" 1"))
    };
    let _silent = lab.inside("r5", || TcpStream::connect("127.0.0.1:9477")).unwrap();
    assert!(!is_dead(&page()));
    lab.sh("r1", "ip link set to-r2 down");
    during_traffic(&lab, || eventually("a path shows as dead", || is_dead(&page())));

    let page = page();
    promtool(&["check", "metrics"], &page);
    promtool(&["test", "rules", "alerts.test.yml"], "");
    lab.sh("r1", r#"ldnctl flow add 'a"\ b' --dst 198.18.1.9 --rate 1kbps --max-packet 99B"#);
    let with_flows = lab.sh("r1", "ldnctl metrics --flows");
    for name in alerted_metrics().filter(|name| !crate::slots::METRICS.contains(name)) {
        let page = if name.starts_with("ldn_flow_") { &with_flows } else { &page };
        assert!(page.contains(&format!("# TYPE {name} ")), "{name}");
    }
    assert!(
        with_flows.contains(r#"ldn_flow_policed_packets_total{flow="a\"\\ b"} 0"#),
        "{with_flows}"
    );
    promtool(&["check", "metrics"], &with_flows);
    assert!(
        scrape(&lab, "r5", "\0\r\n").starts_with("HTTP/1.1 400")
            && scrape(&lab, "r5", "GET / HTTP/1.0\r\n\r\n").starts_with("HTTP/1.1 404")
    );
    lab.signal("r5", Signal::SIGKILL);
    eventually("the router shows as down", || {
        scrape(&lab, "r5", "GET /metrics HTTP/1.0\r\n\r\n").ends_with("ldn_up 0\n")
    });
}

#[test]
fn top_follows_a_router_in_a_terminal_through_a_restart_and_gives_the_terminal_back() {
    let lab = Lab::up("line");
    let tmux =
        |command: &str| lab.sh("r1", &format!("tmux -f /dev/null -S \"$LDN_NODE/tmux\" {command}"));
    let shows = |what: &str, holds: fn(&str) -> bool| {
        eventually(what, || tmux("capture-pane -p").lines().any(holds))
    };
    tmux("new-session -d -x 80 -y 24 'ldnctl top -d 200ms; echo ended with $?; stty -a; sleep 60'");
    shows("the mapping", |line| line.starts_with("to-r2") && line.contains("learned"));
    during_traffic(&lab, || {
        shows("the flow's rate", |line| {
            line.starts_with("hp ") && line.split_whitespace().nth(3) != Some("0")
        });
        shows("the cycle's fill", |line| line.starts_with("to-r2") && line.contains("[|"));
    });
    send_with_no_ttl_left(&lab);
    shows("the drop", |line| line.contains("ttl_expired"));
    lab.signal("r1", Signal::SIGKILL);
    shows("that the router is gone", |line| line.starts_with("cannot open"));
    lab.start("r1", "");
    shows("the new router", |line| line == "no drops");
    tmux("send-keys Down PageDown q");
    shows("the shell's screen", |line| line == "ended with 0");
    shows("that keys echo again", |line| line.split(' ').any(|flag| flag == "icanon"));
}
