//! The judgement of hosts and cards that are not at hand. The cards' values are their drivers'.

use ldn_api::Extended;
use ldn_api::config::Config;
use ldn_api::control::{ClientError, Mapping, MoreMapping};
use ldn_api::source::Source;

use super::*;
use crate::doctor::check::{Check, Verdict};
use crate::doctor::facts::{Features, Host, Interface, Irq, Peer, Router};

const NONE: [&str; 0] = [];

/// Four CPUs, as a distribution leaves them.
fn stock_host() -> Host {
    Host {
        release: "6.12.9-amd64".into(),
        has_af_xdp: true,
        capabilities: u64::MAX,
        clock_source: "tsc".into(),
        clock_sources: "tsc hpet acpi_pm".into(),
        online: (0..4).collect(),
        governors: (0..4).map(|cpu| (cpu, "powersave".into())).collect(),
        throttling: Some((950_000, 1_000_000)),
        irqbalance: Some([].into()),
        has_grub_folder: true,
        ..Host::default()
    }
}

fn intent() -> Intent {
    Intent { cycle: Nanos(200_000), cpu: 3, are_ports_named: true, ..Intent::default() }
}

fn pinned(workers: &[usize]) -> Intent {
    Intent { workers: workers.into(), ..intent() }
}

fn configured(port: &str) -> Intent {
    let text = format!(
        "version = 1\nname = 'r'\ncycle = '200us'\n[[port]]\nname = 'eth0'\nrole = 'edge'\n{port}"
    );
    Intent { ports: Config::parse(&Source::new("", &text)).unwrap().ports, ..intent() }
}

fn card(driver: &str, change: impl FnOnce(&mut Interface)) -> Interface {
    let mut it = Interface { is_ethernet: true, queues: 1, ..Interface::default() };
    (it.settings.driver, it.settings.mtu) = (driver.into(), 1_500);
    change(&mut it);
    it
}

/// For each check that is not content, its command or else its cure.
fn cures(checks: impl IntoIterator<Item = Check>) -> Vec<String> {
    let faults = checks.into_iter().filter(|check| check.verdict != Verdict::Ok);
    faults.map(|check| check.command.or(check.cure).unwrap()).collect()
}

fn judged(it: Interface, intent: &Intent) -> Vec<Check> {
    interface("eth0", &Ok(it), &stock_host(), intent)
}

fn cures_of(driver: &str, change: impl FnOnce(&mut Interface)) -> Vec<String> {
    cures(judged(card(driver, change), &intent()))
}

#[test]
fn an_untuned_host_that_wakes_in_time_gets_no_warning() {
    assert_eq!(cures(host(&stock_host(), &intent())), NONE);
    assert_eq!(cures([irqbalance(&stock_host(), &intent(), true)]), NONE);
}

#[test]
fn a_host_that_wakes_late_is_told_the_tuning_that_it_lacks_and_can_have() {
    let late = |workers| Intent { wakes_late: true, ..pinned(workers) };
    let mut it = stock_host();
    it.governors.insert(2, "performance".into());
    assert_eq!(
        cures(host(&it, &late(&[2, 3]))),
        [
            "echo 'GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX isolcpus=2,3 nohz_full=2,3 rcu_nocbs=2,3\"' >/etc/default/grub.d/ldn.cfg && update-grub",
            "echo performance | tee /sys/devices/system/cpu/cpu3/cpufreq/scaling_governor"
        ]
    );
    (it.governors, it.has_grub_folder) = Default::default();
    assert_eq!(
        cures(host(&it, &late(&[]))),
        [
            "it wakes too late for a cycle of 200us; set poll.cpus = [3], and boot with isolcpus=3 nohz_full=3 rcu_nocbs=3"
        ]
    );
    assert_eq!(cures(host(&it, &late(&[0, 1, 2, 3]))), NONE);
    it.isolated = [3].into();
    assert_eq!(cures(host(&it, &late(&[3]))), NONE);
}

#[test]
fn throttling_and_the_right_to_a_priority_matter_only_with_a_priority() {
    let it = Host { capabilities: !(1 << 23), ..stock_host() };
    assert_eq!(cures(host(&it, &intent())), NONE);
    assert_eq!(
        cures(host(&it, &Intent { has_priority: true, ..intent() })),
        ["systemctl start ldnd", "sysctl -w kernel.sched_rt_runtime_us=-1"]
    );
}

#[test]
fn a_user_needs_no_capabilities_beside_a_running_router() {
    let it = Host { capabilities: 0, ..stock_host() };
    assert_eq!(cures(host(&it, &Intent { is_running: true, ..intent() })), NONE);
}

#[test]
fn what_only_best_effort_needs_is_missed_only_if_a_port_has_that() {
    let tun_error = Some(std::io::ErrorKind::PermissionDenied);
    let it = Host { release: "6.1.0-28-cloud-amd64".into(), tun_error, ..stock_host() };
    assert_eq!(
        cures(host(&it, &intent())),
        ["apt install -t bookworm-backports linux-image-cloud-amd64", "chmod 666 /dev/net/tun"]
    );
    assert_eq!(cures(host(&it, &configured("rate = '1Gbps'\nbest_effort = false"))), NONE);
}

#[test]
fn a_slow_clock_is_a_fault_only_if_there_is_a_faster() {
    let mut it = Host { clock_source: "hpet".into(), ..stock_host() };
    assert_eq!(
        cures(host(&it, &intent())),
        ["echo tsc >/sys/devices/system/clocksource/clocksource0/current_clocksource"]
    );
    it.clock_sources = "hpet acpi_pm".into();
    assert_eq!(cures(host(&it, &intent())), NONE);
}

#[test]
fn copy_mode_generic_xdp_many_queues_and_jumbo_frames_are_facts() {
    for native in [None, Some(false), Some(true)] {
        let change = |it: &mut Interface| {
            it.xdp = native.map(|native| Features { native, zero_copy: false });
            (it.queues, it.settings.mtu) = (64, 9_216);
        };
        assert_eq!(cures_of("e1000e", change), NONE);
    }
    let too_many = |it: &mut Interface| (it.queues, it.settings.has_combined_queues) = (96, true);
    assert_eq!(cures_of("ice", too_many), ["ethtool -L eth0 combined 4"]);
}

#[test]
fn an_mtu_fails_if_the_cycle_or_ldnd_has_no_room_for_its_frame() {
    let jumbo = |cycle| {
        let intent = Intent { cycle: Nanos(cycle), ..configured("rate = '1Gbps'") };
        cures(judged(card("igb", |it| it.settings.mtu = 9_000), &intent))
    };
    assert_eq!(jumbo(200_000), NONE);
    assert_eq!(jumbo(100_000), ["ip link set eth0 mtu 1500"]);
    assert_eq!(cures_of("vxlan", |it| it.settings.mtu = 65_000), ["ip link set eth0 mtu 16000"]);
    assert!(jumbo(20_000)[0].contains("lengthen the cycle"));
}

#[test]
fn an_interface_that_cannot_be_a_port_fails_only_if_it_is_named_as_one() {
    let with = |are_ports_named| {
        let it = card("igb", |it| {
            (it.refusal, it.settings.eee_active) = (Some("it is in a VRF".into()), true);
        });
        cures(judged(it, &Intent { are_ports_named, ..intent() }))
    };
    assert_eq!(with(true), ["it is in a VRF", "ethtool --set-eee eth0 eee off"]);
    assert_eq!(with(false), NONE);
}

#[test]
fn only_offloads_that_can_be_switched_are_faults() {
    let with = |can_switch_stripping, can_switch_merging| {
        cures_of("any", |Interface { settings, .. }| {
            (settings.strips_vlan_tags, settings.merges_packets) = (true, true);
            settings.can_switch_stripping = can_switch_stripping;
            settings.can_switch_merging = can_switch_merging;
        })
    };
    assert_eq!(with(true, true), ["ethtool -K eth0 rxvlan off lro off"]);
    assert_eq!(with(false, true), ["ethtool -K eth0 lro off"]);
    assert_eq!(with(false, false), NONE);
}

#[test]
fn an_odd_name_stays_one_word_of_its_command() {
    let peer = Peer { name: "a;b'c".into(), namespace: None, inserts_vlan_tags: true };
    assert_eq!(cures_of("veth", |it| it.peer = Some(peer)), [r"ethtool -K 'a;b'\''c' txvlan off"]);
}

#[test]
fn moderation_is_read_and_cured_in_each_drivers_own_terms() {
    let adaptive = "held back adaptively";
    let both = "held back adaptively, and after sending adaptively";
    // Each direction's microseconds, frames and switch.
    for (driver, receive, transmit, finding, words) in [
        ("igb", (3, 0, false), (0, 0, false), adaptive, "rx-usecs 0"),
        ("igb", (1, 0, false), (3, 0, false), both, "rx-usecs 0 tx-usecs 0"),
        ("igb", (0, 0, false), (0, 0, false), "held back up to 0us", ""),
        ("igc", (3, 0, false), (3, 0, false), both, "rx-usecs 0"),
        ("e1000e", (3, 0, false), (0, 0, false), adaptive, "rx-usecs 0"),
        ("e1000e", (4, 0, false), (0, 0, false), adaptive, "rx-usecs 0"),
        ("ixgbe", (1, 0, false), (0, 0, false), adaptive, "rx-usecs 0"),
        ("ixgbe", (3, 0, false), (0, 0, false), "held back up to 3us", ""),
        ("i40e", (1, 0, false), (0, 0, false), "held back up to 1us", ""),
        ("i40e", (50, 0, false), (0, 0, false), "held back up to 50us", "rx-usecs 0"),
        (
            "ice",
            (0, 0, true),
            (50, 0, true),
            both,
            "adaptive-rx off rx-usecs 0 adaptive-tx off tx-usecs 0",
        ),
        ("mlx5_core", (64, 1, false), (0, 0, false), "held back up to 0us", ""),
        (
            "st_gmac",
            (264, 0, false),
            (1_000, 25, false),
            "held back up to 264us, and after sending up to 1000us",
            "rx-frames 1 tx-frames 1",
        ),
    ] {
        let it = card(driver, |Interface { settings, .. }| {
            let sides = [&mut settings.receive_moderation, &mut settings.transmit_moderation];
            for (side, values) in sides.into_iter().zip([receive, transmit]) {
                (side.usecs, side.frames, side.adaptive) = values;
            }
        });
        let check = interrupts::moderation(&it, "eth0", &intent());
        let command = (!words.is_empty()).then(|| format!("ethtool -C eth0 {words}"));
        assert_eq!((check.finding.as_str(), check.command), (finding, command), "{driver}");
    }
}

#[test]
fn moderation_is_harmless_in_a_long_cycle() {
    let it = card("igb", |it| it.settings.receive_moderation.usecs = 3);
    assert_eq!(cures(judged(it, &Intent { cycle: Nanos(10_000_000), ..intent() })), NONE);
}

#[test]
fn interrupts_are_moved_off_the_workers_if_they_can_go_elsewhere() {
    let host = Host { isolated: [2, 3].into(), ..stock_host() };
    let irq = |number, cpu, is_movable| Irq { number, cpus: [cpu].into(), is_movable };
    let it =
        card("igb", |it| it.irqs = vec![irq(30, 0, true), irq(31, 3, true), irq(32, 3, false)]);
    let with = |workers| cures([interrupts::affinity(&it, &host, &pinned(workers))]);
    assert_eq!(with(&[3]), ["echo 0-1 | tee /proc/irq/31/smp_affinity_list"]);
    assert_eq!(with(&[0, 1]), ["echo 2-3 | tee /proc/irq/30/smp_affinity_list"]);
    assert_eq!(
        with(&[0, 3]),
        ["echo 1 | tee /proc/irq/30/smp_affinity_list /proc/irq/31/smp_affinity_list"]
    );
    for workers in [&[][..], &[2], &[0, 1, 2, 3]] {
        assert_eq!(with(workers), NONE, "{workers:?}");
    }
}

#[test]
fn irqbalance_is_a_fault_only_if_it_can_move_a_cards_interrupt_to_a_worker() {
    let with = |banned: Option<usize>, has_interrupts| {
        let host = Host { irqbalance: banned.map(|cpu| [cpu].into()), ..stock_host() };
        cures([irqbalance(&host, &pinned(&[3]), has_interrupts)])
    };
    assert_eq!(with(Some(2), true), ["systemctl disable --now irqbalance"]);
    assert_eq!([with(Some(3), true), with(Some(2), false), with(None, true)], [NONE; 3]);
}

#[test]
fn pause_frames_and_eee_are_faults_while_they_are_in_force() {
    let with = |driver, negotiated, peer_declines| {
        cures_of(driver, |it| {
            let pause = &mut it.settings.pause;
            (pause.obeys, pause.negotiated, pause.peer_declines) =
                (true, negotiated, peer_declines);
        })
    };
    assert_eq!(with("igb", true, false), ["ethtool -A eth0 autoneg off rx off tx off"]);
    assert_eq!(with("ice", true, false), ["ethtool -A eth0 rx off tx off"]);
    assert_eq!(with("st_gmac", false, true), ["ethtool -A eth0 rx off tx off"]);
    assert_eq!(with("st_gmac", true, true), NONE);
    assert_eq!(
        cures_of("igc", |it| it.settings.eee_active = true),
        ["ethtool --set-eee eth0 eee off"]
    );
}

/// A router whose links need no margin, 1 ms, 2 ms, and an unknown one.
fn link_checks(cycle: u64, margin: u64, file: &str) -> Vec<Check> {
    let mut it = Router::default();
    (it.status.cycle_ns, it.status.margin_ns) = (Nanos(cycle), Nanos(margin));
    for (port, needed) in [("a", Some(0)), ("b", Some(1)), ("c", Some(2)), ("d", None)] {
        let mut more = MoreMapping::default();
        more.margin_needed_ns = needed.map(|ms| Nanos(ms * 1_000_000));
        more.variation_ns = needed.map(|ms| Nanos(ms * 1_000_000 + 100_000));
        let released = Mapping { port: port.into(), ..Mapping::default() };
        it.links.mappings.push(Extended { released, more });
    }
    router(&Ok(it), Some(file))
}

#[test]
fn a_link_is_a_fault_if_it_needs_more_margin_than_the_router_has() {
    let warnings = |margin| -> Vec<String> {
        let checks = link_checks(500_000, margin, "r.toml").into_iter();
        let faults = checks.filter(|it| it.verdict == Verdict::Warn);
        faults.map(|it| format!("{}: {}", it.name, it.finding)).collect()
    };
    let b = "b link: varies by 1.1ms, which needs a margin of 1ms";
    let c = "c link: varies by 2.1ms, which needs a margin of 2ms";
    assert_eq!([0, 1_000_000, 2_000_000].map(warnings), [vec![b, c], vec![c], vec![]]);
    assert_eq!(
        cures(link_checks(5_000, 1_000_000, "r.toml")),
        ["a margin of 2ms is too many cycles; lengthen every router's cycle"]
    );
    assert_eq!(cures(router(&Err(ClientError::Unreachable(String::new())), None)), NONE);
}

#[test]
fn the_cure_for_any_link_writes_the_margin_that_covers_them_all() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("my router.toml");
    let rest = "version = 1\nname = 'r'\ncycle = '500us'\n[[port]]\nname = 'b'\nrole = 'core'\nrate = '1Gbps'";
    for first in ["", "margin = '10us'\n"] {
        std::fs::write(&file, format!("{first}{rest}")).unwrap();
        let command = cures(link_checks(500_000, 0, file.to_str().unwrap())).remove(0);
        let edit = command.strip_suffix(" && systemctl restart ldnd").unwrap();
        assert!(std::process::Command::new("sh").args(["-c", edit]).status().unwrap().success());
        assert_eq!(Config::parse(&Source::read(&file).unwrap()).unwrap().margin, Nanos(2_000_000));
    }
}
