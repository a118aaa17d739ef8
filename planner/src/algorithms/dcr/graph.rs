//! The network, reduced to what the delay bound needs.

/// One direction of a link.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Arc {
    pub from: usize,
    pub to: usize,
    /// All of its delay that does not depend on the rate: L/w + l + n.
    pub fixed: f64,
    /// The rate that can still be reserved.
    pub free: f64,
}

/// Arcs, indexed by both ends.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    arcs: Vec<Arc>,
    leaving: Vec<Vec<usize>>,
    entering: Vec<Vec<usize>>,
}

impl Graph {
    /// An arc with an unknown end, or a negative or endless delay, keeps its position but is
    /// never used.
    pub fn new(nodes: usize, arcs: Vec<Arc>) -> Self {
        let (mut leaving, mut entering) = (vec![Vec::new(); nodes], vec![Vec::new(); nodes]);
        for (id, arc) in arcs.iter().enumerate() {
            if arc.from.max(arc.to) < nodes && (0.0..f64::INFINITY).contains(&arc.fixed) {
                leaving[arc.from].push(id);
                entering[arc.to].push(id);
            }
        }
        Self { arcs, leaving, entering }
    }

    pub fn nodes(&self) -> usize {
        self.leaving.len()
    }

    pub fn arcs(&self) -> &[Arc] {
        &self.arcs
    }

    /// The free capacity of the arc at this position of [`Self::arcs`].
    pub fn free_mut(&mut self, arc: usize) -> &mut f64 {
        &mut self.arcs[arc].free
    }

    /// The arcs out of `node` with at least `floor` free.
    pub(super) fn leaving(&self, node: usize, floor: f64) -> impl Iterator<Item = (usize, &Arc)> {
        self.with_room(&self.leaving[node], floor)
    }

    /// The arcs into `node` with at least `floor` free.
    pub(super) fn entering(&self, node: usize, floor: f64) -> impl Iterator<Item = (usize, &Arc)> {
        self.with_room(&self.entering[node], floor)
    }

    /// The least free capacity along a path.
    pub(super) fn bottleneck(&self, arcs: &[usize]) -> f64 {
        arcs.iter().map(|&id| self.arcs[id].free).fold(f64::INFINITY, f64::min)
    }

    fn with_room(&self, ids: &[usize], floor: f64) -> impl Iterator<Item = (usize, &Arc)> {
        ids.iter().map(|&id| (id, &self.arcs[id])).filter(move |(_, arc)| arc.free >= floor)
    }
}
