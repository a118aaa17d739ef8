//! The real program, run by the kernel on frames of our making. It is attached to nothing.

use etherparse::{IpHeaders, IpNumber, Ipv4Header, PacketBuilder};
use ldn_api::config::{Config, Role};
use ldn_api::net::{Mac, PortId};
use ldn_api::source::Source;
use ldn_ebpf::{Classifier, Rule, Verdict};

const OWN: [u8; 6] = [2, 0, 0, 0, 0, 1];
const HOST: [u8; 6] = [2, 0, 0, 0, 0, 2];
const FROM: [u8; 4] = [198, 18, 0, 2];
const TO: [u8; 4] = [198, 18, 1, 2];

fn rule(keys: &str) -> Rule {
    let port = |name| format!("[[port]]\nname = '{name}'\nrole = 'edge'\nrate = '1Gbps'\n");
    let text = format!(
        "version = 1\nname = 'r'\ncycle = '1ms'\n{}{}[[flow]]\nname = 'f'\nrate = '1Mbps'\nmax_packet = '100B'\n{}",
        port("a"),
        port("b"),
        keys.replace("; ", "\n")
    );
    let config = Config::parse(&Source::new("test", &text)).unwrap();
    Rule::new(&config, &config.flows[0].matches).unwrap()
}

/// The nth match steers to flow n.
fn classifier(role: Role, matches: &[&str]) -> Classifier {
    let mut classifier = Classifier::load().expect("loading BPF needs root");
    classifier.set_port(1, PortId(0), (role, None), Mac(OWN)).unwrap();
    for (flow, keys) in (0..).zip(matches) {
        classifier.add_rule(&rule(keys), flow).unwrap();
    }
    classifier
}

/// Also checks that the frame comes out as it went in.
fn steered(classifier: &mut Classifier, frame: &[u8]) -> Option<u32> {
    let (flow, bytes) = match classifier.trial(frame, 1).unwrap().0 {
        Verdict::Kernel(bytes) => (None, bytes),
        Verdict::Ours(stamp, bytes) => (Some(stamp.flow), bytes),
    };
    assert_eq!(bytes, frame);
    flow
}

fn ethernet(ether_type: u16, payload: &[u8]) -> Vec<u8> {
    [&OWN[..], &HOST, &ether_type.to_be_bytes(), payload].concat()
}

fn udp4_with(ports: (u16, u16), edit: impl FnOnce(&mut Ipv4Header)) -> Vec<u8> {
    let mut header = Ipv4Header::new(0, 64, IpNumber::UDP, FROM, TO).unwrap();
    edit(&mut header);
    let ip = PacketBuilder::ethernet2(HOST, OWN).ip(IpHeaders::Ipv4(header, Default::default()));
    let mut frame = Vec::new();
    ip.udp(ports.0, ports.1).write(&mut frame, b"payload").unwrap();
    frame
}

fn udp4(port: u16) -> Vec<u8> {
    udp4_with((9, port), |_| {})
}

/// To port 5000 of 2001:db8:1::2, with DSCP 46, behind extension headers of these kinds.
fn udp6(extensions: &[u8]) -> Vec<u8> {
    let kinds = [extensions, &[17]].concat();
    let mut packet = vec![0x6b, 0x80, 0, 0, 0, 8 * kinds.len() as u8, kinds[0], 64];
    for address in ["2001:db8::2", "2001:db8:1::2"] {
        packet.extend(address.parse::<std::net::Ipv6Addr>().unwrap().octets());
    }
    packet.extend(kinds[1..].iter().flat_map(|&next| [next, 0, 0, 0, 0, 0, 0, 0]));
    packet.extend([0, 9, 0x13, 0x88, 0, 8, 0, 0]);
    ethernet(0x86dd, &packet)
}

const UDP_5000: &str = "destination = '198.18.1.2'; protocol = 'udp'; destination_port = 5000";
const UDP6_5000: &str =
    "destination = '2001:db8:1::/48'; protocol = 'udp'; destination_port = 5000; dscp = [46]";

#[test]
fn every_field_must_match() {
    let all = "in_port = 'a'; source = '198.18.0.0/25'; destination = '198.18.1.0/24'; protocol = 'udp'; \
               source_port = 9; destination_port = '5000-5009'; dscp = [0, 46]";
    let mut classifier = classifier(Role::Edge, &[all]);
    let dscp =
        |value| udp4_with((9, 5000), |ip| ip.dscp = etherparse::IpDscp::try_new(value).unwrap());
    let mut tcp = udp4(5000);
    tcp[23] = 6;
    for frame in [udp4(5000), udp4(5009), dscp(46)] {
        assert_eq!(steered(&mut classifier, &frame), Some(0));
    }
    let other_source = udp4_with((9, 5000), |ip| ip.source[3] = 128);
    let other_destination = udp4_with((9, 5000), |ip| ip.destination[2] = 2);
    let other_port = udp4_with((10, 5000), |_| {});
    for frame in
        [udp4(4999), udp4(5010), dscp(45), tcp, other_source, other_destination, other_port]
    {
        assert_eq!(steered(&mut classifier, &frame), None);
    }
    classifier.remove_port(PortId(0)).unwrap();
    classifier.set_port(1, PortId(1), (Role::Edge, None), Mac(OWN)).unwrap();
    assert_eq!(steered(&mut classifier, &udp4(5000)), None);
}

#[test]
fn priority_wins_and_then_the_narrower_match_in_any_order_of_adding() {
    let best_first = [
        "destination = '0.0.0.0/0'; priority = 1",
        UDP_5000,
        "destination = '198.18.1.2'; protocol = 'udp'; destination_port = '4999-5001'",
        "destination = '198.18.1.2'; protocol = 'udp'; destination_port = '4000-6000'",
        "destination = '198.18.1.2'",
        "destination = '198.18.0.0/15'; source = '198.18.0.2'",
        "destination = '198.18.0.0/15'",
    ];
    for order in [[0, 1, 2, 3, 4, 5, 6], [6, 3, 5, 2, 4, 0, 1]] {
        let mut classifier = classifier(Role::Edge, &[]);
        for flow in order {
            classifier.add_rule(&rule(best_first[flow as usize]), flow).unwrap();
        }
        for (flow, keys) in (0..).zip(best_first) {
            assert_eq!(steered(&mut classifier, &udp4(5000)), Some(flow));
            classifier.remove_rule(&rule(keys)).unwrap();
        }
        assert_eq!(steered(&mut classifier, &udp4(5000)), None);
    }
}

#[test]
fn ip_versions_do_not_mix() {
    assert_eq!(steered(&mut classifier(Role::Edge, &["destination = '::/0'"]), &udp4(5000)), None);
    assert_eq!(
        steered(&mut classifier(Role::Edge, &["destination = '0.0.0.0/0'"]), &udp6(&[])),
        None
    );
}

#[test]
fn extension_headers_are_skipped_but_hop_by_hop_options_are_the_kernels() {
    let mut classifier = classifier(Role::Edge, &[UDP6_5000]);
    for ours in [&[][..], &[60], &[60, 43, 60, 60]] {
        assert_eq!(steered(&mut classifier, &udp6(ours)), Some(0));
    }
    for kernels in [&[0][..], &[44], &[60; 5]] {
        assert_eq!(steered(&mut classifier, &udp6(kernels)), None);
    }
}

#[test]
fn fragments_match_only_flows_without_ports() {
    let no_ports = ["destination = '198.18.1.2'", "destination = '::/0'; protocol = 'udp'"];
    let mut classifier = classifier(Role::Edge, &[UDP_5000, UDP6_5000, no_ports[0], no_ports[1]]);
    assert_eq!(
        steered(&mut classifier, &udp4_with((9, 5000), |ip| ip.more_fragments = true)),
        Some(2)
    );
    assert_eq!(steered(&mut classifier, &udp6(&[44])), Some(3));
}

#[test]
fn awkward_frames_reach_the_kernel_even_under_a_flow_that_matches_everything() {
    let mut classifier = classifier(Role::Edge, &["destination = '0.0.0.0/0'"]);
    let plain = udp4(5000);
    let tagged = |tags: &[u8]| [&plain[..12], tags, &plain[12..]].concat();
    let frames = [
        ethernet(0x0806, &[0; 28]),
        tagged(&[0x81, 0, 0, 7]),
        tagged(&[0x88, 0xa8, 0, 7, 0x81, 0, 0, 8]),
        udp4_with((9, 5000), |ip| ip.options = [0x94, 4, 0, 0].into()),
        [&[0xff; 6], &plain[6..]].concat(),
        [&HOST, &plain[6..]].concat(),
        plain[..33].to_vec(),
    ];
    for frame in frames {
        assert_eq!(steered(&mut classifier, &frame), None);
    }
    assert_eq!(steered(&mut classifier, &plain), Some(0));
    classifier.set_own_address(TO.into(), true).unwrap();
    assert_eq!(steered(&mut classifier, &plain), None);
}

#[test]
fn only_a_core_port_honours_labels_and_probes_and_only_our_own() {
    let ours = [ethernet(0x8847, &[0xf0, 0, 1, 64]), ethernet(0x88b5, b"LDN\x01")];
    let others = [ethernet(0x8847, &[0, 1, 1, 64]), ethernet(0x88b5, b"else"), udp4(5000)];
    let (mut core, mut edge) = (classifier(Role::Core, &[UDP_5000]), classifier(Role::Edge, &[]));
    for frame in ours {
        assert!(steered(&mut core, &frame).is_some() && steered(&mut edge, &frame).is_none());
    }
    for frame in others {
        assert!(steered(&mut core, &frame).is_none() && steered(&mut edge, &frame).is_none());
    }
    assert_eq!(edge.counters(PortId(0)).unwrap().forged, 2);
    assert_eq!(core.counters(PortId(0)).unwrap().no_socket, 2, "no socket is bound here");
}

#[test]
fn rules_past_the_limits_are_refused_and_leave_the_rest_in_force() {
    let mut classifier = classifier(Role::Edge, &[]);
    let mut add =
        |keys: String, flow| classifier.add_rule(&rule(&keys), flow).map_err(|e| e.to_string());
    let range = |n: u32| {
        format!(
            "destination = '198.18.1.2'; protocol = 'udp'; destination_port = '{}-{}'",
            2 * n,
            2 * n + 1
        )
    };
    let shape = |n: u32| format!("destination = '::/{n}'");
    assert!((0..64).all(|n| add(range(n), n).is_ok()));
    assert!(add(range(3), 99).unwrap_err().contains("the same packets"));
    assert!(add(range(64), 99).unwrap_err().contains("64 other flows"));
    assert!((1..64).all(|n| add(shape(n), n).is_ok()));
    assert!(add(shape(64), 99).unwrap_err().contains("64 different ways"));
    assert_eq!(steered(&mut classifier, &udp4(127)), Some(63));
}

#[test]
fn thousands_of_flows_are_each_found_until_they_are_removed() {
    let mut classifier = classifier(Role::Edge, &[]);
    let rules: Vec<Rule> =
        (0..4_000).map(|port| rule(&UDP_5000.replace("5000", &port.to_string()))).collect();
    (0..).zip(&rules).for_each(|(flow, rule)| classifier.add_rule(rule, flow).unwrap());
    rules.iter().step_by(2).for_each(|rule| classifier.remove_rule(rule).unwrap());
    for port in 0..4_000 {
        assert_eq!(steered(&mut classifier, &udp4(port)), (port % 2 == 1).then_some(port.into()));
    }
}
