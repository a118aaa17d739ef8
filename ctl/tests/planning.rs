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

#[test]
fn each_planning_command_shows_slots() {
    let folder = examples();
    let words = "plan network.toml flows.toml --aligned --output plan.json --csv flows.csv";
    let text = ldnctl(&folder, words).unwrap();
    let plan = json(&folder, "amend plan.json --remove samples");
    let control = &plan["flows"][1];
    let pace = [&control["every"], &control["slot"]].map(Value::to_string);
    assert!(control["every"].as_u64() > Some(1) && control["shifts"].is_array());
    let row = text.lines().find(|line| line.starts_with("control")).unwrap();
    let cells: Vec<&str> = row.split_whitespace().collect();
    assert!(text.contains("EVERY") && cells.windows(2).any(|it| it == pace), "{text}");
    let csv = std::fs::read_to_string(folder.path().join("flows.csv")).unwrap();
    let rows: Vec<&str> = csv.lines().collect();
    assert!(rows[0].ends_with("every,slot") && rows[2].ends_with(&pace.join(",")), "{csv}");
    let hop = &control["path"];
    let [from, to] = [&hop[0], &hop[1]].map(|name| name.as_str().unwrap());
    let moved = ldnctl(&folder, &format!("rebalance plan.json --failed {from} {to}")).unwrap();
    assert!(moved.contains("SLOT"), "{moved}");
    assert!(!ldnctl(&folder, "plan network.toml flows.toml").unwrap().contains("SLOT"));
}

#[test]
fn of_several_cycles_the_best_that_routers_take_is_planned_with() {
    let folder = examples();
    let write = |name: &str, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    write("links.csv", "src,dst,delay,rate\na,b,1us,1Gbps\n");
    write("flows.csv", "name,src,dst,period,max_packet,deadline\nf,a,b,1ms,64B,500us\n");
    write("hasty.csv", "name,src,dst,period,max_packet,deadline\nf,a,b,1ms,64B,100us\n");
    for aligned in ["", " --aligned"] {
        let words = format!("plan links.csv flows.csv --cycle 1ms,20us,100us,50us{aligned}");
        let plan = json(&folder, &words);
        let rows = plan["cycles"].as_array().unwrap().iter();
        let rows = rows
            .map(|it| json!([it["accepted_flows"], it["refused"].is_string(), it["recommended"]]));
        let expected =
            json!([[1, true, false], [1, false, false], [1, false, true], [0, false, false]]);
        assert_eq!((Value::from_iter(rows), &plan["cycle_ns"]), (expected, &json!(100_000)));
        let text = ldnctl(&folder, &words).unwrap();
        assert!(
            text.lines().any(|it| it.starts_with("100us") && it.contains("recommended")),
            "{text}"
        );
    }
    let plan = json(&folder, "plan links.csv hasty.csv --cycle 20us,50us");
    assert_eq!([&plan["cycles"][0]["accepted_flows"], &plan["cycle_ns"]], [1, 50_000]);
    let error = ldnctl(&folder, "plan links.csv flows.csv --cycle 10us,20us").unwrap_err();
    assert!(error.contains("would refuse each") && error.contains("a full frame takes"), "{error}");
}
