//! The commands that need only files, as a user runs them on the manual's examples.

use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

/// A folder with the examples in it.
fn examples() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    for name in ["network.toml", "flows.toml"] {
        let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/examples").join(name);
        std::fs::copy(example, folder.path().join(name)).unwrap();
    }
    folder
}

fn ldnctl(folder: &impl AsRef<Path>, words: &str) -> Result<String, String> {
    let output = Command::new(env!("CARGO_BIN_EXE_ldnctl"))
        .current_dir(folder)
        .args(words.split(' '))
        .output()
        .unwrap();
    let [out, errors] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    if output.status.success() { Ok(out) } else { Err(errors) }
}

fn json(folder: &impl AsRef<Path>, words: &str) -> Value {
    serde_json::from_str(&ldnctl(folder, &format!("{words} --json")).unwrap()).unwrap()
}

#[test]
fn inspect_and_plan_print_their_fixed_keys_and_a_refusal_is_a_result() {
    let folder = examples();
    let network = json(&folder, "inspect network.toml");
    assert_eq!((&network["nodes"], network["edges"].is_u64()), (&json!(4), true));

    let plan = json(&folder, "plan network.toml flows.toml --deadline 1us --time-limit 1ns");
    assert_eq!([&plan["accepted_rate_bps"], &plan["upper_bound_bps"]], [21_000_000; 2]);
    let (camera, samples) = (&plan["flows"][0], &plan["flows"][2]);
    assert_eq!(
        (&camera["name"], &camera["accepted"], &camera["path"][0]),
        (&json!("camera"), &json!(true), &json!("r1"))
    );
    assert!(
        camera["cycle_bytes"].as_u64() > Some(1_500)
            && camera["latency_bound_ns"].as_u64() <= Some(5_000_000)
    );
    assert!(
        samples["accepted"] == false
            && samples["reason"].as_str().unwrap().contains("the best possible is")
    );
}

#[test]
fn names_stay_text_in_the_spreadsheet_and_the_page() {
    let folder = examples();
    let read = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();
    std::fs::write(
        folder.path().join("flows.toml"),
        read("flows.toml").replace("\"samples\"", "\"=<b>\""),
    )
    .unwrap();
    ldnctl(
        &folder,
        "plan network.toml flows.toml --deadline 1us --csv flows.csv --report plan.html",
    )
    .unwrap();
    assert!(
        read("flows.csv").lines().nth(3).unwrap().starts_with("'=<b>,"),
        "{}",
        read("flows.csv")
    );
    assert!(read("plan.html").contains("<td>=&lt;b&gt;</td><td>the deadline of 1us cannot be met"));
}

#[test]
fn no_output_takes_the_place_of_an_input() {
    let folder = examples();
    ldnctl(&folder, "plan network.toml flows.toml --output plan.json").unwrap();
    for words in [
        "plan network.toml flows.toml --report ./flows.toml",
        "amend plan.json --remove camera --csv plan.json",
    ] {
        assert!(ldnctl(&folder, words).unwrap_err().contains("one of the inputs"));
    }
    assert_eq!(json(&folder, "amend plan.json --remove camera")["flows"][0]["name"], "control");
}
