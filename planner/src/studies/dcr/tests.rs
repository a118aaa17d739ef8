use super::*;
use crate::network::{Link, Node, Port};

fn line(nodes: usize) -> Network {
    let link = |to| Link { from: to - 1, to, back: Some(Port::default()), ..Link::default() };
    let links = (1..nodes).map(link).collect();
    Network { nodes: vec![Node::default(); nodes], links, ..Network::default() }
}

fn study(network: Network, seed: u64) -> Vec<Table> {
    dcr(&[("line".to_owned(), network)], seed, &|| Duration::ZERO)
}

#[test]
fn tied_paths_share_their_betweenness() {
    assert_eq!(setup::betweenness(4, &[(0, 1), (0, 2), (1, 3), (2, 3)]), [1.5; 4]);
}

#[test]
fn central_links_are_fastest_and_parallel_ones_merge() {
    let mut network = line(6);
    network.links.push(network.links[0].clone());
    let graph = setup::graph(&network);
    let onward = graph.arcs().iter().filter(|arc| arc.from < arc.to);
    let gigabits: Vec<f64> = onward.map(|arc| arc.free / 1e9).collect();
    assert_eq!(gigabits, [1.0, 40.0, 40.0, 40.0, 1.0]);
}

#[test]
fn every_request_fits_an_empty_network() {
    let mut rng = Rng::with_seed(1);
    let setup = Setup::new(&line(8), &mut rng).unwrap();
    for _ in 0..1000 {
        assert!(route(&setup.graph, &setup.ask(&mut rng), Strategy::Exact).is_some());
    }
}

#[test]
fn only_era_blocks_more_where_paths_are_unique() {
    let tables = study(line(5), 1);
    let percent = |row: usize, column: usize| tables[0].rows[row][2 + column].as_f64().unwrap();
    assert!([1, 3, 4].iter().all(|&column| percent(0, column) == percent(0, 0)));
    assert!(percent(0, 2) > percent(0, 0));
    assert!((1..LOADS.len()).all(|row| percent(row, 0) > percent(row - 1, 0)));
}

#[test]
fn seed_decides_the_figures() {
    let first = study(line(2), 1);
    assert_eq!(first, study(line(2), 1));
    assert_ne!(first, study(line(2), 2));
}

#[test]
fn network_without_links_has_no_rows() {
    assert!(study(line(1), 1).iter().all(|table| table.rows.is_empty()));
}
