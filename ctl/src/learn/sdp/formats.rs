//! What a stream of a given format sends. A description says nothing of bursts, so those are assumed.

use std::net::IpAddr;

use ldn_api::flow::Pacing;
use ldn_api::units::Bytes;

use super::Described;
use crate::learn::declare::{Declaration, rate, with_room};

/// UDP's header and RTP's.
const HEADERS: u64 = 8 + 12;
/// The largest datagram of ST 2110-10, with its header.
const LARGEST_DATAGRAM: u64 = 1_460;
/// ST 2110-20 asks for no smaller datagram, but at the end of a field.
const SMALLEST_DATAGRAM: u64 = 1_000;
/// What a wide sender of ST 2110-21 may send at once, up to 1080p.
const VIDEO_BURST: u64 = 16;
const AUDIO_BURST: u64 = 3;

const AUDIO: &str = "its burst allows for packets that are up to two packet times late; a capture shows what the sender needs";
const VIDEO: &str = "its burst is that of a sender that keeps to ST 2110-21, and core links need an MTU above its packets; a capture shows what the sender needs";
const OTHER: &str = "its rate is the description's bandwidth, and its burst and sizes are guesses; a capture shows what the sender needs";

fn positive(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|it| (1e-3..1e10).contains(it))
}

impl Described<'_> {
    /// What an attribute says of the first format.
    fn of_format(&self, name: &str) -> Option<&str> {
        let format = self.media.fmt.split_whitespace().next()?;
        let mut values = self.values(name).filter_map(|it| it.split_once(char::is_whitespace));
        values.find(|it| it.0 == format).map(|it| it.1.trim())
    }

    /// Its encoding, clock rate and channels. RFC 3551 fixes those of a few formats.
    fn encoding(&self) -> Option<(String, f64, f64)> {
        let fixed = match self.media.fmt.split_whitespace().next()? {
            "0" | "8" | "9" => Some("PCMA/8000"),
            "10" => Some("L16/44100/2"),
            "11" => Some("L16/44100"),
            _ => None,
        };
        let mut fields = self.of_format("rtpmap").or(fixed)?.split('/');
        let (name, clock) = (fields.next()?.to_uppercase(), positive(fields.next()?)?);
        Some((name, clock, fields.next().map_or(Some(1.0), positive)?))
    }

    fn audio(&self, ip_header: u64) -> Option<Declaration> {
        let (name, clock, channels) = self.encoding()?;
        let width = match &*name {
            "PCMA" | "PCMU" | "G722" | "L8" => 1.0,
            "L16" => 2.0,
            "L24" => 3.0,
            "L32" | "AM824" => 4.0,
            _ => return None,
        };
        let milliseconds = self.values("ptime").next().map_or(Some(20.0), positive)?;
        let counted = self.values("framecount").next().and_then(positive);
        let samples = counted.unwrap_or((milliseconds * clock / 1e3).round().max(1.0));
        // At 44.1 kHz, AES67's millisecond is still 48 samples.
        let is_nominal = counted.is_none() && clock == 44_100.0 && milliseconds <= 4.0;
        let most = if is_nominal { (milliseconds * 48.0).round().max(samples) } else { samples };
        let max_packet =
            Bytes(((most * channels * width) as u64).min(1 << 20) + ip_header + HEADERS);
        let mut pacing = Pacing::default();
        pacing.period = Some(with_room(samples / clock * 1e9));
        let rate = pacing.resolve(Bytes(max_packet.0.min(ldn_api::limits::PACKET_BYTES))).ok()?.0;
        let burst = max_packet * AUDIO_BURST;
        Some(Declaration { period: pacing.period, rate, burst, max_packet, min_packet: None })
    }

    /// The bits a second of uncompressed video (RFC 4175) while a picture is being sent.
    fn raw_video(&self) -> Option<f64> {
        self.encoding().filter(|it| it.0 == "RAW")?;
        let parameter = |name: &str| {
            let mut pairs = self.of_format("fmtp")?.split(';').filter_map(|it| it.split_once('='));
            pairs.find(|it| it.0.trim().eq_ignore_ascii_case(name)).map(|it| it.1.trim())
        };
        let frames = parameter("exactframerate").or(self.values("framerate").next())?;
        let (count, seconds) = frames.split_once('/').unwrap_or((frames, "1"));
        let samples = match parameter("sampling")? {
            "KEY" => 1.0,
            it if it.ends_with("4:2:0") || it.ends_with("4:1:1") => 1.5,
            it if it.ends_with("4:2:2") => 2.0,
            "RGBA" | "BGRA" => 4.0,
            _ => 3.0,
        };
        let [width, height, depth] =
            ["width", "height", "depth"].map(|it| positive(parameter(it)?.trim_end_matches('f')));
        // A gapped sender is silent between pictures: for 45 lines of 1,125, or in standard
        // definition for up to 8%.
        let active = if height? < 720.0 { 0.92 } else { 0.96 };
        Some(width? * height? * depth? * samples * positive(count)? / positive(seconds)? / active)
    }

    fn bandwidth(&self) -> Option<f64> {
        let shared = self.session.bandwidths.iter().filter(|_| self.session.medias.len() == 1);
        self.media.bandwidths.iter().chain(shared).filter(|it| it.bandwidth > 0).find_map(|it| {
            match &*it.bwtype {
                "AS" => Some(it.bandwidth as f64 * 1e3),
                "TIAS" => Some(it.bandwidth as f64),
                _ => None,
            }
        })
    }
}

/// The declaration, and what it assumes.
pub fn declare(stream: &Described, destination: IpAddr) -> Option<(Declaration, &'static str)> {
    let ip_header = if destination.is_ipv4() { 20 } else { 40 };
    if let Some(audio) = stream.audio(ip_header) {
        return Some((audio, AUDIO));
    }
    let (bits, note) =
        stream.raw_video().map(|it| (it, VIDEO)).or_else(|| Some((stream.bandwidth()?, OTHER)))?;
    let [min_packet, max_packet] =
        [SMALLEST_DATAGRAM, LARGEST_DATAGRAM].map(|it| Bytes(it + ip_header));
    // The smallest packets have the most headers, with up to 20 bytes of the format's own.
    let growth = min_packet.0 as f64 / (SMALLEST_DATAGRAM - HEADERS - 20) as f64;
    let (rate, burst) = (rate(bits.min(1e13) * growth / 8e9), max_packet * VIDEO_BURST);
    Some((
        Declaration { period: None, rate, burst, max_packet, min_packet: Some(min_packet) },
        note,
    ))
}
