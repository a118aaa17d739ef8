//! Keeps gateways that share a LAN out of loops.
//!
//! A frame crosses the network unchanged, so nothing in it says that a gateway has delivered it.
//! Instead each edge port announces what it takes in, and another port that hears this withholds
//! such packets from that LAN.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ldn_api::control::Loop;
use ldn_api::flow::Match;
use ldn_api::net::Mac;
use ldn_host::listener::Listener;
use nix::poll::{PollFd, PollFlags, poll};
use socket2::{SockFilter, SockRef};

use super::beacon::{self, Beacon};
use crate::lock;
use crate::poll::Workers;

/// From one round of beacons to the next. That is longer if it has so many frames that each
/// would have less than its `SPACING`.
const ROUND: Duration = Duration::from_millis(100);
const SPACING: Duration = Duration::from_millis(5);
/// A beacon counts for four rounds and this long, so that a stall does not open a loop.
const GRACE: Duration = Duration::from_secs(1);
const LONGEST_HOLD: Duration = Duration::from_secs(600);
/// The time that other gateways get to hear of a change, or to answer.
const HEARING: Duration = Duration::from_millis(20);
/// The frames that are read from one port between two pauses.
const BATCH: usize = 64;
const PAUSE: Duration = Duration::from_millis(2);

/// A sink of frames or of a group.
#[derive(Clone, PartialEq)]
pub struct Delivery {
    pub flow: String,
    pub label: u16,
    pub gives: Match,
}

/// An edge port that is up.
#[derive(Clone, PartialEq)]
pub struct Edge {
    pub name: String,
    pub ifindex: u32,
    pub mac: Mac,
    pub worker: usize,
    pub takes: Vec<Match>,
    pub deliveries: Vec<Delivery>,
}

struct Post {
    edge: Edge,
    listener: Listener,
    /// The same socket, for the thread to wait on without the lock.
    waiting: Arc<OwnedFd>,
    frames: Vec<Vec<u8>>,
    last_round: Instant,
    next_round: Instant,
    /// By label, until when a sink is muted, and why.
    muted: BTreeMap<u16, (Instant, Loop)>,
}

fn open(ifindex: u32) -> io::Result<(Listener, Arc<OwnedFd>)> {
    let listener = Listener::of_group(ifindex, beacon::ADDRESS)?;
    let [a, b, c, d, ..] = beacon::ADDRESS.0;
    let step =
        |code: u32, skip_if_false, value| SockFilter::new(code as u16, 0, skip_if_false, value);
    SockRef::from(&listener).attach_filter(&[
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, u32::from_be_bytes([a, b, c, d])),
        step(libc::BPF_RET | libc::BPF_K, 0, u32::MAX),
        step(libc::BPF_RET | libc::BPF_K, 0, 0),
    ])?;
    let waiting = listener.as_fd().try_clone_to_owned()?.into();
    Ok((listener, waiting))
}

fn round(frames: usize) -> Duration {
    ROUND.max(SPACING * frames as u32)
}

impl Post {
    /// Announces an edge at once, and asks the others if it has anything to deliver.
    fn new(router: &str, edge: Edge) -> io::Result<Self> {
        let ((listener, waiting), lots) = (open(edge.ifindex)?, beacon::lots(&edge.takes));
        let hold_ms = (round(lots.len()) * 4 + GRACE).as_millis() as u32;
        let own = Beacon { router: router.into(), port: edge.name.clone(), ..Beacon::default() };
        let frame = |(vlan, takes)| Beacon { hold_ms, takes, ..own.clone() }.frame(edge.mac, vlan);
        let (frames, now) = (lots.into_iter().map(frame).collect(), Instant::now());
        let muted = BTreeMap::new();
        let mut post =
            Self { edge, listener, waiting, frames, last_round: now, next_round: now, muted };
        let vlans = post.edge.deliveries.iter().flat_map(|it| [0, it.gives.vlan.unwrap_or(0)]);
        for vlan in BTreeSet::from_iter(vlans) {
            post.send(&Beacon { asks: true, ..own.clone() }.frame(post.edge.mac, vlan));
        }
        post.announce(now);
        Ok(post)
    }

    /// The next round makes up for a frame that is lost.
    fn send(&self, frame: &[u8]) {
        let _ = SockRef::from(&self.listener).send_with_flags(frame, libc::MSG_DONTWAIT);
    }

    fn announce(&mut self, now: Instant) {
        self.frames.iter().for_each(|frame| self.send(frame));
        (self.last_round, self.next_round) = (now, now + round(self.frames.len()));
    }

    fn hear(&mut self, (beacon, vlan): (Beacon, u16), now: Instant) {
        if beacon.asks {
            let soonest = self.last_round + round(self.frames.len()) / 20;
            self.next_round = self.next_round.min(soonest);
        }
        let until = now + Duration::from_millis(beacon.hold_ms.into()).min(LONGEST_HOLD);
        for Delivery { flow, label, gives } in &self.edge.deliveries {
            if beacon.takes.iter().any(|it| beacon::would_return(gives, self.edge.mac, it, vlan)) {
                let mut cause = Loop::default();
                (cause.flow, cause.port) = (flow.clone(), self.edge.name.clone());
                (cause.gateway, cause.gateway_port) = (beacon.router.clone(), beacon.port.clone());
                let earlier = self.muted.get(label).map_or(until, |it| it.0);
                self.muted.insert(*label, (until.max(earlier), cause));
            }
        }
    }

    fn take_turn(&mut self) {
        let now = Instant::now();
        for _ in 0..BATCH {
            let Ok(Some(heard)) = self.listener.receive() else { break };
            Beacon::parse(heard.bytes).into_iter().for_each(|beacon| self.hear(beacon, now));
        }
        self.muted.retain(|_, (until, _)| *until > now);
        if self.next_round <= now {
            self.announce(now);
        }
    }
}

struct Watch {
    workers: Arc<Workers>,
    posts: Vec<Post>,
    /// The sinks that the workers have been told to mute, by worker and label.
    told: BTreeSet<(usize, u16)>,
}

impl Watch {
    fn take_turn(&mut self) {
        self.posts.iter_mut().for_each(Post::take_turn);
        let mut muted = BTreeSet::new();
        for post in &self.posts {
            for (&label, (_, Loop { flow, port, gateway, .. })) in &post.muted {
                muted.insert((post.edge.worker, label));
                if !self.told.contains(&(post.edge.worker, label)) {
                    tracing::warn!(flow, port, gateway = ?gateway, "not delivered, because that gateway would take it in again");
                }
            }
        }
        let changes = muted.symmetric_difference(&self.told);
        let changes = changes.map(|place| (place.0, (place.1, muted.contains(place))));
        self.workers.each(changes, |worker, (label, is_so)| worker.engine.mute_sink(label, is_so));
        self.told = muted;
    }
}

fn keep_watch(watch: &Mutex<Watch>) -> ! {
    loop {
        let (sockets, due) = {
            let mut watch = lock(watch);
            watch.take_turn();
            let due = watch.posts.iter().map(|post| post.next_round).min();
            (Vec::from_iter(watch.posts.iter().map(|post| post.waiting.clone())), due)
        };
        std::thread::sleep(PAUSE);
        // It must soon notice a port that is new.
        let wait = due.map_or(ROUND, |due| due.saturating_duration_since(Instant::now()));
        let mut fds =
            Vec::from_iter(sockets.iter().map(|it| PollFd::new(it.as_fd(), PollFlags::POLLIN)));
        // An error is an interruption, after which we look at every socket anyway.
        let _ = poll(&mut fds, wait.min(ROUND).as_millis() as u16);
    }
}

/// It has no socket and no thread until the router carries frames or a group.
pub struct Guard {
    watch: Arc<Mutex<Watch>>,
    is_running: bool,
}

impl Guard {
    pub fn new(workers: Arc<Workers>) -> Self {
        let watch = Watch { workers, posts: Vec::new(), told: BTreeSet::new() };
        Self { watch: Arc::new(Mutex::new(watch)), is_running: false }
    }

    /// Returns when other gateways have had time to act on what is new, and their answers are in force.
    pub fn change_to(&mut self, router: &str, mut edges: Vec<Edge>) {
        edges.retain(|edge| !edge.takes.is_empty() || !edge.deliveries.is_empty());
        let mut watch = lock(&self.watch);
        let (mut old, mut has_news) = (std::mem::take(&mut watch.posts), false);
        for edge in edges {
            let before = old.extract_if(.., |post| post.edge.name == edge.name).next();
            if before.as_ref().is_some_and(|post| post.edge == edge) {
                watch.posts.extend(before);
                continue;
            }
            let port = edge.name.clone();
            match Post::new(router, edge) {
                Ok(mut post) => {
                    post.muted = before.map(|it| it.muted).unwrap_or_default();
                    let own = &post.edge.deliveries;
                    post.muted.retain(|label, it| {
                        own.iter().any(|own| (own.label, &own.flow) == (*label, &it.1.flow))
                    });
                    watch.posts.push(post);
                    has_news = true;
                }
                Err(error) => {
                    tracing::warn!(port, "a loop through this port would not be noticed: {error}")
                }
            }
        }
        drop(watch);
        if has_news {
            if !std::mem::replace(&mut self.is_running, true) {
                let watch = self.watch.clone();
                let thread = std::thread::Builder::new().name("ldn-lan".into());
                self.is_running = thread.spawn(move || keep_watch(&watch)).is_ok();
            }
            std::thread::sleep(HEARING);
        }
        lock(&self.watch).take_turn();
    }

    pub fn loops(&self) -> Vec<Loop> {
        let watch = lock(&self.watch);
        watch.posts.iter().flat_map(|post| post.muted.values()).map(|it| it.1.clone()).collect()
    }
}
