//! Reading several edge sockets as one, in the order in which their frames arrived.
//!
//! One flow can come by any receive queue of any edge port, and is policed by its frames' times of
//! arrival. If the queues were read one after another, those times would run backwards after a
//! stall: a conforming flow would look like a burst, and leave out of order.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use ldn_api::config::Config;
use ldn_api::limits;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;

use super::{Ports, Worker};
use crate::xsk::BATCH;

/// A receive queue, by the index of its port and its own.
type Queue = (u8, u8);

trait Queues {
    /// When the first and the last of a queue's next few frames arrived.
    fn look_ahead(&mut self, queue: Queue) -> Option<[Nanos; 2]>;
}

impl Queues for Ports {
    #[inline]
    fn look_ahead(&mut self, (port, queue): Queue) -> Option<[Nanos; 2]> {
        self.ports[usize::from(port)].sockets[usize::from(queue)].look_ahead(&mut self.pool)
    }
}

/// Says which queue to take each frame from. It holds no frames, and never grows.
pub struct Merge {
    queues: Vec<Queue>,
    is_needed: bool,
    /// The queues that have frames, by the arrival of the first, apart from `chosen`.
    heads: BinaryHeap<Reverse<(Nanos, Queue)>>,
    /// The queue that was named last, and so has a new first frame.
    chosen: Option<Queue>,
    /// No frame that arrived later is taken in this turn, and no more than `allowance` others.
    horizon: Nanos,
    allowance: usize,
}

impl Merge {
    pub fn new(config: &Config) -> Self {
        Self::with_room(config.ports.len() * limits::QUEUES_PER_PORT as usize)
    }

    fn with_room(queues: usize) -> Self {
        Self {
            queues: Vec::with_capacity(queues),
            is_needed: false,
            heads: BinaryHeap::with_capacity(queues),
            chosen: None,
            horizon: Nanos(0),
            allowance: 0,
        }
    }

    /// Says how many of a port's queues are to be merged.
    pub fn set_queues(&mut self, port: PortId, count: usize) {
        self.queues.retain(|queue| queue.0 != port.0);
        self.queues.extend((0..count).map(|queue| (port.0, queue as u8)));
        // It stays so, because the one socket that is left may have frames that it has read ahead.
        self.is_needed |= self.queues.len() > 1;
    }

    /// False while the worker has had only one edge socket, which it can read as it is.
    #[inline]
    pub fn is_needed(&self) -> bool {
        self.is_needed
    }

    /// Starts a turn, unless no frame waits.
    ///
    /// A stall can also come between reading one queue and reading the next. So the first round only
    /// finds a time that has passed, and the second sees all that had arrived by then.
    #[inline]
    fn begin(&mut self, from: &mut impl Queues) -> bool {
        let seen = self.queues.iter().filter_map(|&queue| from.look_ahead(queue));
        let Some(horizon) = seen.flatten().max() else { return false };
        (self.horizon, self.allowance, self.chosen) = (horizon, BATCH * self.queues.len(), None);
        self.heads.clear();
        for index in 0..self.queues.len() {
            self.enter(from, self.queues[index]);
        }
        true
    }

    #[inline]
    fn enter(&mut self, from: &mut impl Queues, queue: Queue) {
        if let Some([first, _]) = from.look_ahead(queue) {
            self.heads.push(Reverse((first, queue)));
        }
    }

    /// The queue whose first frame the caller must now take.
    #[inline]
    fn next(&mut self, from: &mut impl Queues) -> Option<Queue> {
        if let Some(queue) = self.chosen.take() {
            self.enter(from, queue);
        }
        self.heads.peek().filter(|head| head.0.0 <= self.horizon)?;
        self.allowance = self.allowance.checked_sub(1)?;
        self.chosen = self.heads.pop().map(|Reverse((_, queue))| queue);
        self.chosen
    }
}

impl Worker {
    /// Reads all edge sockets. Returns true if it left input behind.
    #[inline(never)]
    pub(super) fn receive_merged(&mut self) -> bool {
        if !self.merge.begin(&mut self.io) {
            return false;
        }
        // After the horizon is set, so that no frame arrived later than the present.
        self.advance();
        let mut batch_port = 0;
        while let Some((port, queue)) = self.merge.next(&mut self.io) {
            if port != batch_port || self.batch.len() == BATCH {
                self.take_edge_batch(PortId(batch_port));
                batch_port = port;
            }
            let socket = &mut self.io.ports[usize::from(port)].sockets[usize::from(queue)];
            self.batch.extend(socket.take_next(&mut self.io.pool));
        }
        self.take_edge_batch(PortId(batch_port));
        !self.merge.heads.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use super::*;

    /// The queues of one port. Each look at one takes some time, in which more frames arrive.
    struct Card<T> {
        queues: Vec<VecDeque<Nanos>>,
        now: u64,
        pauses: T,
    }

    impl<T: Iterator<Item = u64>> Queues for Card<T> {
        fn look_ahead(&mut self, (_, queue): Queue) -> Option<[Nanos; 2]> {
            self.now += self.pauses.next().unwrap_or(1);
            let next = self.queues[usize::from(queue)].iter().take(BATCH);
            let mut arrived = next.filter(|time| time.0 <= self.now).copied();
            arrived.next().map(|first| [first, arrived.last().unwrap_or(first)])
        }
    }

    /// The frames of each turn, where frame n arrives at time n in the queue that `spread` gives it.
    fn turns(
        frames: u64,
        spread: fn(u64) -> usize,
        pauses: impl Iterator<Item = u64>,
    ) -> Vec<Vec<u64>> {
        let mut card = Card { queues: vec![VecDeque::new(); 3], now: 0, pauses };
        (0..frames).for_each(|time| card.queues[spread(time)].push_back(Nanos(time)));
        let (mut merge, mut turns) = (Merge::with_room(3), Vec::new());
        merge.set_queues(PortId(0), 3);
        for _ in 0..frames {
            if merge.begin(&mut card) {
                let take = || {
                    let (_, queue) = merge.next(&mut card)?;
                    card.queues[usize::from(queue)].pop_front().map(|time| time.0)
                };
                turns.push(std::iter::from_fn(take).collect());
            }
        }
        turns
    }

    #[test]
    fn a_backlog_of_many_batches_comes_in_order_and_a_bounded_part_in_each_turn() {
        let lopsided = |time| [0, 1, 2][usize::from(time % 7 == 0) + usize::from(time % 700 == 0)];
        let turns = turns(3_000, lopsided, [10_000].into_iter());
        assert_eq!(turns.concat(), Vec::from_iter(0..3_000));
        assert_eq!(turns.iter().map(Vec::len).max(), Some(3 * BATCH));
    }

    #[test]
    fn a_stall_between_any_two_looks_changes_no_order() {
        for before in 0..40 {
            let pauses = std::iter::repeat_n(0, before).chain([500]);
            let turns = turns(1_000, |time| time as usize % 3, pauses);
            assert_eq!(turns.concat(), Vec::from_iter(0..1_000), "after {before} looks");
        }
    }

    #[test]
    fn one_socket_needs_no_merging_unless_it_once_had_company() {
        let mut merge = Merge::with_room(2);
        for _ in 0..2 {
            merge.set_queues(PortId(0), 1);
            assert!(!merge.is_needed());
        }
        merge.set_queues(PortId(1), 1);
        merge.set_queues(PortId(1), 0);
        assert!(merge.is_needed());
    }
}
