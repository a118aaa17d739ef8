//! The CPU time that four forwarders take for a packet, from a plain sender to a plain receiver.
//!
//! Two cores cannot hold four forwarders that spin, so each position is measured alone, and they are added.
//! On veth a frame's XDP program and its copy run on the CPU that sent it. So each forwarder's time
//! includes the next one's receiving, or the receiver's, and the first one's is taken from the sender's.

use anyhow::{Result, ensure};
use ldn_api::units::Nanos;

use super::figures::Figures;
use super::forward::best_testpmd;
use super::forwarders::{Forwarder, Position, ROUTER_MAC};
use super::frames::{self, Stack};
use super::generator::Generator;
use super::rig::{self, Rig, Trial};
use super::row::Row;
use crate::lab::network;
use crate::lab::site::Site;

/// Frame sizes. They include the four bytes of checksum, which veth does not carry.
const SIZES: [usize; 4] = [64, 128, 330, 1_500];
/// Packets in a cycle, from a sender that spaces them evenly.
const CROWDS: [u32; 6] = [1, 2, 4, 8, 16, 32];
const POSITIONS: [Position; 3] = [Position::First, Position::Inner, Position::Last];
/// A shared machine's speed wanders, so the forwarders take short turns.
const TURN: Nanos = Nanos(400_000_000);
const TURNS: usize = 3;

/// The nanoseconds that the generator takes for a frame which nobody receives.
fn sending_alone(length: usize) -> Result<f64> {
    let mut site = Site::temporary()?;
    ["source", "sink"]
        .into_iter()
        .try_for_each(|node| network::add_node(&mut site, node, false))?;
    rig::link(&site, "source", "sink")?;
    let mut frame = frames::frame(ROUTER_MAC, Stack::None, length);
    let offer =
        Generator::new(&site, "source", "out")?.offer(&mut frame, |_, _| {}, Some(500e3), TURN)?;
    Ok(offer.sending.0 as f64 / offer.frames as f64)
}

/// What the forwarders' CPU spent on each packet that arrived.
fn own_cost(trial: Trial) -> f64 {
    trial.busy.0 as f64 / trial.forwarded.max(1) as f64
}

/// What the first forwarder's receiving adds to the sender's time for a packet. A frame that finds
/// the ring full is not copied, so `trial` gets a load somewhat below the most that was carried.
fn entry_cost(flooded: Trial, alone: f64, trial: impl FnOnce(f64) -> Result<Trial>) -> Result<f64> {
    let trial = trial(0.8e6 * flooded.mpps(flooded.forwarded))?;
    Ok((trial.sending.0 as f64 / trial.offered as f64 - alone).max(0.0))
}

/// Each contestant's three positions, flooded in turns. So none spins idly, and each has full batches.
fn flood(chains: &[Vec<Rig>], length: usize) -> Result<Vec<[Trial; 3]>> {
    let mut totals = vec![[Trial::default(); 3]; chains.len()];
    for position in (0..TURNS).flat_map(|_| 0..POSITIONS.len()) {
        for (rigs, totals) in chains.iter().zip(&mut totals) {
            totals[position] += rigs[position].trial(length, None, TURN)?;
        }
    }
    Ok(totals)
}

/// Its four routers share one queue, and a flood would be dropped half way. So it gets the highest
/// load that it carries.
fn of_kernel(length: usize, alone: f64) -> Result<f64> {
    let row = Row::new(Forwarder::Kernel, Nanos(0), length)?;
    let carries = |trial: &Trial| trial.forwarded * 100 >= trial.offered * 99;
    let load = 1e6 * rig::search(1.0, 6, |load| row.trial(Some(load), true, TURN), carries)?;
    ensure!(load > 0.0, "the kernel's routers lose packets at every load");
    let trial = row.trial(Some(load), true, TURN * 2)?;
    Ok(own_cost(trial) + entry_cost(trial, alone, |load| row.trial(Some(load), true, TURN))?)
}

fn by_size(testpmd: Forwarder, cycle: Nanos, size: usize, figures: &mut Figures) -> Result<()> {
    let (length, alone) = (size - 4, sending_alone(size - 4)?);
    let contestants =
        [("ldn", Forwarder::Packing), ("unpacked", Forwarder::Ldn), ("testpmd", testpmd)];
    let chain = |(_, forwarder)| {
        POSITIONS.into_iter().map(|at| Rig::in_chain(forwarder, cycle, at, length)).collect()
    };
    let chains: Vec<Vec<Rig>> = contestants.into_iter().map(chain).collect::<Result<_>>()?;
    let mut totals = Vec::new();
    for (((name, forwarder), rigs), trials) in
        contestants.into_iter().zip(&chains).zip(flood(&chains, length)?)
    {
        let spinning = &trials[usize::from(forwarder != testpmd)..];
        ensure!(
            spinning.iter().all(|it| it.offered > it.forwarded),
            "the generator cannot keep {name} busy on this machine"
        );
        let entry = entry_cost(trials[0], alone, |load| rigs[0].trial(length, Some(load), TURN))?;
        let [first, inner, last] = trials.map(own_cost);
        let total = entry + first + 2.0 * inner + last;
        for (part, cost) in
            [("", total), ("_entry", entry), ("_first", first), ("_inner", inner), ("_last", last)]
        {
            figures.add(format!("{name}_{size}{part}_ns"), cost);
        }
        totals.push(total);
    }
    figures.add(format!("kernel_{size}_ns"), of_kernel(length, alone)?);
    let suffix = if size == SIZES[0] { String::new() } else { format!("_{size}") };
    figures.add(format!("ratio_to_testpmd{suffix}"), totals[2] / totals[0]);
    figures.add(format!("unpacked_ratio_to_testpmd{suffix}"), totals[2] / totals[1]);
    Ok(())
}

/// Four sleeping routers together, with and without packing, as a cycle holds more packets.
fn by_crowd(cycle: Nanos, figures: &mut Figures) -> Result<()> {
    let costs = |forwarder| -> Result<Vec<f64>> {
        let row = Row::new(forwarder, cycle, SIZES[0] - 4)?;
        let rates = CROWDS.map(|crowd| f64::from(crowd) * 1e9 / cycle.0 as f64);
        rates.into_iter().map(|rate| row.trial(Some(rate), false, TURN * 2).map(own_cost)).collect()
    };
    let (plain, packed) = (costs(Forwarder::Ldn)?, costs(Forwarder::Packing)?);
    for (crowd, (plain, packed)) in CROWDS.into_iter().zip(plain.into_iter().zip(packed)) {
        figures.add(format!("ldn_{crowd}_a_cycle_ns"), packed);
        figures.add(format!("gain_{crowd}_a_cycle"), plain / packed);
    }
    Ok(())
}

pub fn run(runs: u32, cycle: Nanos) -> Result<Figures> {
    let testpmd = best_testpmd(|it| Rig::in_chain(it, cycle, Position::Inner, SIZES[0] - 4))?;
    let mut figures = Figures::measure(runs, |figures| {
        SIZES.into_iter().try_for_each(|size| by_size(testpmd, cycle, size, figures))?;
        by_crowd(cycle, figures)
    })?;
    figures.note("testpmd_settings", format!("{testpmd:?}"));
    Ok(figures)
}
