//! The planner on a network and flows of the user's, as the LDN paper's ideal network or with
//! aligned cycles.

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
/// The same with aligned cycles, where the flows have their own deadlines.
const ALIGNED_ROWS: [(u64, u64); 2] = [(1, 1), (10, 10)];

#[derive(clap::Args)]
pub struct Instance {
    /// A network that gives no link rates
    network: PathBuf,
    /// Flows that give no deadlines, unless the cycles are aligned
    flows: PathBuf,
    /// Plan slots in aligned cycles of 100us, with real framing and 60% of each link
    #[arg(long)]
    aligned: bool,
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
                    .chain(
                        self.aligned
                            .then(|| it.deadline.map(|it| it.0.to_string()).unwrap_or_default()),
                    )
                    .collect()
            },
        );
        let header = ["name", "src", "dst", "rate_bps", "burst_bytes", "max_packet_bytes"];
        let header = header.into_iter().chain(self.aligned.then_some("deadline_ns"));
        let header = header.map(String::from).collect();
        Ok(import::csv_text([header].into_iter().chain(rows)))
    }

    pub fn round(&self, figures: &mut Figures) -> Result<()> {
        if self.aligned {
            return ALIGNED_ROWS.into_iter().try_for_each(|(gbps, copies)| {
                let rate = Rate(gbps * 1_000_000_000);
                let flags = format!("--aligned --cycle 100us --link-rate {rate} --share 60%");
                self.row(&format!("{rate}_aligned"), &flags, copies, figures)
            });
        }
        ROWS.into_iter().try_for_each(|(gbps, deadline, copies)| {
            let (rate, deadline) = (Rate(gbps * 1_000_000_000), Nanos(deadline * 1_000));
            let flags = format!(
                "--cycle 25us --link-rate {rate} --deadline {deadline} --share 100% --overhead 0 --clock-tolerance 0"
            );
            self.row(&format!("{rate}_{deadline}"), &flags, copies, figures)
        })
    }

    fn row(&self, name: &str, flags: &str, copies: u64, figures: &mut Figures) -> Result<()> {
        let folder = tempfile::tempdir()?;
        let [flows, output] = ["flows.csv", "plan.json"].map(|name| folder.path().join(name));
        std::fs::write(&flows, self.multiplied(copies)?)?;
        for algorithm in ["spf", "cgrr"] {
            let mut command = Command::new(system::sibling("ldnctl"));
            command.arg("plan").args([&self.network, &flows]).args(["--algorithm", algorithm]);
            command.args(flags.split(' ')).arg("--output").arg(&output);
            let began = Instant::now();
            let (bytes, time) = (peak_bytes(&mut command)?, began.elapsed());
            let plan = Plan::parse(&Source::read_up_to(&output, plan::FILE_BYTES)?)?;
            let (name, percent) = (format!("{name}_{algorithm}"), |rate: Rate| {
                100.0 * rate.0 as f64 / plan.offered_rate_bps.0 as f64
            });
            figures.add(format!("{name}_accepted_percent"), percent(plan.accepted_rate_bps));
            if algorithm == "cgrr" {
                figures.add(format!("{name}_bound_percent"), percent(plan.upper_bound_bps));
                figures.add(format!("{name}_seconds"), time.as_secs_f64());
                figures.add(format!("{name}_megabytes"), (bytes / 1e6).round());
                if copies == 1 {
                    figures.add(format!("{name}_slowest_single_flow_ns"), slowest_change(plan)?);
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
