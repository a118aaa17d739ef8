//! `ldnctl learn`, on captures that are made here and on real ones.

mod envelopes;
mod files;
mod made;
mod sdp;
mod streams;

use std::process::{Command, Output};

use made::*;
use serde_json::{Value, json};

const NETWORK: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/examples/network.toml");

fn ldnctl(words: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_ldnctl"));
    command.args(words.split_whitespace());
    command
}

/// Learns from `in.pcap` into `flows.toml`.
fn run(capture: &[u8], options: &str) -> (Output, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("in.pcap"), capture).unwrap();
    let words = format!("learn in.pcap --from r1 --to r2 --output flows.toml {options}");
    (ldnctl(&words).current_dir(&folder).output().unwrap(), folder)
}

/// The findings, which count every packet, and the flows as `plan` has read and accepted them.
#[track_caller]
fn learn_and_plan(capture: &[u8], options: &str) -> (Value, Value) {
    let (output, folder) = run(capture, &format!("--json {options}"));
    let found: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    let counts = [column(&found["flows"], "/seen/packets"), column(&found["left_out"], "/packets")];
    assert_eq!(found["packets"], counts.iter().flatten().filter_map(Value::as_u64).sum::<u64>());
    let has_flows = found["flows"] != json!([]);
    assert_eq!(
        [output.status.success(), folder.path().join("flows.toml").exists()],
        [has_flows; 2]
    );
    if !has_flows {
        return (found, json!([]));
    }
    let mut plan = ldnctl("plan --json");
    let output = plan.args([NETWORK, "flows.toml"]).current_dir(&folder).output().unwrap();
    let plan: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    assert!(column(&plan["flows"], "/accepted").iter().all(|it| it == true), "{plan}");
    assert_eq!(column(&plan["flows"], "/match"), column(&found["flows"], "/match"));
    (found, plan["flows"].clone())
}

#[track_caller]
fn learn(capture: &[u8], options: &str) -> Value {
    learn_and_plan(capture, options).0
}

fn number(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

fn column(rows: &Value, pointer: &str) -> Vec<Value> {
    let rows = rows.as_array().unwrap().iter();
    rows.map(|row| row.pointer(pointer).cloned().unwrap_or_default()).collect()
}

/// The packets for each reason.
fn left_out(found: &Value) -> Value {
    let reasons = found["left_out"].as_array().unwrap().iter();
    reasons.map(|it| (it["reason"].as_str().unwrap(), it["packets"].clone())).collect()
}

fn has_note(flow: &Value, words: &str) -> bool {
    flow["notes"].to_string().contains(words)
}

/// The frames that a strict policer with no clock tolerance would refuse.
fn outside(flow: &Value, frames: &Frames) -> usize {
    let largest = number(&flow["max_packet_bytes"]);
    let smallest = flow["min_packet_bytes"].as_u64().unwrap_or(largest);
    let header = if flow["match"]["ether_type"].is_null() { 14 } else { 0 };
    let tokens = |bytes: u64| u128::from(bytes) * u128::from(8 * SECOND);
    let (depth, mut used, mut last) = (tokens(number(&flow["burst_bytes"])), 0u128, 0);
    let is_outside = |(time, frame): &&(u64, Vec<u8>)| {
        let earned = u128::from(time.saturating_sub(last)) * u128::from(number(&flow["rate_bps"]));
        (used, last) = (used.saturating_sub(earned), last.max(*time));
        let length = frame.len() as u64 - header;
        let fits = length <= largest && used + tokens(length.max(smallest)) <= depth;
        used += if fits { tokens(length.max(smallest)) } else { 0 };
        !fits
    };
    frames.iter().filter(is_outside).count()
}

/// The one flow of a capture, which covers it.
#[track_caller]
fn covering(frames: &Frames) -> Value {
    let (found, planned) = learn_and_plan(&pcap(frames), "");
    assert_eq!((column(&planned, "").len(), outside(&planned[0], frames)), (1, 0), "{found}");
    found["flows"][0].clone()
}
