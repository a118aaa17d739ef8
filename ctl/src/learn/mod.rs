//! `ldnctl learn`: a flows file from real traffic.
//!
//! `file` or `listen` gives records, `survey` sorts them into streams, `declare` finds each
//! stream's envelope, and `text` writes the `findings`. `sdp` gives findings from a description.

mod curve;
mod declare;
mod ends;
mod file;
mod findings;
mod headers;
mod kind;
mod listen;
mod packet;
mod reason;
mod sdp;
mod stream;
mod survey;
mod text;

use std::fs::File;
use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ends::{Ends, EndsArguments};
use findings::Findings;
use ldn_api::units::Nanos;
use reason::Reason;
use survey::{Choice, Survey};

use crate::output;

const LISTENING: Nanos = Nanos(10_000_000_000);

#[derive(clap::Args)]
pub struct LearnArguments {
    /// A pcap, pcapng or SDP file, or - for standard input
    #[arg(required_unless_present = "listen")]
    capture: Option<PathBuf>,
    /// Listen to what arrives on this interface instead; needs root
    #[arg(long, short = 'i', value_name = "PORT", conflicts_with = "capture")]
    listen: Option<String>,
    /// How long to listen; Ctrl-C ends it early [default: 10s]
    #[arg(long, value_name = "TIME", conflicts_with = "capture")]
    duration: Option<Nanos>,
    #[command(flatten)]
    ends: EndsArguments,
    /// Where to write the flows [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    choice: Choice,
    /// Learn from the whole packets of a file that is cut off
    #[arg(long, conflicts_with = "listen")]
    partial: bool,
}

fn open(path: &Path) -> Result<Box<dyn Read>> {
    if path == "-" {
        ensure!(!std::io::stdin().is_terminal(), "it is a terminal; pipe a capture into it");
        return Ok(Box::new(std::io::stdin().lock()));
    }
    ensure!(!path.is_dir(), "it is a folder; name a capture file");
    match File::open(path) {
        Err(_) if nix::net::if_::if_nametoindex(path).is_ok() => {
            bail!("there is no such file; to listen on that interface, put --listen before it")
        }
        outcome => Ok(Box::new(outcome.context("cannot open it")?)),
    }
}

fn from_file(mut input: impl Read, choice: Choice, ends: &Ends, partial: bool) -> Result<Findings> {
    let mut start = Vec::new();
    input.by_ref().take(64).read_to_end(&mut start).context("it cannot be read")?;
    let input = start.chain(input);
    if sdp::starts(&start) {
        return sdp::read(input, &choice, ends);
    }
    let mut survey = Survey::new(choice, Vec::new());
    let ending = file::read(input, |record| survey.add(record))?;
    match (&ending.cut_off, survey.last_link) {
        (Some(place), None) => bail!("it is {place}; copy it again, or capture again"),
        (Some(place), _) if !partial => {
            bail!(
                "it is {place}; copy it again, or give --partial to learn from the packets before"
            )
        }
        (_, None) => bail!("it has no packets; capture again while the sender is running"),
        (_, Some(link)) if survey.strays.get(&Reason::LinkType) == Some(&survey.packets) => {
            bail!("its link type is {link:?}; capture on Ethernet, or with `tcpdump -i any`")
        }
        _ => {}
    }
    let mut findings = Findings::new(survey, ends, ending.dropped);
    findings.notes.extend(ending.cut_off.map(|place| format!("the capture is {place}")));
    Ok(findings)
}

/// What to print, and whether there are any flows.
pub fn learn(given: LearnArguments, json: bool) -> Result<(String, bool)> {
    let LearnArguments { capture, listen, duration, ends, output, choice, partial } = given;
    let ends = Ends::new(ends)?;
    let target = output.filter(|path| path != "-");
    if let Some(path) = &target {
        ldn_host::file::check_target(path, capture.as_slice())?;
    }
    let (findings, origin) = if let Some(port) = listen {
        let mut survey = Survey::new(choice, listen::own_addresses()?);
        let missed = listen::listen(&port, duration.unwrap_or(LISTENING), |it| survey.add(it))?;
        (Findings::new(survey, &ends, missed), port)
    } else {
        let path = capture.unwrap_or_default();
        let origin =
            if &path == "-" { "standard input".into() } else { path.display().to_string() };
        let findings = open(&path).and_then(|input| from_file(input, choice, &ends, partial));
        (findings.with_context(|| origin.clone())?, origin)
    };
    let has_flows = !findings.flows.is_empty();
    let flows = text::flows_file(&findings, &origin.replace(char::is_control, "?"));
    if let Some(path) = target.as_ref().filter(|_| has_flows) {
        output::write(path, &flows)?;
    }
    let printed = output::either(json, &findings, |findings| match &target {
        Some(path) if has_flows => text::report(findings, &path.display().to_string()),
        _ => {
            eprintln!("{}", text::report(findings, "standard output"));
            if has_flows { flows.trim_end().into() } else { String::new() }
        }
    })?;
    Ok((printed, has_flows))
}
