//! The importers, on public maps in the folder that `LDN_DATA` names.

use std::path::PathBuf;

use ldn_api::source::Source;
use ldn_planner::{Network, import};

fn data() -> PathBuf {
    std::env::var_os("LDN_DATA").expect("set LDN_DATA to the folder of maps").into()
}

fn network(path: PathBuf) -> Network {
    import::network(&Source::read(&path).unwrap()).unwrap().value
}

fn size(network: &Network) -> (usize, usize) {
    (network.nodes.len(), network.links.len())
}

#[test]
#[ignore = "needs LDN_DATA"]
fn both_files_of_each_zoo_network_agree() {
    let data = data();
    let mut compared = 0;
    for path in data.join("zoo").read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        if path.extension().is_some_and(|extension| extension == "gml") {
            let graphml = network(path.with_extension("graphml"));
            assert!(network(path.clone()) == graphml, "{}", path.display());
            compared += 1;
        }
    }
    assert!(compared >= 16);
}

#[test]
#[ignore = "needs LDN_DATA"]
fn every_node_and_edge_of_the_zoo_is_kept() {
    let data = data();
    for (name, nodes, edges) in [
        ("Abilene", 11, 14),
        ("Ai3", 10, 9),
        ("Arpanet19728", 29, 32),
        ("Interoute", 110, 158),
        ("Kdl", 754, 899),
        ("Ntt", 47, 216),
        ("Tw", 76, 118),
    ] {
        assert_eq!(size(&network(data.join(format!("zoo/{name}.gml")))), (nodes, edges), "{name}");
    }
}

#[test]
#[ignore = "needs LDN_DATA"]
fn rocketfuel_gives_delays_or_weights() {
    let data = data();
    for number in [1239, 3257] {
        let map = |kind| network(data.join(format!("rocketfuel/{number}/{kind}.intra")));
        let (timed, weighed) = (map("latencies"), map("weights"));
        assert!(timed.links.iter().all(|link| link.delay.is_some()));
        assert!(weighed.links.iter().all(|link| link.weight.is_some()));
        assert!(number != 1239 || size(&timed) == (315, 1_944));
    }
}

#[test]
#[ignore = "needs LDN_DATA"]
fn the_sprint_instance_loads_as_it_is() {
    let data = data();
    let links = network(data.join("sprint/links.csv"));
    let flows = import::flows(&Source::read(&data.join("sprint/flows.csv")).unwrap(), &links);
    assert_eq!((size(&links), flows.unwrap().value.len()), ((315, 1_944), 22_062));
}
