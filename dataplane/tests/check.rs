//! `ldnd --check`, which needs neither privileges nor the interfaces.

use std::process::Command;

const EXAMPLE: &str = include_str!("../../docs/examples/router.toml");

fn check(text: &str) -> (Option<i32>, String) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("r1.toml"), text).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_ldnd"))
        .current_dir(&folder)
        .args(["--check", "r1.toml"])
        .output()
        .unwrap();
    (output.status.code(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn the_documented_example_passes() {
    let expected = "r1.toml: ok; router \"r1\", cycle 200us, ports: 2, flows: 1\n";
    assert_eq!(check(&EXAMPLE.replace("eth", "absent")), (Some(0), expected.into()));
}

#[test]
fn a_mistake_fails_with_its_place() {
    let expected = "r1.toml:9: unknown key \"lock_memroy\"; did you mean \"lock_memory\"?\n";
    assert_eq!(check(&EXAMPLE.replace("lock_memory", "lock_memroy")), (Some(1), expected.into()));
}

#[test]
fn flows_that_the_classifier_could_not_hold_fail() {
    let flow = |n| {
        format!(
            "[[flow]]\nname = 'f{n}'\ndestination = '::/{n}'\nrate = '1kbps'\nmax_packet = '40B'\npath = [2]\n"
        )
    };
    let (status, message) =
        check(&(EXAMPLE.replace("1Gbps", "10Gbps") + &(0..64).map(flow).collect::<String>()));
    assert!(
        status == Some(1)
            && message
                .starts_with("r1.toml: flow \"f63\": flows already match in 64 different ways"),
        "{message}"
    );
}

#[test]
fn a_flow_that_would_stay_empty_fails_and_one_with_a_deep_burst_gets_its_frames() {
    let flow = |keys| {
        format!(
            "{EXAMPLE}[[flow]]\nname = 'f'\nperiod = '1ms'\nmax_packet = '40B'\npath = [2]\n{keys}"
        )
    };
    let (status, message) = check(&flow("destination = '239.1.1.1'"));
    assert!(
        status == Some(1) && message.starts_with("r1.toml: flow \"f\": 239.1.1.1 is multicast"),
        "{message}"
    );
    assert_eq!(
        check(&flow("destination = '198.18.7.7'\nburst = '400kB'\nper_cycle = 10")).0,
        Some(0)
    );
}
