//! The importers, on small files of every format.

use ldn_api::source::Source;
use ldn_api::units::{Bytes, Nanos, Rate, Share};
use ldn_planner::import::{self, Imported};
use ldn_planner::{Demand, Network};
use proptest::prelude::*;

const RING: &str = include_str!("../../docs/examples/network.toml");
const RING_FLOWS: &str = include_str!("../../docs/examples/flows.toml");
const LINKS: &str = include_str!("data/links.csv");
const FLOWS: &str = include_str!("data/flows.csv");
const GML: &str = include_str!("data/zoo.gml");
const GRAPHML: &str = include_str!("data/zoo.graphml");
const ROCKETFUEL: &str = include_str!("data/latencies.intra");
const FLOW_HEADER: &str = "name,from,to,rate,max_packet";

/// The name gives no hint of the format.
fn read(text: &str) -> Result<Imported<Network>, String> {
    import::network(&Source::new("f", text)).map_err(|error| error.to_string())
}

fn network(text: &str) -> Network {
    read(text).unwrap().value
}

fn flows(text: &str, across: &str) -> Result<Vec<Demand>, String> {
    let imported = import::flows(&Source::new("f", text), &network(across));
    imported.map(|it| it.value).map_err(|error| error.to_string())
}

#[track_caller]
fn assert_refused<T>(result: Result<T, String>, line: usize, cause: &str) {
    let message = result.err().expect("it was accepted");
    assert!(message.starts_with(&format!("f:{line}: ")) && message.contains(cause), "{message}");
}

#[test]
fn the_documented_examples_load() {
    let ring = network(RING);
    assert_eq!((ring.nodes.len(), ring.links.len(), ring.cycle), (4, 4, Some(Nanos(200_000))));
    assert_eq!(ring.links[0].back.as_ref().unwrap().name.as_deref(), Some("eth2"));
    let flows = flows(RING_FLOWS, RING).unwrap();
    assert_eq!((flows[1].burst, flows[1].replicas), (Bytes(200), Some(2)));
    assert!(flows[2].matches.as_ref().unwrap().is_ethernet());
}

#[test]
fn written_toml_reads_back_equal() {
    let mut uneven = network(RING);
    uneven.nodes[0].name = "a \"quoted\" \\ name".into();
    uneven.links[0].port.rate = Some(Rate(1_234_567));
    uneven.links[1].port.name = None;
    uneven.links[2].port.mtu = Some(9_000);
    for original in [network(RING), network(LINKS), network(GML), uneven] {
        assert_eq!(network(&import::network_toml(&original)), original);
    }
}

#[test]
fn mistakes_in_toml_are_placed() {
    let with = |link: &str| read(&format!("version = 1\n[[router]]\nname = 'a'\n[[link]]\n{link}"));
    assert_refused(with("from = 'a'\nto = 'A'"), 6, "did you mean \"a\"");
    assert_refused(with("from = 'a'"), 4, "either between");
    assert_refused(with("between = ['a', 'a', 'a']"), 5, "two values");
    assert_refused(with("between = ['a', 'a']\nlabels = [1, 1]"), 4, "has label 1");
    for (key, cause) in [
        ("dealy = '1ms'", "did you mean"),
        ("delay = 5", "no unit"),
        ("delay = '11s'", "10s"),
        ("rate = 0", "1bps"),
        ("rate = '100001Gbps'", "100000Gbps"),
        ("share = '101%'", "100%"),
        ("weight = nan", "finite"),
    ] {
        assert_refused(with(&format!("between = ['a', 'a']\n{key}")), 6, cause);
    }
    assert_refused(read("version = 1\n[[router]]\nname='a'\nlatitude=inf\nlongitude=0"), 4, "90");
}

#[test]
fn graphml_and_gml_give_the_same_network() {
    let (gml, graphml) = (read(GML).unwrap(), read(GRAPHML).unwrap());
    assert_eq!((gml.format, graphml.format), ("GML", "GraphML"));
    assert_eq!(gml.value, graphml.value);
    let names: Vec<&str> = gml.value.nodes.iter().map(|node| node.name.as_str()).collect();
    assert_eq!(names, ["A & B [x]", "Twin#1", "Twin#2", "3"]);
    let rates: Vec<_> = gml.value.links.iter().map(|it| it.port.rate.map(|it| it.0)).collect();
    assert_eq!(rates, [Some(1_000_000_000), Some(9_953_280_000), Some(2_500_000_000), None]);
}

#[test]
fn only_a_missing_delay_comes_from_coordinates() {
    let Imported { value, notes, .. } = read(GML).unwrap();
    assert_eq!((value.links[0].delay, value.links[2].delay), (Some(Nanos(555_975)), None));
    assert!(notes.iter().any(|note| note.contains("2 links come from coordinates")));
    let given = network(&GML.replace("LinkLabel", "delay \"1ms\" LinkLabel"));
    assert_eq!(given.links[0].delay, Some(Nanos(1_000_000)));
}

#[test]
fn a_directed_graph_has_one_way_links() {
    for text in [GML.replace("graph [", "graph [ directed 1"), GRAPHML.replace("undir", "dir")] {
        assert!(network(&text).links.iter().all(|link| link.back.is_none()));
    }
}

#[test]
fn text_gives_a_rate_only_if_it_names_one() {
    let rate = |label: &str| {
        let text =
            format!("graph [ node [ id 0 ] edge [ source 0 target 0 LinkLabel {label:?} ] ]");
        network(&text).links[0].port.rate.map(|rate| rate.0 / 1_000)
    };
    assert_eq!(
        ["OC48/STM16", "T1", "10 Gbps", "45 Mbps DS-3", "155M", "10GE"].map(rate),
        [2_488_320, 1_544, 10_000_000, 44_736, 155_000, 10_000_000].map(Some)
    );
    for vague in ["<10 Gbps", "1-10 Gbps", "1G-10G", "OC3 and below", "2x10G", "100 m", "Red"] {
        assert_eq!(rate(vague), None, "{vague}");
    }
}

#[test]
fn a_rocketfuel_files_name_says_what_its_values_are() {
    let link =
        |name| import::network(&Source::new(name, ROCKETFUEL)).unwrap().value.links.remove(1);
    let (timed, weighed) = (link("weights/latencies.intra"), link("weights.intra"));
    assert_eq!((timed.delay, timed.weight, timed.back), (Some(Nanos(2_500_000)), None, None));
    assert_eq!((weighed.delay, weighed.weight), (None, Some(2.5)));
    assert_refused(read(ROCKETFUEL), 1, "name it latencies.intra");
}

#[test]
fn a_spreadsheets_file_gives_the_same_network() {
    let saved = "\u{feff}Links, 2026;;\r\n;;\r\n Source ;TARGET;Latency (µs);Capacity;Share %;Cost;Note\r\n\
        Zürich; Lyon ;2.500;10 Gbps;60;1,5;new\r\n\r\n;;;\r\n\
        Lyon;Zürich;2 250;2,5E+03 Mb/s;60;1,5\r\n\
        Lyon;Washington, DC;31 ms;1Gbit/s;12,5;20;\r\n";
    let bytes: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let imported = import::network(&Source::decode("f", &bytes).unwrap()).unwrap();
    assert_eq!(imported.value, network(LINKS));
    assert_eq!(imported.value.links[2].port.share, Some(Share(125_000)));
    assert!(imported.notes.contains(&"ignored the columns: Note".into()));
}

#[test]
fn three_places_are_ambiguous_unless_the_file_settles_them() {
    let delay = |text: &str| read(text).map(|it| it.value.links[0].delay.unwrap().0);
    assert_refused(delay("from;to;delay_us\na;b;1,500"), 2, "ambiguous");
    assert_refused(delay("from;to;delay_us\na;b;1.500"), 2, "ambiguous");
    assert_refused(delay("from,to,delay_us\na,b,\"1,500\""), 2, "ambiguous");
    assert_refused(delay("from;to;delay_us\na;b;1,500\na;b;1,5\na;b;1.5"), 2, "ambiguous");
    assert_eq!(delay("from;to;delay_us\na;b;1,500\nb;a;2,5"), Ok(1_500));
    assert_eq!(delay("from;to;delay_us\na;b;1,500\nb;a;2.5"), Ok(1_500_000));
    assert_eq!(delay("from;to;delay_us\na;b;0,500"), Ok(500));
    assert_eq!(delay("from,to,delay_us\na,b,1.500"), Ok(1_500));
}

#[test]
fn doubtful_tables_are_refused_on_their_line() {
    assert_refused(read("from,to,delay\n\n\na,b,5"), 4, "no unit");
    assert_refused(read("from,to,delay_ms\na,b,1,5"), 2, "more cells");
    assert_refused(read("from,to,delay_ms\na,b,-1"), 2, "not a number");
    assert_refused(read("from,to,rate [MB/s]\na,b,1"), 1, "unknown unit");
    assert_refused(read("from,to,delay_ms,latency_us\na,b,1,2"), 1, "second time");
    assert_refused(read("from,to,note\na,b,\"open\nb,a,\n"), 2, "never closed");
    assert_refused(read("from,to\na,"), 2, "empty");
    assert_refused(read("a,b,1\nb,a,1"), 1, "header");
    for title in ["deadlin_us", "deadlineUs", "replica", "brust (kB)"] {
        assert_refused(flows(&format!("{FLOW_HEADER},{title}"), RING), 1, "did you mean");
    }
}

#[test]
fn a_likely_slip_in_a_link_list_is_noted() {
    let notes = |text| read(text).unwrap().notes.concat();
    assert!(notes("from,to\na,Lyon\nLYON.,a").contains("are two routers"));
    assert!(notes("from,to\nZürich,Zu\u{308}rich").contains("separate accent"));
    assert!(notes("From,To,Rate Bps\na,b,100").contains("bits a second"));
    assert_eq!(notes(LINKS), "");
}

#[test]
fn address_columns_are_not_taken_for_routers() {
    let listed = flows(FLOWS, LINKS).unwrap();
    assert_eq!(listed[0].matches.as_ref().unwrap().destination, "10.3.0.10".parse().ok());
    assert_eq!((&listed[1].matches, listed[1].burst), (&None, Bytes(200)));
    let text = "flow,source,destination,dst_ip,rate,max_packet\nf,r1,r2,10.0.0.1,1Mbps,100B";
    assert_eq!(flows(text, RING).unwrap()[0].to, "r2");
}

#[test]
fn flows_are_checked_against_the_network_and_each_other() {
    let with = |rows: &str, across| flows(&format!("{FLOW_HEADER},out_port\n{rows}"), across);
    assert_refused(with("f,Twin,3,1Mbps,100B", GML), 2, "\"Twin#1\", \"Twin#2\"");
    assert_refused(with("f,Zurich,Lyon,1Mbps,100B", LINKS), 2, "did you mean \"Zürich\"");
    assert_refused(with("f,r1,r2,1Mbps,100B\nf,r1,r2,1Mbps,100B", RING), 3, "another flow");
    assert_refused(with("f,r1,r2,1Mbps,9000B", RING), 2, "max_packet");
    assert_refused(with("f,r1,r2,1Mbps,100B,eth7", RING), 2, "use \"eth0\"");
    assert!(with("f,r1,r4,1Mbps,100B,eth7", RING).is_ok(), "r4 lists no edge ports");
}

#[test]
fn written_names_are_no_formulas_and_read_back() {
    let names = ["=1+1", "+a", "-a", "@a", "'=a", "'a", " =a", "a;=b", "a,\"b\"", "# a"];
    let rows = names.map(|name| vec![name.to_owned(), "z".to_owned()]);
    let text = import::csv_text([vec!["from".into(), "to".into()]].into_iter().chain(rows));
    assert!(!text.lines().any(|line| line.starts_with(['=', '+', '-', '@', ' '])));
    let read = network(&text);
    assert!(read.links.iter().map(|link| &read.nodes[link.from].name).eq(names));
    assert_eq!(import::csv_text([vec!["\t=a".into(), "7".into()]]), "\"'\t=a\",7\n");
}

#[test]
fn files_past_the_limits_are_refused() {
    let routers: String = (0..10_000).map(|n| format!("a,r{n}\n")).collect();
    assert_refused(read(&format!("from,to\n{routers}")), 10_001, "10,000 routers");
    assert_refused(read(&format!("from,to\n{}", "a,b\n".repeat(100_001))), 100_002, "100,000");
    assert_refused(read(&"[[router]]\n".repeat(10_001)), 10_001, "10,000 routers");
    assert_refused(read(&format!("from,to\na,{}", "b".repeat(201))), 2, "200 bytes");
    assert_refused(read(&"graph [ a [".replace(" a [", &" a [".repeat(99_999))), 1, "nesting");
    assert_refused(read(&"<a b='/>'>".repeat(99_999)), 1, "nesting");
    assert_refused(read("<!DOCTYPE a [<!ENTITY b 'c'>]><a>&b;</a>"), 1, "DOCTYPE");
}

proptest! {
    #[test]
    fn no_damage_makes_a_reader_panic(
        at: usize,
        cut in 0..40usize,
        patch in "[\\[\\]<>\"',;#&=.e09µ \n-]{0,6}",
    ) {
        let ring = network(RING);
        for sample in [RING, RING_FLOWS, LINKS, FLOWS, GML, GRAPHML, ROCKETFUEL] {
            let start = sample.floor_char_boundary(at % sample.len());
            let mut text = sample.to_owned();
            text.replace_range(start..sample.floor_char_boundary(start + cut), &patch);
            let source = Source::new("latencies", &text);
            let _ = (import::network(&source), import::flows(&source, &ring));
        }
    }
}

#[test]
fn a_period_and_a_senders_jitter_mean_the_same_in_toml_and_in_tables() {
    let toml = "version = 1\n[[flow]]\nname = 'f'\nfrom = 'r1'\nto = 'r2'\nmax_packet = '120B'\n\
        period = '250us'\nsender_jitter = '300us'\npatience = '0'\nmax_jitter = '1ms'\n";
    let flow = flows(toml, RING).unwrap().remove(0);
    assert_eq!((flow.rate, flow.burst), (Rate(3_840_000), Bytes(360)));
    assert_eq!((flow.patience, flow.max_jitter), (Some(Nanos(0)), Some(Nanos(1_000_000))));
    let table = "name,from,to,max_packet,period_ns,Sender jitter (µs),patience,max_jitter\n\
        f,r1,r2,120B,250000,300,0,1ms\n";
    assert_eq!(flows(table, RING).unwrap(), [flow]);
    assert_refused(flows(&table.replace("250000", ""), RING), 2, "period: the cell is empty");
    assert_refused(flows(&format!("{toml}rate = '1Mbps'"), RING), 7, "remove one of the two");
    assert_refused(flows(&toml.replace("'0'", "'2s'"), RING), 9, "patience");
}

#[test]
fn a_period_beside_a_rate_in_a_table_is_only_a_remark() {
    for title in ["period", "Period (frames)"] {
        let flows = flows(&format!("{FLOW_HEADER},{title}\nf,r1,r2,1Mbps,120B,7\n"), RING);
        assert_eq!(flows.unwrap()[0].rate, Rate(1_000_000));
    }
}
