use super::*;

const GOOD: &str = r#"version = 1
name = "r1"
cycle = "200us"

[[port]]
name = "eth0"
role = "edge"
rate = "1Gbps"

[[port]]
name = "eth1"
role = "core"
rate = "1Gbps"

[[flow]]
name = "caméra"
destination = "198.18.1.2"
protocol = "udp"
destination_port = 5000
rate = "10Mbps"
burst = "3000B"
max_packet = "1500B"
path = [2, 1]
"#;

fn parse(text: &str) -> Result<Config, Error> {
    Config::parse(&Source::new("r1.toml", text))
}

fn mistake(from: &str, to: &str) -> String {
    assert!(GOOD.contains(from));
    parse(&GOOD.replacen(from, to, 1)).unwrap_err().to_string()
}

#[test]
fn defaults_are_filled_in() {
    let config = parse(GOOD).unwrap();
    assert_eq!((config.hysteresis, config.queues()), (Nanos(25_000), 3));
    assert_eq!(config.ports[1].label, LinkLabel(2));
    assert_eq!(config.ports[1].budget(config.cycle, false), Bytes(10_000));
    assert_eq!(config.ports[1].budget(config.cycle, true), Bytes(5_000));
}

#[test]
fn a_mistake_gets_file_line_cause_and_cure() {
    let cases = [
        ("cycle =", "cycel =", r#"r1.toml:3: unknown key "cycel"; did you mean "cycle"?"#),
        (r#""200us""#, "200", r#"r1.toml:3: "200" has no unit; a time takes ns, us, ms, s"#),
        (r#""200us""#, r#""1ns""#, "r1.toml:3: cycle is 1ns; give 5us to 100ms"),
        (r#""core""#, r#""trunk""#, r#"r1.toml:12: unknown value "trunk"; use one of edge, core"#),
        (r#""eth1""#, r#""eth0""#, r#"r1.toml:11: port "eth0" is listed twice; remove one"#),
        (
            "role = \"core\"\n",
            "",
            r#"r1.toml:10: the key "role" is missing from this table; add it"#,
        ),
        (
            "[2, 1]",
            "[7]",
            r#"r1.toml:23: flow "caméra": no port has its path's first label; start with 1 (eth0), 2 (eth1)"#,
        ),
        (
            "3000B",
            "30kB",
            "r1.toml:16: flow \"caméra\" needs 30,920 bytes a cycle on eth1, and 10,000 are free; \
             spread its burst with a lower per_cycle, lengthen the cycle or raise the port's share",
        ),
    ];
    for (from, to, message) in cases {
        assert_eq!(mistake(from, to), message);
    }
}

#[test]
fn a_port_whose_remainder_cannot_hold_a_frame_is_refused() {
    assert!(mistake("200us", "20us").contains("leaves 1,000 bytes of each cycle on eth0"));
}

#[test]
fn another_format_version_is_refused_before_its_keys_are() {
    assert!(
        mistake("version = 1", "version = 2\nnew_key = 1").contains(":1: this is format version 2")
    );
    assert!(mistake("version = 1", "").contains("start the file with `version = 1`"));
}

#[test]
fn files_saved_on_windows_give_the_same_configuration() {
    let crlf = format!("\u{feff}{}", GOOD.replace('\n', "\r\n"));
    let utf16: Vec<u8> = crlf.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [crlf.as_bytes(), &utf16, &utf16[2..]] {
        assert_eq!(Config::parse(&Source::decode("r1.toml", bytes).unwrap()), parse(GOOD));
    }
}

#[test]
fn a_legacy_code_page_is_refused_at_its_line() {
    let latin1: Vec<u8> = GOOD.chars().map(|c| c as u8).collect();
    let error = Source::decode("r1.toml", &latin1).unwrap_err().to_string();
    assert_eq!(error, "r1.toml:16: this line is not valid UTF-8; save the file as UTF-8");
}

#[test]
fn what_a_pasted_line_hides_is_pointed_out() {
    assert!(
        mistake("cycle = ", "cycle =\u{a0}").ends_with("U+00A0, so retype its spaces and quotes")
    );
    assert!(
        mistake("\"200us\"", "“200us”").contains(":3:")
            && mistake("\"r1\"", "“r1”").contains("U+201C")
    );
    assert!(
        mistake("version = 1", "version = '1'").ends_with("write a whole number, without quotes")
    );
    assert!(mistake("[2, 1]", "2").contains("[brackets]"));
}

#[test]
fn deep_nesting_is_refused() {
    assert!(parse(&format!("version = 1\nx = {}", "[".repeat(100_000))).is_err());
}

#[test]
fn a_flow_may_give_its_period_and_demand_its_jitter() {
    let periodic = "period = '100us'\nsender_jitter = '150us'\nmax_jitter = '400us'";
    let text = GOOD.replace("rate = \"10Mbps\"\nburst = \"3000B\"", periodic);
    let config = parse(&text).unwrap();
    let flow = &config.flows[0];
    assert_eq!((flow.rate, flow.burst), (Rate(120_000_000), Bytes(4_500)));
    assert_eq!(flow.shaping(config.cycle, config.clock_tolerance).unwrap().delay, config.cycle);
    let refusal = parse(&text.replace("400us", "399us")).unwrap_err().to_string();
    assert!(
        refusal.starts_with("r1.toml:22: flow \"caméra\": its jitter bound is 400us"),
        "{refusal}"
    );
}

#[test]
fn admission_counts_the_frames_that_a_burst_can_hold() {
    let text = GOOD.replace("burst = \"3000B\"", "burst = '7500kB'\nper_cycle = 5");
    let mut config = parse(&text).unwrap();
    let (flow, mut ledger) = (config.flows[0].clone(), crate::admission::Ledger::new(&config));
    let grant = ledger.admit(&config, &flow, None).unwrap();
    let refusal = ledger.check_frames(&config, &flow).unwrap_err().message;
    assert!(refusal.contains("poll.queue_frames = 10000 (at least 20 MiB)"), "{refusal}");
    let small = config.clone();
    config.make_room_for([&flow]);
    assert!(config.poll.queue_frames == 10_000 && ledger.check_frames(&config, &flow).is_ok());
    ledger.release(&grant);
    assert!(ledger.check_frames(&small, &flow).is_ok());
}
