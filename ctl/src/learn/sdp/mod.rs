//! Flows from a session description (RFC 8866), as AES67 and ST 2110 senders publish it.

mod formats;

use std::collections::BTreeMap;
use std::io::Read;
use std::net::IpAddr;

use anyhow::{Result, anyhow, ensure};
use ldn_api::flow::Match;
use ldn_api::limits;
use ldn_api::net::Protocol;
use ldn_api::source::Source;
use sdp_types::{Attribute, Media, Session};

use super::ends::Ends;
use super::findings::{Findings, KEEPS_TTL, Learned, LeftOut};
use super::kind::{Kind, Names, SUFFIX_BYTES, harmless};
use super::reason::Reason;
use super::survey::Choice;

const MOST_BYTES: usize = 1 << 20;

/// Whether a file that starts so is a description, in any encoding.
pub fn starts(bytes: &[u8]) -> bool {
    let is_padding =
        |byte: &&u8| byte.is_ascii_whitespace() || b"\0\xef\xbb\xbf\xfe\xff".contains(byte);
    bytes.iter().filter(|byte| !is_padding(byte)).take(2).eq(b"v=")
}

/// One stream, and the session whose lines count where it has none of its own.
pub struct Described<'a> {
    session: &'a Session,
    media: &'a Media,
}

impl Described<'_> {
    fn values(&self, name: &str) -> impl Iterator<Item = &str> {
        let all = self.media.attributes.iter().chain(&self.session.attributes);
        let named = all.filter(move |it: &&Attribute| it.attribute.eq_ignore_ascii_case(name));
        named.filter_map(|it| Some(it.value.as_deref()?.trim()))
    }

    /// Its destination, and the TTL if that is given.
    fn destination(&self) -> Option<(IpAddr, Option<u8>)> {
        let connection = self.media.connections.first().or(self.session.connection.as_ref())?;
        let mut fields = connection.connection_address.split('/');
        let address = fields.next()?.parse().ok().filter(|it: &IpAddr| !it.is_unspecified())?;
        // In IPv6 the number is a count of addresses.
        Some((address, fields.next().and_then(|it| it.parse().ok()).filter(|_| address.is_ipv4())))
    }

    /// The one sender that a filter lets in (RFC 4570).
    fn source(&self, destination: IpAddr) -> Option<IpAddr> {
        self.values("source-filter").find_map(|filter| {
            match Vec::from_iter(filter.split_whitespace())[..] {
                ["incl", _, _, to, from] if to == "*" || to.parse() == Ok(destination) => {
                    from.parse().ok().filter(|it: &IpAddr| it.is_ipv4() == destination.is_ipv4())
                }
                _ => None,
            }
        })
    }

    /// The first stream of the group of copies that it is in (RFC 7104), as ST 2022-7 has them.
    fn primary(&self) -> Option<&str> {
        let own = self.values("mid").next()?;
        self.values("group").find_map(|group| match &Vec::from_iter(group.split_whitespace())[..] {
            ["DUP", first, rest @ ..] if rest.contains(&own) => Some(*first),
            _ => None,
        })
    }

    fn name(&self) -> String {
        let title = harmless(self.session.session_name.as_bytes()).filter(|it| it != "-");
        let part = self.values("mid").next().unwrap_or(&self.media.media);
        let part = harmless(part.as_bytes()).filter(|_| self.session.medias.len() > 1);
        let mut name =
            title.unwrap_or("rtp".into()) + &part.map(|it| format!("-{it}")).unwrap_or_default();
        name.truncate(limits::NAME_BYTES - SUFFIX_BYTES);
        name
    }

    fn flow(&self, choice: &Choice, ends: &Ends) -> Result<Learned, Reason> {
        let (destination, ttl) =
            self.destination().filter(|_| self.media.port != 0).ok_or(Reason::Unsized)?;
        let (source, mut matches) = (self.source(destination), Match::default());
        let is_wanted = choice.only.is_empty() || choice.only.contains(&Kind::Rtp);
        if !is_wanted || !choice.takes([None; 2], [source, Some(destination)]) {
            return Err(Reason::Filtered);
        }
        (matches.source, matches.destination) = (source.map(Into::into), Some(destination.into()));
        (matches.protocol, matches.destination_port) =
            (Some(Protocol::UDP), Some(self.media.port.into()));
        matches.in_port.clone_from(&ends.in_port);
        matches.check_carried().map_err(|_| Reason::NotRouted)?;
        let (declaration, assumed) = formats::declare(self, destination).ok_or(Reason::Unsized)?;
        declaration.envelope().check().map_err(|_| Reason::Oversize)?;
        let ((ends, narrowed), keep_ttl) =
            (ends.of_stream(destination.is_multicast()), ttl == Some(1));
        let notes = [Some(assumed.into()), narrowed, keep_ttl.then(|| KEEPS_TTL.into())];
        Ok(Learned {
            name: String::new(),
            kind: Kind::Rtp,
            ends,
            matches,
            declaration,
            keep_ttl,
            apart_from: None,
            seen: None,
            too_short: false,
            notes: notes.into_iter().flatten().collect(),
        })
    }
}

fn parse(input: impl Read) -> Result<Session> {
    let mut bytes = Vec::new();
    input.take(MOST_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() <= MOST_BYTES, "it is over the limit of 1 MiB for a description");
    // Some devices write their names in Latin-1.
    let source = Source::decode("", &bytes);
    let text =
        source.map_or_else(|_| String::from_utf8_lossy(&bytes).into(), |it| it.text().to_owned());
    let text = Vec::from_iter(text.lines().map(str::trim)).join("\n");
    Session::parse(text.as_bytes())
        .map_err(|error| anyhow!("it is not a sound description: {error}"))
}

pub fn read(input: impl Read, choice: &Choice, ends: &Ends) -> Result<Findings> {
    let session = &parse(input)?;
    ensure!(
        !session.medias.is_empty(),
        "it describes no stream: it has no line that starts with m="
    );
    let (mut flows, mut names, mut by_id) = (Vec::new(), Names::default(), BTreeMap::new());
    let mut left = BTreeMap::<Reason, Vec<String>>::new();
    let streams = Vec::from_iter(session.medias.iter().map(|media| Described { session, media }));
    for stream in &streams {
        match stream.flow(choice, ends) {
            Ok(flow) => {
                let name = names.unique(&stream.name());
                let apart_from = stream.primary().and_then(|id| by_id.get(id)).cloned();
                by_id.extend(stream.values("mid").next().map(|id| (id, name.clone())));
                flows.push(Learned { name, apart_from, ..flow });
            }
            Err(reason) => left.entry(reason).or_default().push(stream.name()),
        }
    }
    let left_out = left.into_iter().map(|(reason, examples)| LeftOut {
        reason,
        explanation: reason.explain(),
        packets: 0,
        streams: examples.len(),
        examples,
    });
    Ok(Findings { packets: 0, missed: 0, flows, left_out: left_out.collect(), notes: Vec::new() })
}
