//! Copies of the packets that pass a router. Later releases add fields, so build these with
//! `..Default::default()`.

use serde::{Deserialize, Serialize};

use crate::flow::Match;
use crate::units::Nanos;

/// Which packets a capture takes. A field that is left out takes all.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct CaptureFilter {
    pub ports: Vec<String>,
    /// A flow that enters at this router.
    pub flow: Option<String>,
    /// What the packet below the labels must match, as it arrives.
    #[serde(rename = "match")]
    pub matches: Option<Match>,
    pub drops_only: bool,
    /// The most bytes to keep of each frame.
    pub snap_bytes: Option<u16>,
}

/// What happened to a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Fate {
    #[default]
    Received,
    Sent,
    Dropped,
}

/// One packet at one moment.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Sighting {
    /// A position in [`super::Status::ports`].
    pub port: u8,
    pub fate: Fate,
    /// Why it was dropped.
    pub reason: Option<String>,
    /// The same for a packet's arrival and for all that becomes of it. It is 0 for the router's
    /// probes, the kernel's packets, and those that arrived before the capture began.
    pub packet: u64,
    /// By the router's CLOCK_MONOTONIC.
    pub time_ns: Nanos,
    /// The router's own cycle at that time, and how long that had been open.
    pub cycle: i64,
    pub into_cycle_ns: Nanos,
    /// The cycle in its label, and its late mark.
    pub label: Option<u16>,
    pub late: bool,
    /// Of the whole frame.
    pub length: u32,
    #[serde(with = "hex")]
    pub bytes: Vec<u8>,
}

/// What a capture has seen since it was last read.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Captured {
    pub sightings: Vec<Sighting>,
    /// The sightings since the start that found no room, because the reader was behind.
    pub missed: u64,
}
