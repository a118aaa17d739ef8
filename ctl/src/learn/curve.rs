//! The burst that a stream needs at any rate, from one pass and in little memory.
//!
//! A *window* is a run of packets, taken as a point: how long it lasted, and how much it held. A
//! bucket covers the stream if its line, `burst + rate·t`, passes above every window. Only the
//! windows on the upper convex hull can touch such a line, so only those are kept.

use std::cell::OnceCell;

/// Real streams need a dozen or two. Beyond this a hull is made coarser, but only ever higher.
const CORNERS: usize = 64;

#[derive(Clone, Copy, Debug)]
struct Point {
    time: f64,
    amount: f64,
}

impl Point {
    fn slope_to(self, other: Self) -> f64 {
        (other.amount - self.amount) / (other.time - self.time)
    }

    /// The height at `time` of the line through this point.
    fn along(self, slope: f64, time: f64) -> f64 {
        self.amount + slope * (time - self.time)
    }

    fn is_above(self, left: Self, right: Self) -> bool {
        (self.amount - left.amount) * (right.time - left.time)
            > (right.amount - left.amount) * (self.time - left.time)
    }
}

/// The corners of an upper convex hull, in the order of their times, which all differ.
#[derive(Clone, Debug, Default)]
struct Hull(Vec<Point>);

impl Hull {
    fn add(&mut self, point: Point) {
        let corners = &mut self.0;
        let mut at = corners.partition_point(|it| it.time < point.time);
        match corners.get(at).copied() {
            Some(same) if same.time == point.time => {
                corners[at].amount = same.amount.max(point.amount)
            }
            Some(next) if at > 0 && !point.is_above(corners[at - 1], next) => return,
            _ => corners.insert(at, point),
        }
        while at + 2 < corners.len() && !corners[at + 1].is_above(corners[at], corners[at + 2]) {
            corners.remove(at + 1);
        }
        while at >= 2 && !corners[at - 1].is_above(corners[at - 2], corners[at]) {
            at -= 1;
            corners.remove(at);
        }
    }

    fn join(&mut self, points: impl IntoIterator<Item = Point>) {
        points.into_iter().for_each(|point| self.add(point));
        while self.0.len() > CORNERS {
            self.coarsen();
        }
    }

    /// Replaces an edge by the point where its neighbours meet. It picks the edge for which that
    /// adds least, as a share of the burst that belongs to the edge's rate.
    fn coarsen(&mut self) {
        let first = self.0[0];
        let choices = self.0.array_windows().map(|&[a, b, c, d]| {
            let (before, own, after) = (a.slope_to(b), b.slope_to(c), c.slope_to(d));
            let share = if before > after { (own - after) / (before - after) } else { 0.0 };
            let time = (b.time + share * (c.time - b.time)).clamp(b.time, c.time);
            let amount = b.along(before, time).max(c.along(after, time));
            let burst = b.along(own, first.time) - first.amount;
            (((amount - b.along(own, time)) / burst).abs(), Point { time, amount })
        });
        let cheapest = choices.enumerate().min_by(|(_, (a, _)), (_, (b, _))| a.total_cmp(b));
        if let Some((at, (_, point))) = cheapest {
            self.0.splice(at + 1..at + 3, [point]);
        }
    }
}

/// Some packets in a row. Amounts count from the start of the stream.
#[derive(Clone, Debug)]
struct Stretch {
    packets: u64,
    /// Where a window can start, negated, so that adding its end to it gives the window.
    starts: Hull,
    ends: Hull,
    windows: Hull,
}

impl Stretch {
    fn followed_by(mut self, next: Self) -> Self {
        let across = self.starts.0.iter().flat_map(|start| {
            let window = |end: &Point| Point {
                time: end.time + start.time,
                amount: end.amount + start.amount,
            };
            next.ends.0.iter().map(window)
        });
        self.windows.join(next.windows.0.into_iter().chain(across));
        self.starts.join(next.starts.0);
        self.ends.join(next.ends.0);
        Self { packets: self.packets + next.packets, ..self }
    }
}

/// Times are in nanoseconds, amounts in packets or in bytes, and rates in amounts a nanosecond.
#[derive(Clone, Debug, Default)]
pub struct Curve {
    total: f64,
    /// Only stretches of equal length are joined, as the digits of a binary counter carry. So no
    /// hull is made coarser more often than the count has digits, and the errors do not pile up.
    stretches: Vec<Stretch>,
    /// The windows of them all.
    whole: OnceCell<Hull>,
}

impl Curve {
    /// Adds a packet that came no earlier than the last.
    pub fn add(&mut self, time: f64, amount: f64) {
        let hull = |time, amount| Hull(vec![Point { time, amount }]);
        let (starts, ends) = (hull(-time, -self.total), hull(time, self.total + amount));
        let mut new = Stretch { packets: 1, starts, ends, windows: hull(0.0, amount) };
        while let Some(last) = self.stretches.pop_if(|last| last.packets == new.packets) {
            new = last.followed_by(new);
        }
        self.stretches.push(new);
        self.total += amount;
        self.whole.take();
    }

    /// The curve that packets `factor` times as large would have given.
    pub fn scaled(&self, factor: f64) -> Self {
        let mut stretches = self.stretches.clone();
        for Stretch { starts, ends, windows, .. } in &mut stretches {
            let corners = [starts, ends, windows].into_iter().flat_map(|hull| &mut hull.0);
            corners.for_each(|corner| corner.amount *= factor);
        }
        Self { total: self.total * factor, stretches, whole: OnceCell::new() }
    }

    fn windows(&self) -> &[Point] {
        let joined = || self.stretches.iter().cloned().reduce(Stretch::followed_by);
        &self.whole.get_or_init(|| joined().map(|it| it.windows).unwrap_or_default()).0
    }

    /// The smallest bucket that passes every packet at `rate`.
    pub fn burst(&self, rate: f64) -> f64 {
        self.windows().iter().map(|it| it.along(rate, 0.0)).fold(0.0, f64::max)
    }

    /// The rate of the bucket that allows least in a window of this length.
    pub fn rate_over(&self, time: f64) -> f64 {
        let edge = self.windows().array_windows().find(|[_, right]| right.time > time);
        edge.map_or(0.0, |&[left, right]| left.slope_to(right))
    }

    /// About the shortest time in which `amount` came, or infinity if it never did.
    pub fn time_for(&self, amount: f64) -> f64 {
        let edge = self.windows().array_windows().find(|[_, right]| right.amount >= amount);
        edge.map_or(f64::INFINITY, |&[left, right]| {
            left.time + (amount - left.amount).max(0.0) / left.slope_to(right)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The curve's burst, and the depth to which a bucket is really drawn down.
    fn bursts(packets: &[(f64, f64)], rate: f64) -> (f64, f64) {
        let (mut curve, mut level, mut deepest, mut last) = (Curve::default(), 0f64, 0f64, 0.0);
        for &(time, amount) in packets {
            curve.add(time, amount);
            level = (level - rate * (time - last)).max(0.0) + amount;
            (deepest, last) = (deepest.max(level), time);
        }
        let mut hulls = curve.stretches.iter().flat_map(|it| [&it.starts, &it.ends, &it.windows]);
        assert!(curve.stretches.len() <= 12 && hulls.all(|it| it.0.len() <= CORNERS));
        (curve.burst(rate), deepest)
    }

    #[test]
    fn the_burst_is_that_of_a_bucket_at_any_rate() {
        for seed in 0..200 {
            let (mut random, mut time) = (fastrand::Rng::with_seed(seed), 0.0);
            let packets = Vec::from_iter((0..300).map(|_| {
                time += f64::from(random.u32(..1_000_000) >> random.u32(..24));
                (time, f64::from(random.u32(60..1_500)))
            }));
            let (found, needed) = bursts(&packets, random.f64() * 0.05);
            assert!((found - needed).abs() < 1e-3, "seed {seed}: {found} for {needed}");
        }
    }

    #[test]
    fn a_sender_that_drifts_for_ever_takes_little_memory_and_is_still_covered_closely() {
        for power in [0.7, 1.4] {
            let packets = Vec::from_iter((0..3_000).map(|n| (f64::from(n).powf(power) * 1e6, 1.0)));
            let mean = 3_000.0 / packets[2_999].0;
            for factor in [0.5, 1.0, 1.2, 2.0, 10.0] {
                let (found, needed) = bursts(&packets, mean * factor);
                assert!(found > needed - 1e-6 && found < needed * 1.05 + 1.0, "{found} {needed}");
            }
        }
    }
}
