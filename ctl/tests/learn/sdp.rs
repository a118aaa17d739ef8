//! Session descriptions.

use super::*;

const AUDIO: &str = "v=0\no=- 1 1 IN IP4 192.0.2.1\ns=Stage box: 1-8\nc=IN IP4 239.69.0.1/32\nt=0 0\n\
    m=audio 5004 RTP/AVP 96\na=rtpmap:96 L24/48000/8\na=ptime:1\n\
    a=source-filter: incl IN IP4 239.69.0.1 192.0.2.1\n";

fn keys(text: &str, pointers: &[&str]) -> Value {
    let (output, _) = run(text.as_bytes(), "--json");
    let found: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    pointers.iter().map(|it| found.pointer(it).cloned().unwrap_or_default()).collect()
}

#[test]
fn audio_gets_its_exact_size_and_period_and_is_planned_for_all_listeners() {
    let (_, planned) = learn_and_plan(AUDIO.as_bytes(), "--to r3");
    assert_eq!([&planned[0]["name"], &planned[0]["listeners"][1]["to"]], ["Stage_box_1-8", "r3"]);
    assert_eq!(planned[0]["match"]["source"], "192.0.2.1/32");
    let sizes = ["/flows/0/max_packet_bytes", "/flows/0/period_ns"];
    for (from, to, expected) in [
        ("", "", [1_192, 995_000]),
        ("ptime:1", "ptime:0.12", [184, 124_000]),
        ("L24/48000/8", "l16/44100/2", [232, 992_000]),
        ("96\na=rtpmap:96 L24/48000/8\na=ptime:1", "8", [200, 19_900_000]),
        ("IP4 239.69.0.1/32", "IP6 ff15::1", [1_212, 995_000]),
    ] {
        assert_eq!(keys(&AUDIO.replacen(from, to, 1), &sizes), json!(expected), "{to}");
    }
    assert_eq!(keys(&AUDIO.replace("/32", "/1"), &["/flows/0/keep_ttl"]), json!([true]));
}

#[test]
fn the_two_legs_of_a_video_stream_are_kept_apart_and_what_has_no_rate_is_named() {
    let leg = |id: &str, group: u8| {
        format!(
            "m=video 5000 RTP/AVP 112\nc=IN IP4 239.0.0.{group}/64\na=rtpmap:112 raw/90000\na=mid:{id}\n\
             a=fmtp:112 sampling=YCbCr-4:2:2; width=1920; height=1080; exactframerate=30000/1001; depth=10;\n"
        )
    };
    let data =
        "m=video 5002 RTP/AVP 100\nc=IN IP4 239.0.0.3/64\na=rtpmap:100 smpte291/90000\na=mid:anc\n";
    let text = format!("v=0\ns=cam\na=group:DUP a b\n{}{}{data}", leg("a", 1), leg("b", 2));
    let pointers = ["/flows/0/rate_bps", "/flows/1/apart_from", "/left_out/0/examples/0"];
    // The pictures alone are 1.243 Gb/s.
    assert_eq!(keys(&text, &pointers), json!([1_380_000_000, "cam-a", "cam-anc"]));
}

#[test]
fn a_description_reads_the_same_however_it_was_saved_and_a_broken_one_names_its_line() {
    let utf16 = [0xfeff].into_iter().chain(AUDIO.encode_utf16()).flat_map(u16::to_le_bytes);
    let padded = format!("\u{feff}\r\n{}\r\n", AUDIO.replace('\n', " \r\n"));
    for bytes in [utf16.collect(), padded.into_bytes()] {
        assert_eq!(learn(&bytes, ""), learn(AUDIO.as_bytes(), ""));
    }
    for (text, complaint) in
        [(AUDIO.replace("5004", "many"), "line 6"), ("v=0\ns=x\n".into(), "no stream")]
    {
        let said = String::from_utf8(run(text.as_bytes(), "").0.stderr).unwrap();
        assert!(said.contains("in.pcap") && said.contains(complaint), "{said}");
    }
}
