//! Where to draw each node.

use std::collections::VecDeque;

use fastrand::Rng;

pub type Point = [f64; 2];

/// Each node keeps its distance to at most this many others, so the work grows only linearly.
const PIVOTS: usize = 320;
const EPOCHS: usize = 30;

fn hops_from(start: usize, neighbours: &[Vec<usize>]) -> Vec<Option<u32>> {
    let (mut hops, mut queue) = (vec![None; neighbours.len()], VecDeque::from([(start, 0)]));
    hops[start] = Some(0);
    while let Some((node, distance)) = queue.pop_front() {
        for &next in &neighbours[node] {
            if hops[next].is_none() {
                hops[next] = Some(distance + 1);
                queue.push_back((next, distance + 1));
            }
        }
    }
    hops
}

/// Places nodes about as far apart as they are in hops, by stochastic descent on that stress.
pub fn by_hops(neighbours: &[Vec<usize>]) -> Vec<Point> {
    let mut rng = Rng::with_seed(1);
    let mut pairs: Vec<(usize, usize, f64)> = Vec::new();
    let pivots = PIVOTS.min((PIVOTS * PIVOTS * 4 / neighbours.len().max(1)).max(8));
    for pivot in rng.choose_multiple(0..neighbours.len(), pivots) {
        let hops = hops_from(pivot, neighbours);
        let apart = hops.iter().flatten().max().map_or(1, |furthest| furthest + 2);
        let others = hops.iter().enumerate().filter(|&(node, _)| node != pivot);
        pairs.extend(others.map(|(node, hops)| (pivot, node, hops.unwrap_or(apart).into())));
    }
    pairs.extend(
        neighbours.iter().enumerate().flat_map(|(a, next)| next.iter().map(move |&b| (a, b, 1.0))),
    );
    let longest = pairs.iter().fold(1.0, |most, pair| pair.2.max(most));
    let mut points: Vec<Point> = neighbours.iter().map(|_| [rng.f64(), rng.f64()]).collect();
    for epoch in 0..EPOCHS {
        // At first every pair is put right at once, and in the end a link by a tenth.
        let step = longest
            * longest
            * (0.1 / (longest * longest)).powf(epoch as f64 / (EPOCHS - 1) as f64);
        rng.shuffle(&mut pairs);
        for &(a, b, wanted) in &pairs {
            let apart = [0, 1].map(|axis| points[a][axis] - points[b][axis]);
            let distance = apart[0].hypot(apart[1]).max(1e-9);
            let pull = (step / (wanted * wanted)).min(1.0) * (distance - wanted) / distance / 2.0;
            for axis in [0, 1] {
                points[a][axis] -= pull * apart[axis];
                points[b][axis] += pull * apart[axis];
            }
        }
    }
    lay_flat(points)
}

/// Turns the points so that they spread most from left to right, with the first on the left.
fn lay_flat(points: Vec<Point>) -> Vec<Point> {
    let mean =
        [0, 1].map(|axis| points.iter().map(|it| it[axis]).sum::<f64>() / points.len() as f64);
    let centred = || points.iter().map(|it| [it[0] - mean[0], it[1] - mean[1]]);
    let [cross, stretch] =
        centred().fold([0.0; 2], |sum, [x, y]| [sum[0] + 2.0 * x * y, sum[1] + x * x - y * y]);
    let (sin, cos) = (cross.atan2(stretch) / 2.0).sin_cos();
    let side = centred().next().map_or(1.0, |[x, y]| -(x * cos + y * sin).signum());
    centred().map(|[x, y]| [side * (x * cos + y * sin), y * cos - x * sin]).collect()
}

/// Places nodes by latitude and longitude, if nearly all have them. The rest go near neighbours.
pub fn by_position(positions: &[Option<Point>], neighbours: &[Vec<usize>]) -> Option<Vec<Point>> {
    let known: Vec<Point> = positions.iter().flatten().copied().collect();
    if known.len() * 5 < positions.len() * 4 || known.windows(2).all(|pair| pair[0] == pair[1]) {
        return None;
    }
    let narrowing =
        (known.iter().map(|it| it[0]).sum::<f64>() / known.len() as f64).to_radians().cos();
    let place = |node: usize| {
        let nearest = || {
            let hops = hops_from(node, neighbours).into_iter().zip(positions);
            hops.filter_map(|(hops, position)| hops.zip(*position)).min_by_key(|it| it.0)
        };
        let beside = || nearest().map_or(known[0], |(_, it)| it).map(|degrees| degrees + 0.5);
        let [latitude, longitude] = positions[node].unwrap_or_else(beside);
        [longitude * narrowing, -latitude]
    };
    Some((0..positions.len()).map(place).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_of_routers_is_drawn_from_left_to_right() {
        let neighbours: Vec<Vec<usize>> =
            (0..6).map(|n: usize| (0..6).filter(|&m| n.abs_diff(m) == 1).collect()).collect();
        let points = by_hops(&neighbours);
        assert!(points.windows(2).all(|pair| pair[1][0] - pair[0][0] > 0.8), "{points:?}");
    }
}
