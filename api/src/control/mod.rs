//! The control protocol: one line of JSON for each request, and one for its answer.

mod capture;
mod client;
mod reply;

use std::net::IpAddr;

pub use capture::*;
pub use client::{Client, ClientError};
pub use reply::*;
use serde::{Deserialize, Serialize};

use crate::flow::Flow;
use crate::net::{LinkLabel, Prefix};
use crate::part::Part;

/// The version of the protocol. Requests and answers only ever gain fields within a version.
pub const VERSION: u32 = 1;
/// Counts the additions to flows, parts and clock modes, whose readers refuse what they do not know.
/// A client gives its revision when it asks for them, and the router leaves out what is newer.
pub const REVISION: u32 = 3;

/// What a client asks for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Request {
    /// Answered with [`FullStatus`].
    Status,
    /// Answered with [`Stats`].
    Stats,
    /// Answered with [`FullMappings`].
    MapShow,
    /// Fixes a port's mapping. Answered with [`FullMappings`].
    MapSet { port: String, offset: u16 },
    /// Has a port, or every core port, learn its mapping. Answered with [`FullMappings`].
    MapLearn { port: Option<String> },
    /// Answered with [`FlowStatus`].
    FlowAdd { flow: Box<Flow> },
    /// Answered with the flow's last [`FlowStatus`].
    FlowRemove { name: String },
    /// Answered with [`Flows`].
    FlowList,
    /// Answered with [`Parts`].
    PartList,
    /// Keeps all others from changing the flows until this connection closes. Answered with
    /// whether it could.
    Lock,
    /// Adds to the edits that this connection's next commit makes. Answered with their number.
    Stage { edits: Vec<Edit> },
    /// Makes all the staged edits or none, or only checks them. Answered with [`Committed`].
    Commit { dry_run: bool },
    /// Answered with the name of the port that a destination is routed to, or null.
    Route { destination: IpAddr },
    /// Has the router ask, by ARP or ND, for the next hop of each destination on the port with that
    /// label. Answered with the neighbours that it does not know yet. From revision 1 on.
    Resolve { destinations: Vec<(LinkLabel, Prefix)> },
    /// Copies packets until this connection closes. Answered with true.
    CaptureStart { filter: Box<CaptureFilter> },
    /// Answered with [`Captured`].
    CaptureRead,
}

/// One change to what a router holds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Edit {
    /// Adds a flow, or changes the one of its name. The packets after a change are spaced from
    /// those before it by `pause_cycles` more.
    PutFlow {
        flow: Box<Flow>,
        pause_cycles: u64,
    },
    RemoveFlow {
        name: String,
    },
    PutPart {
        part: Part,
    },
    RemovePart {
        key: String,
    },
}

/// The answer to any request: `{"ok": ...}` or `{"error": "..."}`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Answer<T> {
    Ok(T),
    Error(String),
}

impl Request {
    /// The request as a line, newline included.
    pub fn encode(&self) -> String {
        #[derive(Serialize)]
        struct Versioned<'a> {
            version: u32,
            #[serde(skip_serializing_if = "Option::is_none")]
            revision: Option<u32>,
            #[serde(flatten)]
            request: &'a Request,
        }
        // A router of revision 0 ignores unknown fields only in a request that has none of its own.
        let revision =
            matches!(self, Self::Status | Self::FlowList | Self::PartList).then_some(REVISION);
        let line = serde_json::to_string(&Versioned { version: VERSION, revision, request: self });
        line.expect("a request has only text keys") + "\n"
    }

    /// Reads one line, or says what is wrong with it.
    pub fn decode(line: &[u8]) -> Result<Self, String> {
        Self::decode_with_revision(line).map(|(request, _)| request)
    }

    /// The same, with the client's [`REVISION`].
    pub fn decode_with_revision(line: &[u8]) -> Result<(Self, u32), String> {
        let mut fields: serde_json::Map<String, serde_json::Value> =
            serde_json::from_slice(line)
                .map_err(|error| format!("the request is not a JSON object: {error}"))?;
        if fields.remove("version") != Some(VERSION.into()) {
            return Err(format!(
                "this router speaks protocol version {VERSION}; send \"version\": {VERSION}"
            ));
        }
        let revision = fields.remove("revision").map_or(Ok(0), serde_json::from_value);
        let decoded = revision.and_then(|it| Ok((serde_json::from_value(fields.into())?, it)));
        decoded.map_err(|error| format!("bad request: {error}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_1_request_keeps_its_spelling() {
        let line = r#"{"version":1,"command":"flow_add","flow":{"name":"hp","match":{"destination":"198.18.1.2/32","protocol":17,"destination_port":"5000-5010","priority":0},"rate_bps":9824000,"burst_bytes":4912,"max_packet_bytes":1228,"path":[2,2]}}"#;
        assert_eq!(Request::decode(line.as_bytes()).unwrap().encode().trim_end(), line);
    }

    #[test]
    fn garbled_requests_are_refused_with_the_cause() {
        let cause = |line: &str| Request::decode(line.as_bytes()).unwrap_err();
        assert!(cause("status").contains("not a JSON object"));
        assert!(cause(r#"{"command":"status"}"#).contains("version 1"));
        assert!(cause(r#"{"version":1,"command":"reboot"}"#).contains("reboot"));
        assert!(cause(&format!(r#"{{"x":{}"#, "[".repeat(60_000))).contains("recursion limit"));
    }
}
