//! The real program, run by the kernel on frames of our making. It is attached to nothing.

use std::net::IpAddr;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, PacketBuilder};
use ldn_api::config::{Config, Role};
use ldn_api::flow::Match;
use ldn_api::net::{Mac, PortId};
use ldn_api::source::Source;
use ldn_api::units::Bytes;
use ldn_ebpf::{Classifier, Rule, Verdict};

const OWN: [u8; 6] = [2, 0, 0, 0, 0, 1];
const HOST: [u8; 6] = [2, 0, 0, 0, 0, 2];
const FROM: [u8; 4] = [198, 18, 0, 2];
const TO: [u8; 4] = [198, 18, 1, 2];

fn config(keys: &str) -> Config {
    let port = |name| format!("[[port]]\nname = '{name}'\nrole = 'edge'\nrate = '1Gbps'\n");
    let text = format!(
        "version = 1\nname = 'r'\ncycle = '1ms'\n{}{}[[flow]]\nname = 'f'\nrate = '1Mbps'\nmax_packet = '100B'\n{}",
        port("a"),
        port("b"),
        keys.replace("; ", "\n")
    );
    Config::parse(&Source::new("test", &text)).unwrap()
}

fn rule(keys: &str) -> Rule {
    let config = config(keys);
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

fn tagged(frame: &[u8], tags: &[u8]) -> Vec<u8> {
    [&frame[..12], tags, &frame[12..]].concat()
}

/// A packet of UDP between two addresses of one version.
fn between(source: &str, destination: &str) -> Vec<u8> {
    match (source.parse().unwrap(), destination.parse().unwrap()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            udp4_with((9, 5000), |ip| (ip.source, ip.destination) = (from.octets(), to.octets()))
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let frame = udp6(&[]);
            [&frame[..22], &from.octets(), &to.octets(), &frame[54..]].concat()
        }
        _ => panic!("{source} and {destination} are of different versions"),
    }
}

/// Each flow's oversize packets, the largest of them, and its tagged ones.
fn strays(classifier: &Classifier) -> Vec<(u32, [u64; 3])> {
    let all = classifier.strays().unwrap().into_iter();
    all.map(|(flow, it)| (flow, [it.oversize, it.largest_bytes, it.tagged])).collect()
}

const PRIORITY: &[u8] = &[0x81, 0, 0xa0, 0];
const VLAN_7: &[u8] = &[0x81, 0, 0, 7];
const QINQ: &[u8] = &[0x88, 0xa8, 0, 7, 0x81, 0, 0, 8];
const EVERYTHING: [&str; 2] = ["destination = '0.0.0.0/0'", "destination = '::/0'"];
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
    let frames = [
        ethernet(0x0806, &[0; 28]),
        tagged(&plain, VLAN_7),
        tagged(&plain, QINQ),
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

#[test]
fn an_oversize_packet_is_the_kernels_and_counts_for_its_own_flow_and_no_wider_one() {
    let sized = |ipv6: bool, length: usize| {
        let (mut frame, at, header) = if ipv6 { (udp6(&[]), 18, 40) } else { (udp4(5000), 16, 0) };
        frame.resize(14 + length, 0);
        frame[at..at + 2].copy_from_slice(&((length - header) as u16).to_be_bytes());
        frame
    };
    let ranged = UDP_5000.replace("5000", "'5000-5001'");
    for (ipv6, keys) in [(false, UDP_5000), (false, &ranged), (true, UDP6_5000)] {
        let mut classifier = classifier(Role::Edge, &EVERYTHING);
        classifier.add_rule(&rule(keys).with_max_packet(Bytes(100)), 7).unwrap();
        let padded = [sized(ipv6, 100), vec![0; 30]].concat();
        for fitting in [&sized(ipv6, 100), &padded, &sized(ipv6, 900)[..200]] {
            assert_eq!(steered(&mut classifier, fitting), Some(7));
        }
        assert_eq!(strays(&classifier), []);
        for length in [101, 400, 200] {
            assert_eq!(steered(&mut classifier, &sized(ipv6, length)), None);
        }
        classifier.resize_rule(&rule(keys).with_max_packet(Bytes(200))).unwrap();
        assert_eq!(steered(&mut classifier, &sized(ipv6, 200)), Some(7));
        assert_eq!(steered(&mut classifier, &sized(ipv6, 201)), None);
        assert_eq!(strays(&classifier), [(7, [4, 400, 0])]);
        assert_eq!([7, 7].map(|flow| classifier.take_strays(flow).unwrap().oversize), [4, 0]);
    }
}

#[test]
fn a_packet_that_would_match_but_for_its_vlan_is_the_kernels_and_is_counted() {
    let mut classifier = classifier(Role::Edge, &[UDP_5000, UDP6_5000]);
    let to_another_station = [&HOST, &udp4(5000)[6..]].concat();
    for tags in [VLAN_7, QINQ, &[PRIORITY, VLAN_7].concat()] {
        for frame in [&udp4(5000), &udp6(&[60]), &udp4(5001), &to_another_station] {
            assert_eq!(steered(&mut classifier, &tagged(frame, tags)), None);
        }
    }
    classifier.set_own_address(TO.into(), true).unwrap();
    assert_eq!(steered(&mut classifier, &tagged(&udp4(5000), VLAN_7)), None);
    assert_eq!(strays(&classifier), [(0, [0, 0, 3]), (1, [0, 0, 3])]);
}

#[test]
fn each_vlan_has_its_own_ip_flows_and_a_priority_tag_matches_as_no_tag_does() {
    for (keys, frame) in [(UDP_5000, udp4(5000)), (UDP6_5000, udp6(&[60]))] {
        let [seven, eight, none] = [7, 8, 0].map(|id| format!("{keys}; vlan = {id}"));
        let mut classifier = classifier(Role::Edge, &[keys, &seven, &eight]);
        let tags = [&[][..], PRIORITY, VLAN_7, &[0x81, 0, 0xf0, 8], &[0x81, 0, 0, 9], QINQ];
        let found = tags.map(|tags| steered(&mut classifier, &tagged(&frame, tags)));
        assert_eq!(found, [Some(0), Some(0), Some(1), Some(2), None, None]);
        assert!(classifier.add_rule(&rule(&none), 3).is_err(), "it is the first flow again");
    }
}

#[test]
fn a_tag_gets_no_packet_past_the_checks_that_others_meet() {
    let mut classifier = classifier(Role::Edge, &[]);
    let everything = rule("destination = '0.0.0.0/0'; vlan = 7").with_max_packet(Bytes(35));
    classifier.add_rule(&everything, 0).unwrap();
    let mut larger = [udp4(5000), vec![0]].concat();
    larger[17] += 1;
    let frames = [
        udp4(5000),
        larger,
        between("127.0.0.1", "198.18.1.2"),
        [&HOST, &udp4(5000)[6..]].concat(),
        udp4_with((9, 5000), |ip| ip.options = [0x94, 4, 0, 0].into()),
    ];
    let found = frames.map(|frame| steered(&mut classifier, &tagged(&frame, VLAN_7)));
    assert_eq!(found, [Some(0), None, None, None, None]);
    assert_eq!(strays(&classifier), [(0, [1, 36, 0])]);
}

#[test]
fn an_spi_and_a_flow_label_narrow_a_match() {
    let mut classifier = classifier(
        Role::Edge,
        &[
            "destination = '198.18.1.2'; protocol = 'esp'; spi = 0xc0010002",
            "destination = '198.18.1.2'; protocol = 'ah'; spi = 0xc0010002; dscp = [0, 46]",
            "destination = '198.18.1.2'",
            "destination = '::/0'; flow_label = 0xabcde",
            "destination = '::/0'; protocol = 'udp'; destination_port = 5000",
        ],
    );
    let ipsec = |protocol: u8, words: [u32; 2]| {
        let mut frame = udp4(0);
        frame[23] = protocol;
        frame[34..42].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
        frame
    };
    let labelled = |label: [u8; 3]| [&udp6(&[])[..15], &label, &udp6(&[])[18..]].concat();
    let frames = [
        ipsec(50, [0xc001_0002, 1]),
        ipsec(51, [1, 0xc001_0002]),
        ipsec(50, [0xc001_0003, 0xc001_0002]),
        ipsec(51, [0xc001_0002, 0xc000_0002]),
        labelled([0x8a, 0xbc, 0xde]),
        labelled([0x8b, 0xbc, 0xde]),
    ];
    assert_eq!(frames.map(|it| steered(&mut classifier, &it)), [0, 1, 2, 2, 3, 4].map(Some));
}

#[test]
fn no_flow_takes_a_packet_from_or_to_what_is_not_one_station() {
    let mut classifier = classifier(Role::Edge, &EVERYTHING);
    classifier.set_broadcast_address([198, 18, 0, 255].into(), true).unwrap();
    let four =
        "0.0.0.0 0.1.2.3 127.0.0.1 224.0.0.5 239.1.1.1 240.0.0.1 255.255.255.255 198.18.0.255";
    let six = ":: ::1 ::ffff:198.18.0.2 fe80::1 febf::1 ff02::1 ff0e::1";
    let stations = ["1.0.0.1 126.0.0.255 128.0.0.1 223.1.1.1", "64:ff9b::1 fd00::1 fec0::1"];
    for (flow, host, martians) in [(0, "198.18.0.2", four), (1, "2001:db8::2", six)] {
        for (addresses, expected) in [(martians, None), (stations[flow], Some(flow as u32))] {
            for address in addresses.split(' ') {
                let both_ways = [between(address, host), between(host, address)];
                assert_eq!(
                    both_ways.map(|it| steered(&mut classifier, &it)),
                    [expected; 2],
                    "{address}"
                );
            }
        }
    }
    classifier.set_broadcast_address([198, 18, 0, 255].into(), false).unwrap();
    assert_eq!(steered(&mut classifier, &between("198.18.0.255", "198.18.1.2")), Some(0));
}

/// A router with two addresses, whose nth Ethernet match steers to flow n.
fn bridging(matches: &[fn(&mut Match)]) -> Classifier {
    let (mut classifier, config) = (classifier(Role::Edge, &[]), config(UDP_5000));
    for address in ["198.18.0.1", "fe80::1"] {
        classifier.set_own_address(address.parse().unwrap(), true).unwrap();
    }
    for (flow, edit) in (0..).zip(matches) {
        let mut matches = Match::default();
        edit(&mut matches);
        classifier.add_rule(&Rule::new(&config, &matches).unwrap(), flow).unwrap();
    }
    classifier
}

fn link_local(last: u8, ether_type: u16) -> Vec<u8> {
    [&[1, 0x80, 0xc2, 0, 0, last], &ethernet(ether_type, &[0; 46])[6..]].concat()
}

fn arp_for(host: u8) -> Vec<u8> {
    let request = [&[0, 1, 8, 0, 6, 4, 0, 1][..], &HOST, &FROM, &[0; 6], &[198, 18, 0, host]];
    [&[0xff; 6], &ethernet(0x0806, &request.concat())[6..]].concat()
}

/// A message of ND to a group, whose target is this link-local host.
fn nd(kind: u8, host: u8) -> Vec<u8> {
    let (ip, target) = ([0x60, 0, 0, 0, 0, 24, 58, 255], (0xfe80 << 112 | u128::from(host)));
    let packet = [&ip[..], &[0; 32], &[kind, 0, 0, 0, 0, 0, 0, 0], &target.to_be_bytes()].concat();
    [&[0x33, 0x33, 0xff, 0, 0, host], &ethernet(0x86dd, &packet)[6..]].concat()
}

#[test]
fn a_wide_ethernet_flow_leaves_the_router_its_control_frames_and_carries_the_hosts() {
    let routers = [link_local(0, 38), link_local(2, 0x8809), link_local(15, 0x88cc)];
    let routers = [&routers[..], &[arp_for(1), nd(135, 1)]].concat();
    let hosts = [link_local(16, 0x88cc), arp_for(9), nd(135, 9), nd(136, 9), nd(134, 0)];
    let by_source: fn(&mut Match) = |it| it.source_mac = Some(Mac(HOST));
    for (matches, tags) in
        [(by_source, &[][..]), (|it| it.vlan = Some(0), &[]), (|it| it.vlan = Some(7), VLAN_7)]
    {
        let mut classifier = bridging(&[matches]);
        let mut is_carried =
            |frame: &[u8]| steered(&mut classifier, &tagged(frame, tags)).is_some();
        routers.iter().for_each(|frame| assert!(!is_carried(frame), "{frame:02x?}"));
        hosts.iter().for_each(|frame| assert!(is_carried(frame), "{frame:02x?}"));
        // A VLAN's router may be at the other site.
        assert_eq!(is_carried(&nd(133, 0)), !tags.is_empty());
    }
}

#[test]
fn an_ethernet_flow_gets_the_control_frames_that_it_names() {
    let mut classifier = bridging(&[
        |it| (it.source_mac, it.priority) = (Some(Mac(HOST)), 9),
        |it| it.destination_mac = Some(Mac([1, 0x80, 0xc2, 0, 0, 0])),
        |it| it.ether_type = Some(ldn_api::net::EtherType(0x88f7)),
    ]);
    let frames = [link_local(0, 38), link_local(14, 0x88f7), link_local(14, 0x88cc)];
    assert_eq!(frames.map(|it| steered(&mut classifier, &it)), [Some(1), Some(2), None]);
}

#[test]
fn only_a_flow_of_a_group_takes_its_packets_and_never_its_queries() {
    let mut classifier = classifier(Role::Edge, &EVERYTHING);
    let groups = [
        "destination = '239.1.1.1'",
        "destination = 'ff15::1'",
        "destination = '239.1.1.1'; vlan = 7",
    ];
    for (flow, keys) in (2..).zip(groups) {
        classifier.add_rule(&rule(keys).for_group(), flow).unwrap();
    }
    let to = |source, group: &str| {
        [&Mac::of_group(group.parse().unwrap()).0[..], &between(source, group)[6..]].concat()
    };
    let stream = to("198.18.0.2", "239.1.1.1");
    let query = [&stream[..23], &[2], &stream[24..]].concat();
    let cases = [
        (stream.clone(), Some(2)),
        (tagged(&stream, PRIORITY), Some(2)),
        (tagged(&stream, VLAN_7), Some(4)),
        (tagged(&stream, QINQ), None),
        (to("2001:db8::2", "ff15::1"), Some(3)),
        (to("fe80::2", "ff15::1"), None),
        (to("198.18.0.2", "239.129.1.1"), None),
        (between("198.18.0.2", "239.1.1.1"), None),
        (query, None),
        (udp4(5000), Some(0)),
    ];
    for (at, (frame, flow)) in cases.into_iter().enumerate() {
        assert_eq!(steered(&mut classifier, &frame), flow, "case {at}");
    }
}

#[test]
fn no_flow_takes_a_gateways_beacon() {
    let mut classifier = classifier(Role::Edge, &[]);
    let mut all = Match::default();
    all.vlan = Some(0);
    classifier.add_rule(&Rule::new(&config(EVERYTHING[0]), &all).unwrap(), 0).unwrap();
    for (last, flow) in [(1, None), (2, Some(0))] {
        let frame = [&[3, b'L', b'D', b'N', 0, last][..], &HOST, b"\x88\xb5LAN\x01{}"].concat();
        assert_eq!(steered(&mut classifier, &frame), flow);
    }
}
