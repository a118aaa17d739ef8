//! What is yet to happen, in order of time, and at one time in order of planning.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use ldn_api::units::Nanos;

pub struct Agenda<T> {
    /// The time, a serial number and a place in `items`. The heap moves only these.
    order: BinaryHeap<Reverse<(Nanos, u64, usize)>>,
    items: Vec<Option<T>>,
    free: Vec<usize>,
    serial: u64,
}

impl<T> Default for Agenda<T> {
    fn default() -> Self {
        Self { order: BinaryHeap::new(), items: Vec::new(), free: Vec::new(), serial: 0 }
    }
}

impl<T> Agenda<T> {
    pub fn add(&mut self, time: Nanos, item: T) {
        let place = self.free.pop().unwrap_or_else(|| {
            self.items.push(None);
            self.items.len() - 1
        });
        self.items[place] = Some(item);
        self.serial += 1;
        self.order.push(Reverse((time, self.serial, place)));
    }

    pub fn next_until(&mut self, end: Nanos) -> Option<(Nanos, T)> {
        let &Reverse((time, _, place)) =
            self.order.peek().filter(|Reverse((time, ..))| *time <= end)?;
        self.order.pop();
        self.free.push(place);
        Some((time, self.items[place].take()?))
    }
}
