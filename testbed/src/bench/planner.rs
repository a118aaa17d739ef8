//! The planner on a network and flows of the user's, as the LDN paper's ideal network.

use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ldn_api::source::Source;
use ldn_api::units::{Nanos, Rate};
use ldn_planner::{Method, Plan, Planner, import, plan};

use super::figures::Figures;
use crate::system;

/// Link rates in Gb/s, deadlines in µs, and how many copies there are of each flow.
const ROWS: [(u64, u64, u64); 6] =
    [(20, 200, 1), (20, 400, 1), (20, 1_000, 1), (40, 400, 1), (100, 400, 1), (200, 400, 10)];

#[derive(clap::Args)]
pub struct Instance {
    /// A network that gives no link rates
    network: PathBuf,
    /// Flows that give no deadlines
    flows: PathBuf,
}

/// Runs a command to its end, and returns the most memory that it had. The kernel's own account
/// at the end would include ours.
fn peak_bytes(command: &mut Command) -> Result<f64> {
    let (mut child, mut peak) =
        (command.stdout(Stdio::null()).spawn().context("cannot run ldnctl")?, 0.0);
    loop {
        let status = std::fs::read_to_string(format!("/proc/{}/status", child.id()))?;
        let mut words = status.split_whitespace().skip_while(|&word| word != "VmHWM:");
        peak = words.nth(1).and_then(|kib| kib.parse().ok()).unwrap_or(peak);
        if let Some(outcome) = child.try_wait()? {
            ensure!(outcome.success(), "{command:?} failed");
            return Ok(peak * 1_024.0);
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}

impl Instance {
    /// The flows as CSV, with the ends of each further copy drawn afresh.
    fn multiplied(&self, copies: u64) -> Result<String> {
        let network = import::network(&Source::read(&self.network)?)?.value;
        let (demands, mut rng) = (
            import::flows(&Source::read(&self.flows)?, &network)?.value,
            fastrand::Rng::with_seed(1),
        );
        let rows = (0..copies).flat_map(|copy| demands.iter().map(move |it| (copy, it))).map(
            |(copy, it)| {
                let ends = if copy == 0 { it } else { &demands[rng.usize(..demands.len())] };
                let numbers =
                    [it.rate.0, it.burst.0, it.max_packet.0].map(|number| number.to_string());
                [format!("{}.{copy}", it.name), ends.from.clone(), ends.to.clone()]
                    .into_iter()
                    .chain(numbers)
                    .collect()
            },
        );
        let header = ["name", "src", "dst", "rate_bps", "burst_bytes", "max_packet_bytes"]
            .map(String::from)
            .to_vec();
        Ok(import::csv_text([header].into_iter().chain(rows)))
    }

    pub fn round(&self, figures: &mut Figures) -> Result<()> {
        let folder = tempfile::tempdir()?;
        let [flows, output] = ["flows.csv", "plan.json"].map(|name| folder.path().join(name));
        for (gbps, deadline, copies) in ROWS {
            std::fs::write(&flows, self.multiplied(copies)?)?;
            for algorithm in ["spf", "cgrr"] {
                let (rate, deadline) = (Rate(gbps * 1_000_000_000), Nanos(deadline * 1_000));
                let flags = format!(
                    "--algorithm {algorithm} --cycle 25us --link-rate {rate} --deadline {deadline} --share 100% --overhead 0 --clock-tolerance 0"
                );
                let mut command = Command::new(system::sibling("ldnctl"));
                command
                    .arg("plan")
                    .args([&self.network, &flows])
                    .args(flags.split(' '))
                    .arg("--output")
                    .arg(&output);
                let began = Instant::now();
                let (bytes, time) = (peak_bytes(&mut command)?, began.elapsed());
                let plan = Plan::parse(&Source::read_up_to(&output, plan::FILE_BYTES)?)?;
                let (name, percent) = (format!("{rate}_{deadline}_{algorithm}"), |rate: Rate| {
                    100.0 * rate.0 as f64 / plan.offered_rate_bps.0 as f64
                });
                figures.add(format!("{name}_accepted_percent"), percent(plan.accepted_rate_bps));
                if algorithm == "cgrr" {
                    figures.add(format!("{name}_bound_percent"), percent(plan.upper_bound_bps));
                    figures.add(format!("{name}_seconds"), time.as_secs_f64());
                    figures.add(format!("{name}_megabytes"), (bytes / 1e6).round());
                    if copies == 1 {
                        figures
                            .add(format!("{name}_slowest_single_flow_ns"), slowest_change(plan)?);
                    }
                }
            }
        }
        Ok(())
    }
}

/// The longest that taking one flow out and putting it back takes, over one flow in a hundred.
fn slowest_change(plan: Plan) -> Result<f64> {
    let demands: Vec<_> = plan.flows.iter().step_by(100).map(|flow| flow.demand.clone()).collect();
    let mut planner = Planner::resume(plan).map_err(anyhow::Error::msg)?;
    demands.into_iter().try_fold(0.0, |slowest: f64, demand| {
        let began = Instant::now();
        let changed = planner
            .remove(&demand.name)
            .and_then(|()| planner.admit(vec![demand], Method::default(), &mut |_| true));
        changed.map(|()| slowest.max(began.elapsed().as_nanos() as f64)).map_err(anyhow::Error::msg)
    })
}
