//! The engine alone: from parsing a frame to taking it off its queue, with no kernel.
//!
//! The time includes writing each frame's 60 bytes afresh, as a network card would.

use std::ptr::NonNull;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use anyhow::{Result, anyhow, ensure};
use crossbeam_queue::ArrayQueue;
use etherparse::{IpNumber, Ipv4Header};
use ldn_api::admission::Ledger;
use ldn_api::config::Config;
use ldn_api::net::{LinkLabel, Mac, PortId};
use ldn_api::source::Source;
use ldn_api::units::{Nanos, Rate};
use ldn_dataplane::{ALIGNMENT, UmemFrame};
use ldn_engine::{Class, Engine, FlowId, Frame, Handover, Interface, Io, Shaper};
use ldn_host::thread;

use super::figures::Figures;
use super::frames::{self, Stack};
use crate::system;

const CYCLE: u64 = 1_000_000;
const BATCH: u64 = 64;
const PER_CYCLE: u64 = 256;
const CYCLES: u64 = 40_000;
const EDGE: PortId = PortId(0);
const OUT: PortId = PortId(1);
const CORE: PortId = PortId(2);

/// The out-ports among which the paths of many flows choose.
const FAN_OUT: u16 = 8;

const LENGTH: usize = 60;
/// Where the cycle label ends.
const TAIL: usize = 18;
/// More than are ever on their way.
const FRAMES: usize = 2_048;

#[derive(Clone)]
#[repr(align(2048))]
struct Buffer([u8; ALIGNMENT]);

/// `ldnd`'s own kind of frame, in buffers that are never freed.
fn frames() -> Vec<UmemFrame> {
    let buffers = vec![Buffer([0; ALIGNMENT]); FRAMES].leak().iter_mut();
    // SAFETY: each buffer is aligned, lives for ever, and goes to one frame.
    buffers
        .map(|buffer| unsafe { UmemFrame::new(NonNull::from(&mut buffer.0).cast(), 0) })
        .collect()
}

/// The same buffer, holding a new frame. Frames start on different lines of their buffers, or
/// they would all compete for a few sets of the cache and we would measure that.
fn renewed(frame: UmemFrame) -> UmemFrame {
    let address = frame.start().addr().get();
    let start = 256 + address / ALIGNMENT % 16 * 64;
    // SAFETY: the old frame is gone, and the new one lies within the same buffer.
    unsafe { UmemFrame::new(frame.start().sub(address % ALIGNMENT).add(start), LENGTH) }
}

/// A card that takes every frame at once.
#[derive(Default)]
struct Card<'r> {
    free: Vec<UmemFrame>,
    to_other_worker: Option<&'r ArrayQueue<Handover<UmemFrame>>>,
}

impl Io for Card<'_> {
    type Frame = UmemFrame;

    fn allocate(&mut self, _: usize) -> Option<UmemFrame> {
        None
    }

    #[inline]
    fn release(&mut self, frame: UmemFrame) {
        self.free.push(frame);
    }

    #[inline]
    fn send(&mut self, _: PortId, frame: UmemFrame) -> Result<(), UmemFrame> {
        self.free.push(frame);
        Ok(())
    }

    #[inline]
    fn hand_over(
        &mut self,
        _: usize,
        handover: Handover<UmemFrame>,
    ) -> Result<(), Handover<UmemFrame>> {
        match self.to_other_worker {
            Some(ring) => ring.push(handover),
            None => Err(handover),
        }
    }
}

/// The core ports after the first three have the labels 4, 5 and so on.
fn config(out_worker: usize, more_ports: u16) -> Result<Config> {
    let port =
        |name: &str, keys: &str| format!("[[port]]\nname = '{name}'\nrate = '400Gbps'\n{keys}\n");
    let text = format!(
        "version = 1\nname = 'bench'\ncycle = '{CYCLE}ns'\nclock.origin = '0'\npoll.cpus = {:?}\n{}{}{}\
         [[route]]\nprefix = '198.18.1.0/24'\nport = 'out'\n",
        Vec::from_iter(0..=out_worker),
        port("edge", "role = 'edge'"),
        port("out", &format!("role = 'core'\nmapping = 2\nworker = {out_worker}")),
        port("core", "role = 'core'\nmapping = 2"),
    );
    let more = (0..more_ports).map(|n| port(&format!("more{n}"), "role = 'core'\nmapping = 2"));
    Ok(Config::parse(&Source::new("benchmark", &(text + &more.collect::<String>())))?)
}

/// A router with `flows` flows, each of which may send `per_cycle` packets in every cycle.
fn router(config: &Config, worker: usize, flows: u32, per_cycle: u64) -> Result<Engine<UmemFrame>> {
    let mut engine = Engine::for_worker(config, 1, Nanos(0), worker);
    for port in config.port_ids() {
        engine.set_interface(
            &mut Card::default(),
            port,
            Some(Interface { mac: Mac([2; 6]), mtu: 1_500 }),
        );
    }
    let mut ledger = Ledger::new(config);
    for n in 0..flows {
        let mut flow = super::numbered_flow(n);
        flow.path = vec![LinkLabel(2); 4];
        flow.burst = flow.max_packet * per_cycle;
        flow.rate = Rate(flow.burst.0 * 8 * Nanos::SECOND.0 / CYCLE);
        let grant = ledger.admit(config, &flow, None).map_err(|fault| anyhow!(fault.message))?;
        engine.add_flow(Shaper::new(FlowId(n), &flow, &grant));
    }
    Ok(engine)
}

/// Millions of packets a second. `vary` can change each frame, and `after_batch` does what the poll
/// loop does between batches.
fn drive(
    engine: &mut Engine<UmemFrame>,
    card: &mut Card,
    stack: Stack,
    flows: u32,
    mut vary: impl FnMut(&mut [u8]),
    mut after_batch: impl FnMut(&mut Card, Nanos),
) -> f64 {
    let mut template = frames::frame([2; 6], stack, LENGTH);
    // Flows take turns in an order that no prefetcher can guess.
    let mut order: Vec<u32> = (0..flows).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut order);
    let order = order.repeat(BATCH as usize / order.len() + 1);
    let mut turns = order.chunks_exact(BATCH as usize).cycle();
    let (mut ring, transport) = (Vec::with_capacity(BATCH as usize), stack.transport());
    let start = Instant::now();
    for batch in 0..CYCLES * PER_CYCLE / BATCH {
        let now = Nanos(batch * BATCH * CYCLE / PER_CYCLE);
        frames::set_cycle(&mut template, stack, now.0 / CYCLE);
        let flows = turns.next().unwrap_or_default();
        ring.extend(card.free.drain(card.free.len().saturating_sub(flows.len())..).map(renewed));
        for (frame, flow) in ring.iter_mut().zip(flows) {
            frame.bytes_mut()[..LENGTH].copy_from_slice(&template[..LENGTH]);
            frame.bytes_mut()[transport..][..4].copy_from_slice(&flow.to_be_bytes());
            vary(frame.bytes_mut());
        }
        engine.advance(now);
        if stack == Stack::None {
            flows.iter().for_each(|&flow| engine.expect(FlowId(flow)));
            let classes = flows.iter().map(|&flow| Class::Flow(FlowId(flow)));
            let arrivals = classes.zip(ring.drain(..)).map(|(class, frame)| (class, now, frame));
            engine.receive_all(card, EDGE, arrivals);
        } else {
            engine.receive_all(card, CORE, ring.drain(..).map(|frame| (Class::Core, now, frame)));
        }
        engine.transmit(card);
        after_batch(card, now);
    }
    (CYCLES * PER_CYCLE) as f64 / start.elapsed().as_secs_f64() / 1e6
}

fn check_all_forwarded(
    engine: &Engine<UmemFrame>,
    ports: impl IntoIterator<Item = PortId>,
) -> Result<()> {
    let counts: Vec<_> = ports.into_iter().map(|port| engine.port_traffic(port)).collect();
    let forwarded: u64 = counts.iter().map(|(traffic, _)| traffic.sent + traffic.queued).sum();
    ensure!(forwarded == CYCLES * PER_CYCLE, "the engine did not forward every packet: {counts:?}");
    Ok(())
}

fn one_worker(stack: Stack, flows: u32) -> Result<f64> {
    let admitted = if stack == Stack::None { flows } else { 0 };
    let mut card = Card { free: frames(), to_other_worker: None };
    let mut engine = router(&config(0, 0)?, 0, admitted, PER_CYCLE.div_ceil(flows.into()))?;
    let rate = drive(&mut engine, &mut card, stack, flows, |_| {}, |_, _| {});
    check_all_forwarded(&engine, [OUT]).map(|()| rate)
}

/// What follows the cycle label: a path of two to five more links, and the flow's own addresses.
fn random_tail(rng: &mut fastrand::Rng) -> [u8; LENGTH - TAIL] {
    let (links, mut tail) = (rng.u32(2..=5), Vec::new());
    for link in 1..=links {
        let label = 0xe_0000 + 4 + rng.u32(..u32::from(FAN_OUT));
        tail.extend((label << 12 | u32::from(link == links) << 8 | 0xff).to_be_bytes());
    }
    let [from, to] = [(); 2].map(|()| [198, 18, rng.u8(..), rng.u8(..)]);
    let payload = (LENGTH - TAIL - tail.len() - 20) as u16;
    let header =
        Ipv4Header::new(payload, 64, IpNumber::UDP, from, to).expect("the payload is short");
    header.write(&mut tail).expect("a vector takes any length");
    std::array::from_fn(|at| tail.get(at).copied().unwrap_or_default())
}

/// A core router whose packets are of many flows, each with a path of its own.
fn many_paths(flows: usize) -> Result<f64> {
    let (config, mut rng) = (config(0, FAN_OUT)?, fastrand::Rng::with_seed(1));
    let tails: Vec<_> = (0..flows).map(|_| random_tail(&mut rng)).collect();
    let mut turns = tails.iter().cycle();
    let vary = |frame: &mut [u8]| {
        turns.next().into_iter().for_each(|tail| frame[TAIL..LENGTH].copy_from_slice(tail));
    };
    let (mut engine, mut card) =
        (router(&config, 0, 0, 0)?, Card { free: frames(), to_other_worker: None });
    let rate = drive(&mut engine, &mut card, Stack::Planned, 1, vary, |_, _| {});
    check_all_forwarded(&engine, config.port_ids()).map(|()| rate)
}

/// One worker maps, and another on a second core gates. The frames go back on a ring too.
fn two_workers(cpus: [usize; 2]) -> Result<f64> {
    let config = config(1, 0)?;
    let (mut first, mut second) = (router(&config, 0, 0, 0)?, router(&config, 1, 0, 0)?);
    let (handovers, returns) = (ArrayQueue::new(2_048), ArrayQueue::new(FRAMES));
    let (time, done) = (std::sync::atomic::AtomicU64::new(0), AtomicBool::new(false));
    let rate = std::thread::scope(|scope| {
        let gating = scope.spawn(|| {
            let (pinned, mut card) = (thread::pin(&cpus[..1]), Card::default());
            while !(done.load(Ordering::Acquire) && handovers.is_empty()) {
                second.advance(Nanos(time.load(Ordering::Relaxed)));
                std::iter::from_fn(|| handovers.pop())
                    .take(4 * BATCH as usize)
                    .for_each(|it| second.accept(&mut card, it));
                second.transmit(&mut card);
                card.free.drain(..).for_each(|frame| _ = returns.push(frame));
            }
            pinned
        });
        let mut card = Card { free: frames(), to_other_worker: Some(&handovers) };
        let rate = drive(
            &mut first,
            &mut card,
            Stack::Planned,
            1,
            |_| {},
            |card, now| {
                time.store(now.0, Ordering::Relaxed);
                while handovers.len() > PER_CYCLE as usize {
                    std::hint::spin_loop();
                }
                card.free.extend(std::iter::from_fn(|| returns.pop()).take(2 * BATCH as usize));
            },
        );
        done.store(true, Ordering::Release);
        system::join(gating).map(|()| rate)
    })?;
    check_all_forwarded(&second, [OUT]).map(|()| rate)
}

/// The nanoseconds that a cycle with no packets takes.
fn idle_cycle(flows: u32) -> Result<f64> {
    let (mut engine, mut card) = (router(&config(0, 0)?, 0, flows, 1)?, Card::default());
    let (cycles, start) = (2_000_000, Instant::now());
    for cycle in 0..cycles {
        engine.advance(Nanos(cycle * CYCLE));
        engine.transmit(&mut card);
        std::hint::black_box(engine.next_wake());
    }
    Ok(start.elapsed().as_nanos() as f64 / cycles as f64)
}

pub fn round(figures: &mut Figures) -> Result<()> {
    let cpus = thread::cpus()?;
    let (first, last) = (cpus[0], cpus[cpus.len() - 1]);
    system::on_cpu(last, || {
        for (name, stack, flows) in [
            ("core_mpps", Stack::Planned, 1),
            ("core_routed_mpps", Stack::Routed, 1),
            ("ingress_1_flow_mpps", Stack::None, 1),
            ("ingress_mpps", Stack::None, 10_000),
            ("ingress_100000_flows_mpps", Stack::None, 100_000),
        ] {
            figures.add(name, one_worker(stack, flows)?);
        }
        figures.add("core_100000_flows_mpps", many_paths(100_000)?);
        if first != last {
            figures.add("core_two_workers_mpps", two_workers([first, last])?);
        }
        figures.add("idle_cycle_no_flows_ns", idle_cycle(0)?);
        figures.add("idle_cycle_100000_flows_ns", idle_cycle(100_000)?);
        figures.add("engine_bytes_per_flow", size_of::<Option<Shaper>>() as f64);
        Ok(())
    })
}
