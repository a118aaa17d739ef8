//! A network, drawn with its links in the colour of their load.

use std::collections::BTreeMap;

use maud::{Markup, html};

use crate::layout::{self, Point};
use crate::plot::{INK, WIDTH, picture, short};

/// From light to dark, so that they can be told apart in grey too.
const COLOURS: [&str; 5] = ["#a5d3c8", "#4fa8c4", "#e8a33d", "#d9572b", "#8f1330"];
const IDLE: &str = "#dde2e8";
const MARGIN: f64 = 60.0;
const TALLEST: f64 = 640.0;
/// With more nodes than this, names show only under the pointer.
const NAMED: usize = 60;

struct Node {
    name: String,
    position: Option<Point>,
    is_router: bool,
}

/// Nodes, and the load from each to the next.
#[derive(Default)]
pub struct Map {
    nodes: Vec<Node>,
    loads: BTreeMap<[usize; 2], f64>,
}

fn percent(share: f64) -> String {
    let digits = (2.0 - (share * 100.0).max(1e-4).log10()).clamp(0.0, 6.0) as usize;
    format!("{:.*}%", if share == 0.0 { 0 } else { digits }, share * 100.0)
}

impl Map {
    /// Adds a router or a host, perhaps with its latitude and longitude, and returns its number.
    pub fn add_node(&mut self, name: &str, position: Option<[f64; 2]>, is_router: bool) -> usize {
        self.nodes.push(Node { name: name.into(), position, is_router });
        self.nodes.len() - 1
    }

    /// Adds one direction of a link, with its load from 0 to 1. Of parallel ones, the fullest shows.
    pub fn add_link(&mut self, ends: [usize; 2], load: f64) {
        if ends[0] != ends[1] {
            let most = self.loads.entry(ends).or_default();
            *most = most.max(load);
        }
    }

    /// The nodes' places in the picture, and its height.
    fn places(&self) -> (Vec<Point>, f64) {
        let mut neighbours = vec![Vec::new(); self.nodes.len()];
        for &[a, b] in self.loads.keys() {
            neighbours[a].push(b);
            neighbours[b].push(a);
        }
        let positions: Vec<_> = self.nodes.iter().map(|node| node.position).collect();
        let points = layout::by_position(&positions, &neighbours)
            .unwrap_or_else(|| layout::by_hops(&neighbours));
        let [(left, width), (top, height)] = [0, 1].map(|axis| {
            let along = || points.iter().map(|point| point[axis]);
            let least = along().reduce(f64::min).unwrap_or(0.0);
            (least, (along().fold(least, f64::max) - least).max(1e-9))
        });
        let tallest = (self.nodes.len() as f64 * 30.0).min(TALLEST);
        let scale = ((WIDTH - 2.0 * MARGIN) / width).min(tallest / height);
        // A crowded map gains more from the room than it loses by being stretched.
        let across = if self.nodes.len() > NAMED { (WIDTH - 2.0 * MARGIN) / width } else { scale };
        let place = |[x, y]: Point| {
            [WIDTH / 2.0 + (x - left - width / 2.0) * across, MARGIN + (y - top) * scale].map(short)
        };
        (points.into_iter().map(place).collect(), short(height * scale + 1.5 * MARGIN))
    }

    pub(crate) fn draw(&self) -> Markup {
        let ((places, height), is_sparse) = (self.places(), self.nodes.len() <= NAMED);
        let fullest = self.loads.values().copied().fold(0.0, f64::max);
        let full = [0.001, 0.01, 0.1].into_iter().find(|&full| fullest <= full).unwrap_or(1.0);
        let step = full / COLOURS.len() as f64;
        let colour = |load: f64| {
            if load > 0.0 { COLOURS[((load / step) as usize).min(COLOURS.len() - 1)] } else { IDLE }
        };
        // The fullest last, so that they lie on top.
        let mut links = Vec::from_iter(&self.loads);
        links.sort_by(|a, b| a.1.total_cmp(b.1));
        let body = html! {
            @for (index, colour) in [IDLE].iter().chain(&COLOURS).enumerate() {
                @let x = MARGIN + index as f64 * 130.0;
                rect x=(x) y="10" width="22" height="8" fill=(colour) {}
                text x=(x + 28.0) y="18" { @if index == 0 { "idle" } @else { "up to " (percent(step * index as f64)) } }
            }
            @for (&[a, b], &load) in links {
                @let ([x, y], far) = (places[a], places[b]);
                path d={ "M" (x) " " (y) "L" (short((x + far[0]) / 2.0)) " " (short((y + far[1]) / 2.0)) } stroke=(colour(load))
                    stroke-width=(if is_sparse { 5.0 } else { short(0.7 + 1.6 * (load / full).min(1.0)) }) {
                    title { (self.nodes[a].name) " → " (self.nodes[b].name) ": " (percent(load)) }
                }
            }
            @for (node, [x, y]) in self.nodes.iter().zip(places) {
                circle cx=(x) cy=(y) r=(if is_sparse { 7.0 } else { 2.5 }) stroke=(INK) fill=(if node.is_router { INK } else { "#fff" }) {
                    title { (node.name) }
                }
                @if is_sparse {
                    text x=(x) y=(y - 12.0) text-anchor="middle" fill="#1c2530" stroke="#fff" stroke-width="3" paint-order="stroke" { (node.name) }
                }
            }
        };
        picture(height, "The network and its load", body)
    }
}
