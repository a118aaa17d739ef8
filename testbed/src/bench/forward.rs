//! A core router beside `dpdk-testpmd` and the kernel, on the same veths and the same core.

use anyhow::Result;
use ldn_api::units::Nanos;

use super::figures::Figures;
use super::rig::{Forwarder, Rig, Trial};

/// Frame sizes. They include the four bytes of checksum, which veth does not carry.
const SIZES: [usize; 2] = [64, 1_500];
const TRIAL: Nanos = Nanos(1_500_000_000);
const SEARCH_STEPS: usize = 7;

fn mpps(packets: u64, trial: &Trial) -> f64 {
    packets as f64 * 1e3 / trial.time.0 as f64
}

/// testpmd with whichever of its settings forwards most on this machine.
fn best_testpmd() -> Result<Forwarder> {
    let mut best = (0, Forwarder::Kernel);
    for (burst, busy_budget) in [(32, 0), (64, 0), (128, 0), (512, 0), (64, 64)] {
        let forwarder = Forwarder::Testpmd { burst, busy_budget };
        let forwarded = Rig::new(forwarder)?.trial(SIZES[0] - 4, None, TRIAL)?.forwarded;
        best = std::cmp::max_by_key(best, (forwarded, forwarder), |(forwarded, _)| *forwarded);
    }
    Ok(best.1)
}

/// Has `measure` find each forwarder's rate at each size, and adds the ratios within each run.
fn compare(
    runs: u32,
    measure: impl Fn(&Rig, usize, &str, &mut Figures) -> Result<f64>,
) -> Result<Figures> {
    let testpmd = best_testpmd()?;
    let mut figures = Figures::measure(runs, |figures| {
        let mut rates = Vec::new();
        for (name, forwarder) in
            [("ldn", Forwarder::Ldn), ("testpmd", testpmd), ("kernel", Forwarder::Kernel)]
        {
            let rig = Rig::new(forwarder)?;
            for size in SIZES {
                let name = format!("{name}_{size}");
                let rate = measure(&rig, size - 4, &name, figures)?;
                figures.add(format!("{name}_mpps"), rate);
                rates.push(rate);
            }
        }
        figures.add("ratio_to_testpmd", rates[0] / rates[2]);
        figures.add("ratio_to_testpmd_1500", rates[1] / rates[3]);
        Ok(())
    })?;
    figures.note("testpmd_settings", format!("{testpmd:?}"));
    Ok(figures)
}

pub fn saturated(runs: u32) -> Result<Figures> {
    compare(runs, |rig, length, name, figures| {
        let trial = rig.trial(length, None, TRIAL)?;
        figures.add(format!("{name}_offered_mpps"), mpps(trial.offered, &trial));
        figures.add(
            format!("{name}_cpu_per_packet_ns"),
            trial.busy.0 as f64 / trial.forwarded.max(1) as f64,
        );
        Ok(mpps(trial.forwarded, &trial))
    })
}

/// The binary search of RFC 2544, section 26.1, with trials of one second.
pub fn lossless(runs: u32) -> Result<Figures> {
    compare(runs, |rig, length, _, _| {
        let flooded = rig.trial(length, None, Nanos::SECOND)?;
        let (mut low, mut high, mut best) = (0.0, 1.1 * mpps(flooded.forwarded, &flooded), 0.0);
        for _ in 0..SEARCH_STEPS {
            let rate = f64::midpoint(low, high);
            let trial = rig.trial(length, Some(rate * 1e6), Nanos::SECOND)?;
            match trial.forwarded == trial.offered {
                true => (low, best) = (rate, mpps(trial.offered, &trial)),
                false => high = rate,
            }
        }
        Ok(best)
    })
}
