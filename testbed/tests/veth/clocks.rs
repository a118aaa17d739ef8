//! Cycle clocks, on real time.

use ldn_api::control::Lock;

use crate::harness::*;

#[test]
fn drifting_routers_lose_nothing_and_keep_their_mappings_only_by_their_servos() {
    let drift = include_str!("../../scenarios/drift.toml");
    let remaps = |report: &serde_json::Value| -> u64 {
        report["routers"].as_array().unwrap().iter().map(|it| it["remaps"].as_u64().unwrap()).sum()
    };
    // In this time r1 would gain two cycles on r2.
    let locked = run(drift, "5s");
    assert_whole(&locked["flows"][0]);
    assert_eq!(remaps(&locked), 0, "{locked}");
    let free = run(&drift.replace("version = 1", "version = 1\nclock = 'free'"), "5s");
    assert!(remaps(&free) >= 2, "{free}");
}

#[test]
fn drifting_routers_take_the_rate_of_their_reference() {
    let lab = Lab::up_alone("drift");
    let errors = [("r1", 100), ("r2", -100), ("r3", 50), ("r4", -50)];
    // The correction includes the servo's pull of the moment, so wait for a calm one.
    eventually("all run within 15 ppm of each other", || {
        let rates =
            errors.map(|(router, error)| error * 1_000 + lab.status(router).clock.correction_ppb);
        rates.iter().max().unwrap() - rates.iter().min().unwrap() < 15_000
    });
    eventually("one leads and three follow", || {
        let count = |lock| {
            errors.iter().filter(|(router, _)| lab.status(router).clock.lock == lock).count()
        };
        (count(Lock::Reference), count(Lock::Locked)) == (1, 3)
    });
}

/// The machine's own clock is left alone: libfaketime steps it for one router.
#[test]
fn stepping_the_time_of_day_changes_nothing() {
    let lab = Lab::up("line");
    let offset = lab.file("r2", "offset");
    std::fs::write(&offset, "+0").unwrap();
    let settings = format!(
        "FAKETIME_TIMESTAMP_FILE={} FAKETIME_NO_CACHE=1 FAKETIME_DONT_FAKE_MONOTONIC=1",
        offset.display()
    );
    lab.restart(
        "r2",
        &format!("env LD_PRELOAD=$(ls /usr/lib/*/faketime/libfaketimeMT.so.1) {settings}"),
    );
    lab.settle();
    let (before, starts) = (
        lab.mapping("r3", "to-r2").offset.unwrap(),
        lab.log("r3").matches("neighbour found").count(),
    );
    for step in ["+10y", "-20y"] {
        std::fs::write(offset.with_extension("new"), step).unwrap();
        std::fs::rename(offset.with_extension("new"), &offset).unwrap();
        lab.assert_cyclic("r4", H2, 5000);
    }
    lab.signal("r2", nix::sys::signal::Signal::SIGHUP);
    eventually("r2 logs a line", || lab.log("r2").contains("reloaded"));
    let log = lab.log("r2");
    let year = |line: Option<&str>| line.unwrap()[..4].parse::<i32>().unwrap();
    assert!(
        year(log.lines().next()) - year(log.lines().last()) >= 19,
        "the step did not reach the router"
    );
    assert!((lab.mapping("r3", "to-r2").offset.unwrap().wrapping_sub(before) as i16).abs() <= 1);
    assert_eq!(lab.log("r3").matches("neighbour found").count(), starts);
}

#[test]
fn routers_on_clock_tai_share_their_cycle_numbers() {
    let lab = Lab::up_alone(&LINE.replace("version = 1", "version = 1\nclock = 'tai'"));
    lab.assert_cyclic("r4", H2, 5000);
    for (router, port) in [("r2", "to-r1"), ("r3", "to-r2"), ("r3", "to-r4")] {
        assert_eq!(lab.mapping(router, port).offset, Some(2));
    }
}

#[test]
fn a_router_in_a_time_namespace_reads_its_arrival_times_right() {
    let lab = Lab::up("line");
    lab.restart("r1", "unshare --time --monotonic 100000 --fork");
    lab.assert_resumes();
}
