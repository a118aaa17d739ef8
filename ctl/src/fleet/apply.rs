//! Installs a plan: lock every router, check every router, then go step by step, and go back if a
//! step fails.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use ldn_api::control::{Committed, Edit, Flows, FullStatus, MoreStatus, Parts, Request};
use ldn_api::limits;
use ldn_api::units::{Nanos, grouped};
use ldn_host::terminal::table;
use ldn_planner::Planner;
use ldn_planner::rollout::{Change, Difference, Holdings, Live, Rollout, Routers, Step};
use nix::sys::signal::{SigSet, Signal};
use serde::Serialize;

use super::neighbours;
use super::remote::{Remote, Ssh};
use crate::output::{self, note};
use crate::{planning, tables};

/// How long to wait for another apply.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(clap::Args)]
pub struct ApplyArguments {
    /// From `ldnctl plan --output`, on a network that gives its routers' addresses
    plan: PathBuf,
    /// Show and check the difference, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// A router to leave as it is, because it is down. It can be given more than once
    #[arg(long, value_name = "ROUTER")]
    without: Vec<String>,
    #[command(flatten)]
    ssh: Ssh,
}

#[derive(Serialize)]
struct Outcome<'a> {
    applied: bool,
    unchanged: usize,
    steps: usize,
    differences: &'a [Difference],
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    notes: &'a [String],
}

pub fn apply(given: ApplyArguments, json: bool) -> Result<String> {
    let planner = planning::resume(&given.plan)?;
    let mut remotes = lock_all(&planner, &given).context("nothing was changed")?;
    let prepare = |remotes: &mut Routers<Remote>| -> Result<_> {
        let before = remotes
            .iter_mut()
            .map(|(name, it)| Ok((name.clone(), survey(it)?)))
            .collect::<Result<_>>()?;
        let more = more(remotes)?;
        let rollout = Rollout::to_plan_for(&planner, &before, &more).map_err(anyhow::Error::msg)?;
        rehearse(remotes, &rollout.steps)?;
        rollout.notes.iter().for_each(|it| note(it));
        if !given.dry_run {
            neighbours::resolve(&planner, remotes, &more)?;
        }
        Ok((before, rollout))
    };
    let (before, rollout) = prepare(&mut remotes).context("nothing was changed")?;
    if !given.dry_run {
        // From here on we must finish, one way or the other.
        SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]).thread_block()?;
        if let Err(error) = take(&mut remotes, &rollout.steps) {
            bail!("{error:#}; {}", go_back(&planner, &given.ssh, remotes, &before));
        }
    }
    let Rollout { differences, unchanged, steps, notes, .. } = &rollout;
    let outcome = Outcome {
        applied: !given.dry_run,
        unchanged: *unchanged,
        steps: steps.len(),
        differences,
        notes,
    };
    output::either(json, outcome, render)
}

/// Always in the order of their names, so that two applies cannot wait for each other.
fn lock_all(planner: &Planner, given: &ApplyArguments) -> Result<Routers<Remote>> {
    for name in &given.without {
        planner.model().find(name).map_err(|cause| anyhow!("--without: {cause}"))?;
    }
    let nodes = planner.network().nodes.iter().filter(|node| !given.without.contains(&node.name));
    let addresses = nodes.map(|node| {
        let missing = || {
            anyhow!(
                "the router {} has no address; plan on a file from `ldnctl discover`",
                node.name
            )
        };
        Ok((node.name.clone(), node.address.as_ref().ok_or_else(missing)?))
    });
    let lock = |(name, address): (String, &String)| {
        let remote = lock(&given.ssh, address, PATIENCE);
        Ok((name.clone(), remote.with_context(|| format!("cannot take the router {name}"))?))
    };
    addresses.collect::<Result<Routers<_>>>()?.into_iter().map(lock).collect()
}

fn lock(ssh: &Ssh, address: &str, patience: Duration) -> Result<Remote> {
    let (mut remote, started) = (ssh.connect(address)?, Instant::now());
    for attempt in 0.. {
        if remote.ask(&Request::Lock)? {
            break;
        }
        ensure!(
            started.elapsed() < patience,
            "another apply has had it for {} s; try again",
            patience.as_secs()
        );
        if attempt == 10 {
            note(&format!("waiting for another apply to finish with {address}"));
        }
        std::thread::sleep(Duration::from_millis(100));
    }
    Ok(remote)
}

fn more(remotes: &mut Routers<Remote>) -> Result<Routers<MoreStatus>> {
    let ask = |(name, remote): (&String, &mut Remote)| {
        let more = remote.ask::<FullStatus>(&Request::Status)?.more;
        if more.revision == 0 {
            note(&format!(
                "{name} runs an older release, which drops all excess and does not watch its links' delays"
            ));
        }
        Ok((name.clone(), more))
    };
    remotes.iter_mut().map(ask).collect()
}

fn survey(remote: &mut Remote) -> Result<Live> {
    let (Flows { flows }, Parts { parts }) =
        (remote.ask(&Request::FlowList)?, remote.ask(&Request::PartList)?);
    let holdings = Holdings {
        flows: flows.into_iter().map(|it| (it.flow.name.clone(), it.flow)).collect(),
        parts: parts.into_iter().map(|part| (part.key(), part)).collect(),
    };
    Ok(Live {
        status: remote.ask(&Request::Status)?,
        mappings: remote.ask(&Request::MapShow)?,
        holdings,
    })
}

fn commit<'a>(
    remote: &mut Remote,
    edits: impl Iterator<Item = &'a Edit>,
    dry_run: bool,
) -> Result<Nanos> {
    let (mut batches, mut room) = (Vec::<Vec<Edit>>::new(), 0);
    for edit in edits {
        let size = serde_json::to_vec(edit)?.len() + 1;
        if size > room {
            batches.push(Vec::new());
            room = limits::REQUEST_BYTES - 100;
        }
        room = room.saturating_sub(size);
        batches.last_mut().into_iter().for_each(|batch| batch.push(edit.clone()));
    }
    for edits in batches {
        remote.ask::<usize>(&Request::Stage { edits })?;
    }
    Ok(remote.ask::<Committed>(&Request::Commit { dry_run })?.draining_ns)
}

/// Has each router check where all the steps would leave it.
fn rehearse(remotes: &mut Routers<Remote>, steps: &[Step]) -> Result<()> {
    for (name, remote) in remotes {
        let edits = steps.iter().filter_map(|step| step.edits.get(name)).flatten();
        commit(remote, edits, true)
            .with_context(|| format!("the router {name} refuses the plan"))?;
    }
    Ok(())
}

fn take(remotes: &mut Routers<Remote>, steps: &[Step]) -> Result<()> {
    for step in steps {
        let mut draining = Nanos(0);
        let mut routers = remotes
            .iter_mut()
            .filter_map(|(name, remote)| Some((name, remote, step.edits.get(name)?)));
        let taken = routers.try_for_each(|(name, remote, edits)| {
            let waiting = commit(remote, edits.iter(), false)
                .with_context(|| format!("the router {name} failed"));
            waiting.map(|waiting| draining = draining.max(waiting))
        });
        std::thread::sleep((draining + step.settle).into());
        taken?;
    }
    Ok(())
}

/// Undoes a rollout on the routers that can be reached, and says how that went.
fn go_back(
    planner: &Planner,
    ssh: &Ssh,
    remotes: Routers<Remote>,
    before: &Routers<Live>,
) -> String {
    let (mut reached, mut live, mut lost) = (Routers::new(), Routers::new(), Vec::new());
    for (name, mut remote) in remotes {
        let surveyed = survey(&mut remote).or_else(|_| {
            remote = lock(ssh, &remote.address, Duration::from_secs(2))?;
            survey(&mut remote)
        });
        match surveyed {
            Ok(state) => _ = (live.insert(name.clone(), state), reached.insert(name, remote)),
            Err(_) => lost.push(name),
        }
    }
    let undone = Rollout::back(planner, &live, before).map_err(anyhow::Error::msg);
    match undone.and_then(|rollout| take(&mut reached, &rollout.steps)) {
        Ok(()) if lost.is_empty() => "every router is back as it was".into(),
        Ok(()) => format!(
            "all are back as they were but {}, which cannot be reached; apply a plan again once they can",
            lost.join(", ")
        ),
        Err(error) => format!(
            "going back failed too ({error:#}); no link is overbooked, so apply a plan again"
        ),
    }
}

fn render(Outcome { applied, unchanged, differences, steps, .. }: Outcome) -> String {
    let count =
        |change| grouped(differences.iter().filter(|it| it.change == change).count() as u64);
    let [added, removed, moved, replaced] =
        [Change::Add, Change::Remove, Change::Move, Change::Replace].map(count);
    let rows =
        differences.iter().map(|it| [tables::word(it.change), it.flow.clone(), it.router.clone()]);
    let list = if differences.is_empty() {
        String::new()
    } else {
        table(["CHANGE", "FLOW", "INGRESS"], rows) + "\n\n"
    };
    let ending = match (applied, steps) {
        (_, 0) => "the routers have this plan already",
        (true, _) => "the plan is installed",
        (false, _) => "nothing was changed",
    };
    format!(
        "{list}{added} added, {removed} removed, {moved} moved, {replaced} replaced with a break, {} unchanged; {ending}",
        grouped(unchanged as u64)
    )
}
