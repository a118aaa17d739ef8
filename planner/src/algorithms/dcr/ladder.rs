//! For each node and number of hops, the least fixed delay to the destination.

use std::iter::successors;

use super::{Ask, Graph};

/// A path to the destination with less fixed delay than any of fewer hops, so it has no loop.
#[derive(Clone, Copy)]
pub struct Rung {
    pub hops: usize,
    pub fixed: f64,
    node: usize,
    /// Its first arc, and the rung that follows.
    next: Option<(usize, usize)>,
    /// The same node's rung of fewer hops.
    below: Option<usize>,
}

pub struct Ladder {
    rungs: Vec<Rung>,
    /// Each node's rung of most hops.
    top: Vec<Option<usize>>,
}

impl Ladder {
    /// Bellman-Ford, backwards, over the arcs with at least `floor` free.
    pub fn new(graph: &Graph, to: usize, floor: f64) -> Self {
        let mut rungs = vec![Rung { hops: 0, fixed: 0.0, node: to, next: None, below: None }];
        let mut top = vec![None; graph.nodes()];
        top[to] = Some(0);
        // Rungs are stored in order of hops, so each is final before its turn comes.
        let mut turn = 0;
        while let Some(&rest) = rungs.get(turn) {
            for (id, arc) in graph.entering(rest.node, floor) {
                let (hops, fixed) = (rest.hops + 1, rest.fixed + arc.fixed);
                let below = top[arc.from];
                let rung = Rung { hops, fixed, node: arc.from, next: Some((id, turn)), below };
                match below.map(|below| &mut rungs[below]) {
                    Some(old) if old.fixed <= fixed => {}
                    Some(old) if old.hops == hops => *old = Rung { below: old.below, ..rung },
                    _ => {
                        top[arc.from] = Some(rungs.len());
                        rungs.push(rung);
                    }
                }
            }
            turn += 1;
        }
        Self { rungs, top }
    }

    /// From the most hops to the fewest.
    pub fn rungs(&self, node: usize) -> impl Iterator<Item = &Rung> {
        let rung = |id: Option<usize>| id.map(|id| &self.rungs[id]);
        successors(rung(self.top[node]), move |above| rung(above.below))
    }

    pub fn path(&self, rung: &Rung) -> Vec<usize> {
        successors(rung.next, |&(_, next)| self.rungs[next].next).map(|(arc, _)| arc).collect()
    }
}

/// A path of fewest hops with `floor` free, and among those the one of least fixed delay.
pub fn fewest_hops(graph: &Graph, ask: &Ask, floor: f64) -> Option<Vec<usize>> {
    if !ask.is_valid_in(graph) {
        return None;
    }
    let ladder = Ladder::new(graph, ask.to, floor);
    ladder.rungs(ask.from).last().map(|rung| ladder.path(rung))
}
