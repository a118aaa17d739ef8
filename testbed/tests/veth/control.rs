//! `ldnctl` and the configuration, on running routers.

use std::os::unix::fs::PermissionsExt;

use ldn_api::control::{Flows, MappingState, Request};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::*;

const ADD: &str = "ldnctl flow add extra --dst 198.18.1.2 --protocol udp --dport 6000-6009 --rate 2Mbps --burst 400B --max-packet 100B";

fn flow_names(lab: &Lab) -> Vec<String> {
    lab.try_ask::<Flows>("r1", Request::FlowList)
        .unwrap()
        .flows
        .into_iter()
        .map(|it| it.flow.name)
        .collect()
}

/// Checks that `hp` loses nothing while `disturb` runs over and over.
fn assert_hp_survives(lab: &Lab, disturb: impl Fn()) {
    let before = lab.sent("r4", "to-h2");
    let (receiver, sender) = (lab.udp("h2", H2, 5000), lab.udp("h1", H1, 0));
    std::thread::scope(|scope| {
        let sending = scope.spawn(|| {
            for number in 0..1_000u32 {
                sender.send_to(&number.to_be_bytes(), (H2, 5000)).unwrap();
                sleep_ms(1);
            }
        });
        while !sending.is_finished() {
            disturb();
        }
    });
    for number in 0..1_000u32 {
        let mut buffer = [0; 4];
        assert_eq!((receiver.recv(&mut buffer).unwrap(), buffer), (4, number.to_be_bytes()));
    }
    assert_eq!(lab.sent("r4", "to-h2") - before, 1_000);
}

#[test]
fn flows_come_and_go_without_disturbing_others() {
    let lab = Lab::up("line");
    lab.sh("r1", ADD);
    lab.assert_cyclic("r4", H2, 6009);
    let removed: Value =
        serde_json::from_str(&lab.sh("r1", "ldnctl flow remove extra --json")).unwrap();
    assert_eq!(removed["packets"]["conforming"], 100);
    assert_eq!(
        (lab.stream(H2, 6009, 10).len(), lab.sent("r4", "to-h2")),
        (10, 100),
        "the kernel carries it now"
    );
    assert_hp_survives(&lab, || _ = lab.sh("r1", &format!("{ADD}; ldnctl flow remove extra")));
    assert_eq!(lab.status("r1").ports[1].routed_reserved_bytes.0, 0);
}

#[test]
fn a_refused_flow_is_told_why_and_changes_nothing() {
    let lab = Lab::up("line");
    let refusals = [
        (
            "big --dst 198.18.1.9 --rate 5Gbps --max-packet 1500B --path 2,2,2,2",
            "needs 324,786 bytes a cycle on to-r2, and 244,872 are free",
        ),
        ("group --dst 239.1.1.1 --period 1ms --max-packet 100B", "is multicast"),
        (
            "deep --dst 198.18.1.9 --rate 1Mbps --max-packet 100B --burst 500kB --per-cycle 10",
            "need poll.queue_frames = 10008 (at least 20 MiB)",
        ),
        (
            "calm --dst 198.18.1.9 --period 1ms --max-packet 100B --max-jitter 900us",
            "jitter bound is 1ms",
        ),
        ("hp --dst 198.18.1.9 --rate 1Mbps --max-packet 100B", "there is a flow \"hp\" already"),
        (
            "twin --src 198.18.0.2 --dst 198.18.1.2 --protocol udp --dport 5000 --rate 1Mbps --max-packet 100B",
            "the same packets",
        ),
    ];
    let before = lab.status("r1").ports;
    for (arguments, reason) in refusals {
        let message = stderr(lab.try_sh("r1", &format!("ldnctl flow add {arguments}")));
        assert!(message.contains(reason), "{message}");
    }
    assert_eq!((lab.status("r1").ports, flow_names(&lab)), (before, vec!["hp".into()]));
}

#[test]
fn every_command_prints_a_table_and_json() {
    let lab = Lab::up("line");
    lab.assert_cyclic("r4", H2, 5000);
    for (command, word, key) in [
        ("status", "native, copy", "/pid"),
        ("map show", "learned", "/mappings/0/slack_ns"),
        ("flow list", "udp from 198.18.0.2/32", "/flows/0/cycle_bytes"),
        ("stats", "p99.9", "/gate_lateness_ns/buckets/0/1"),
    ] {
        assert!(lab.sh("r1", &format!("ldnctl {command}")).contains(word), "{command}");
        let json: Value =
            serde_json::from_str(&lab.sh("r1", &format!("ldnctl {command} --json"))).unwrap();
        assert!(json.pointer(key).unwrap().is_i64(), "{command}");
    }
    assert!(lab.log("r1").contains("there is no zero-copy"));
}

#[test]
fn a_mapping_can_be_set_by_hand_and_learned_again() {
    let lab = Lab::up("line");
    let learned = lab.mapping("r2", "to-r1");
    assert_eq!((learned.neighbour.as_deref(), learned.delay_ns.is_some()), (Some("r1"), true));
    lab.sh("r2", &format!("ldnctl map set to-r1 {}", learned.offset.unwrap().wrapping_add(10_000)));
    assert_eq!(lab.mapping("r2", "to-r1").state, MappingState::Manual);
    assert_eq!((lab.stream(H2, 5000, 10).len(), lab.drops("r2", "too_early")), (0, 10));
    lab.sh("r2", "ldnctl map learn");
    lab.assert_resumes();
}

#[test]
fn neighbours_with_different_cycles_refuse_each_other_and_say_why() {
    let lab = Lab::up("line");
    lab.edit_config("r2", "500us", "400us");
    lab.restart("r2", "");
    for (router, port, why) in [
        ("r1", "to-r2", "its cycle is 400us and ours is 500us"),
        ("r2", "to-r1", "its cycle is 500us and ours is 400us"),
    ] {
        eventually("the neighbour is refused", || {
            lab.mapping(router, port).state == MappingState::Refused
                && lab.log(router).contains(why)
        });
        assert!(lab.sh(router, "ldnctl map show").contains(why));
    }
    assert_eq!((lab.stream(H2, 5000, 10).len(), lab.drops("r1", "no_neighbour")), (0, 10));
}

#[test]
fn only_root_and_the_named_group_can_open_the_socket() {
    let lab = Lab::up("line");
    // A copy, because the build folder may be closed to other users.
    let as_group = |group| {
        format!(
            "cp \"$(command -v ldnctl)\" \"$LDN_NODE\"; setpriv --reuid nobody --regid {group} --clear-groups \"$LDN_NODE/ldnctl\" status"
        )
    };
    let mode = || lab.file("r1", "ldnd.sock").metadata().unwrap().permissions().mode() & 0o777;
    assert!(
        mode() == 0o600
            && stderr(lab.try_sh("r1", &as_group("users"))).contains("Permission denied")
    );
    lab.edit_config("r1", "[control]", "[control]\ngroup = 'users'");
    lab.restart("r1", "");
    assert!(mode() == 0o660 && lab.sh("r1", &as_group("users")).contains("to-r2"));
    assert!(stderr(lab.try_sh("r1", &as_group("nogroup"))).contains("Permission denied"));
}

#[test]
fn acknowledged_changes_survive_sigkill() {
    let lab = Lab::up("line");
    lab.sh("r1", &format!("{ADD}; ldnctl flow remove hp; ldnctl map set to-r2 1234"));
    lab.restart("r1", "");
    assert_eq!(
        (flow_names(&lab), lab.mapping("r1", "to-r2").offset),
        (vec!["extra".into()], Some(1234))
    );
    lab.sh("r1", "ldnctl map learn to-r2");
    lab.settle();
    lab.assert_cyclic("r4", H2, 6000);
}

#[test]
fn a_change_that_cannot_be_stored_is_not_made() {
    let lab = Lab::up("line");
    std::fs::create_dir(lab.file("r1", "state")).unwrap();
    for command in [ADD, "ldnctl flow remove hp"] {
        assert!(stderr(lab.try_sh("r1", command)).contains("nothing was changed"));
    }
    assert_eq!(flow_names(&lab), ["hp"]);
}

#[test]
fn sighup_reloads_around_unchanged_flows_and_refuses_a_bad_file() {
    let lab = Lab::up("line");
    let reload = |outcome: &str| {
        let before = lab.log("r1").matches(outcome).count();
        lab.signal("r1", Signal::SIGHUP);
        eventually(outcome, || lab.log("r1").matches(outcome).count() > before);
    };
    lab.sh("r1", ADD);
    let added = "[[flow]]\nname = 'filed'\ndestination = '2001:db8:1::2'\nrate = '2Mbps'\nburst = '400B'\nmax_packet = '100B'\n";
    assert_hp_survives(&lab, || {
        for (from, to, names) in [("[poll]", &*format!("{added}[poll]"), 3), (added, "", 2)] {
            lab.edit_config("r1", from, to);
            reload("reloaded");
            assert_eq!(flow_names(&lab).len(), names);
        }
    });
    lab.edit_config("r1", "name = \"to-r2\"", "name = \"to-r2\"\nshare = '30%'");
    reload("reloaded");
    assert_eq!(lab.status("r1").ports[1].planned_budget_bytes.0, 125_000);
    lab.edit_config("r1", "500us", "400us");
    reload("the cycle cannot change");
    lab.edit_config("r1", "cycle =", "cycel =");
    reload("unknown key \"cycel\"");
    assert_eq!(flow_names(&lab), ["extra", "hp"]);
    lab.assert_resumes();
}

#[test]
fn a_configured_route_overrides_the_kernels() {
    let lab = Lab::up("line");
    lab.sh("r2", "ip route replace blackhole 198.18.1.0/24");
    lab.sh("r1", ADD);
    eventually("the blackhole holds", || lab.stream(H2, 6000, 1).is_empty());
    lab.edit_config("r2", "[poll]", "[[route]]\nprefix = '198.18.1.0/24'\nport = 'to-r3'\n[poll]");
    lab.signal("r2", Signal::SIGHUP);
    eventually("the route holds", || !lab.stream(H2, 6000, 1).is_empty());
    lab.assert_cyclic("r4", H2, 6000);
}
