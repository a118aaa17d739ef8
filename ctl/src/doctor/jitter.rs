//! How late this host wakes a thread, and which cycle and margin that allows.

use anyhow::{Context, Result, anyhow, ensure};
use ldn_api::config::PollMode;
use ldn_api::limits;
use ldn_api::units::{Bytes, Nanos, Share};
use ldn_host::{clock, thread};
use serde::Serialize;

/// The time between the gates of the measurement.
const STEP: Nanos = Nanos(100_000);
const CYCLES_US: [u64; 10] = [20, 50, 100, 200, 500, 1_000, 2_000, 5_000, 10_000, 100_000];

#[derive(Clone, Copy)]
pub struct Wishes {
    pub cycle: Option<Nanos>,
    /// The part of a cycle that cyclic traffic may fill.
    pub share: Share,
    pub miss_rate: Share,
}

#[derive(Serialize)]
pub struct WakeUp {
    pub cpu: usize,
    pub poll: PollMode,
    pub real_time: bool,
    pub count: usize,
    pub p50_ns: Nanos,
    pub p99_ns: Nanos,
    pub p999_ns: Nanos,
    pub max_ns: Nanos,
}

/// A gate misses if it opens so late that a full cycle's packets no longer fit before its end.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Outlook {
    pub cycle_ns: Nanos,
    pub miss_rate_without_margin: f64,
    /// The least at which the next router absorbs enough of the misses.
    pub margin_ns: Nanos,
    pub miss_rate: f64,
}

#[derive(Serialize)]
pub struct Timing {
    pub wake_up: WakeUp,
    pub cycles: Vec<Outlook>,
    pub recommendation: Outlook,
}

impl Timing {
    /// Whether the host keeps to the miss rate with this cycle and this margin.
    pub fn allows(&self, cycle: Nanos, margin: Nanos) -> bool {
        self.recommendation.cycle_ns <= cycle && self.recommendation.margin_ns <= margin
    }
}

/// The lateness that all but `share` of the sorted samples keep to.
fn all_but(sorted: &[Nanos], share: Share) -> Nanos {
    let beyond = share.of(Bytes(sorted.len() as u64)).0 as usize;
    sorted[(sorted.len() - 1).saturating_sub(beyond)]
}

fn outlook(sorted: &[Nanos], cycle: Nanos, wishes: Wishes) -> Outlook {
    let slack = Nanos(cycle.0 - wishes.share.of(Bytes(cycle.0)).0);
    let beyond = |limit: Nanos| {
        (sorted.len() - sorted.partition_point(|&it| it <= limit)) as f64 / sorted.len() as f64
    };
    let needed =
        all_but(sorted, wishes.miss_rate).0.saturating_sub(slack.0).next_multiple_of(10_000);
    let margin = Nanos(needed).min(cycle * limits::MARGIN_CYCLES);
    Outlook {
        cycle_ns: cycle,
        miss_rate_without_margin: beyond(slack),
        margin_ns: margin,
        miss_rate: beyond(slack + margin),
    }
}

/// The cycles worth showing, and the one asked for or else the shortest that needs no margin.
fn advise(sorted: &[Nanos], wishes: Wishes) -> (Vec<Outlook>, Outlook) {
    let mut cycles = CYCLES_US.map(|cycle| outlook(sorted, Nanos(cycle * 1_000), wishes)).to_vec();
    let shortest =
        cycles.iter().position(|it| it.margin_ns == Nanos(0)).unwrap_or(cycles.len() - 1);
    let recommendation =
        wishes.cycle.map_or(cycles[shortest], |cycle| outlook(sorted, cycle, wishes));
    cycles.truncate(shortest + 2);
    (cycles, recommendation)
}

/// Each gate's lateness. A stall counts against every gate that it covers.
fn sample(mode: PollMode, gates: u64) -> Vec<Nanos> {
    let mut samples = vec![STEP; gates as usize];
    let (mut gate, mut now) = (clock::now(), Nanos(0));
    for sample in &mut samples {
        gate = gate + STEP;
        while now < gate {
            if mode == PollMode::Sleep {
                clock::sleep_until(gate);
            }
            now = clock::now();
        }
        *sample = Nanos(now.0 - gate.0);
    }
    samples
}

pub fn measure(cpu: usize, poll: PollMode, duration: Nanos, wishes: Wishes) -> Result<Timing> {
    ensure!(
        (STEP * 100..=Nanos::SECOND * 3_600).contains(&duration),
        "--duration is {duration}; give 10ms to 1h"
    );
    let cycles = limits::MIN_CYCLE..=limits::MAX_CYCLE;
    ensure!(
        wishes.cycle.is_none_or(|cycle| cycles.contains(&cycle)),
        "--cycle is out of range; give {} to {}",
        cycles.start(),
        cycles.end()
    );
    let as_a_worker = move || -> Result<_> {
        thread::pin(&[cpu])
            .with_context(|| format!("cannot run on CPU {cpu}; choose another with --cpu"))?;
        thread::sleep_exactly()?;
        let real_time = poll == PollMode::Sleep && thread::run_first(50).is_ok();
        Ok((real_time, sample(poll, duration.0 / STEP.0)))
    };
    let (real_time, mut samples) =
        std::thread::spawn(as_a_worker).join().map_err(|_| anyhow!("the measurement failed"))??;
    samples.sort_unstable();
    let [p50_ns, p99_ns, p999_ns, max_ns] =
        [500_000, 10_000, 1_000, 0].map(|beyond| all_but(&samples, Share(beyond)));
    let (cycles, recommendation) = advise(&samples, wishes);
    let wake_up =
        WakeUp { cpu, poll, real_time, count: samples.len(), p50_ns, p99_ns, p999_ns, max_ns };
    Ok(Timing { wake_up, cycles, recommendation })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advice_follows_the_tail_of_the_lateness() {
        let samples =
            [vec![Nanos(10_000); 9_900], vec![Nanos(150_000); 95], vec![Nanos(3_000_000); 5]]
                .concat();
        let wishes = Wishes { cycle: None, share: Share(600_000), miss_rate: Share(1_000) };
        let outlook = |cycle, without, margin| Outlook {
            cycle_ns: Nanos(cycle),
            miss_rate_without_margin: without,
            margin_ns: Nanos(margin),
            miss_rate: 0.0005,
        };
        assert_eq!(advise(&samples, wishes).1, outlook(500_000, 0.0005, 0));
        assert_eq!(
            advise(&samples, Wishes { cycle: Some(Nanos(100_000)), ..wishes }).1,
            outlook(100_000, 0.01, 110_000)
        );
    }
}
