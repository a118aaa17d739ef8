//! Sorting packets into streams. Every packet ends in one stream, or under one reason.

use std::collections::{BTreeMap, HashMap};
use std::net::IpAddr;
use std::str::FromStr;

use ldn_api::net::{Mac, Prefix};
use pcap_file::DataLink;

use super::kind::Kind;
use super::packet::{Grouping, Key, Packet, Record, Vantage};
use super::reason::Reason;
use super::stream::Stream;

/// Each takes a few kB, and their flows stay within the limit on a file's size.
pub const STREAMS: usize = 50_000;

#[derive(Clone, Copy)]
pub enum Address {
    Mac(Mac),
    Ip(Prefix),
}

impl FromStr for Address {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let ip =
            || text.parse().map(Self::Ip).map_err(|fault| format!("{fault}, or a MAC address"));
        text.parse().map(Self::Mac).or_else(|_| ip())
    }
}

/// Which traffic is wanted.
#[derive(clap::Args)]
pub struct Choice {
    /// Only packets from these addresses, prefixes or MAC addresses
    #[arg(long, visible_alias = "src", value_delimiter = ',', value_name = "ADDRESS")]
    source: Vec<Address>,
    /// Only packets to these
    #[arg(long, visible_alias = "dst", value_delimiter = ',', value_name = "ADDRESS")]
    destination: Vec<Address>,
    /// Only these kinds of stream
    #[arg(long, value_delimiter = ',', value_name = "KIND", ignore_case = true)]
    pub only: Vec<Kind>,
    #[command(flatten)]
    pub grouping: Grouping,
}

impl Choice {
    /// Both pairs are a source and a destination.
    pub fn takes(&self, macs: [Option<Mac>; 2], addresses: [Option<IpAddr>; 2]) -> bool {
        [&self.source, &self.destination].into_iter().enumerate().all(|(end, wanted)| {
            let is_at = |address: &Address| match *address {
                Address::Mac(mac) => macs[end] == Some(mac),
                Address::Ip(prefix) => addresses[end].is_some_and(|it| prefix.contains(it)),
            };
            wanted.is_empty() || wanted.iter().any(is_at)
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Identity {
    pub key: Key,
    pub obstacle: Option<Reason>,
    pub vantage: Vantage,
}

pub struct Survey {
    pub choice: Choice,
    /// Those of this machine, if it is listening.
    own_addresses: Vec<IpAddr>,
    places: HashMap<Identity, usize>,
    /// In the order of their first packets.
    pub streams: Vec<(Identity, Stream)>,
    /// The packets that are in no stream.
    pub strays: BTreeMap<Reason, u64>,
    pub packets: u64,
    pub last_link: Option<DataLink>,
}

impl Survey {
    pub fn new(choice: Choice, own_addresses: Vec<IpAddr>) -> Self {
        let (places, streams, strays) = Default::default();
        Self { choice, own_addresses, places, streams, strays, packets: 0, last_link: None }
    }

    pub fn add(&mut self, record: Record) {
        (self.packets, self.last_link) = (self.packets + 1, Some(record.link));
        if let Err(reason) = self.sort(&record) {
            *self.strays.entry(reason).or_default() += 1;
        }
    }

    fn sort(&mut self, record: &Record) -> Result<(), Reason> {
        let packet = Packet::parse(record, self.choice.grouping)?;
        if !self.choice.takes(packet.macs, packet.addresses.map_or([None; 2], |it| it.map(Some))) {
            return Err(Reason::Filtered);
        }
        let Packet { key, vantage, obstacle, .. } = packet;
        let obstacle = obstacle.or(self.ends_here(record, key).then_some(Reason::ForThisMachine));
        let identity = Identity { key, obstacle, vantage };
        let place = match self.places.get(&identity) {
            Some(&place) => place,
            None if self.streams.len() == STREAMS => {
                return Err(obstacle.unwrap_or(Reason::TooManyStreams));
            }
            None => {
                self.places.insert(identity, self.streams.len());
                self.streams.push((identity, Stream::default()));
                self.streams.len() - 1
            }
        };
        self.streams[place].1.add(record, &packet);
        Ok(())
    }

    /// No flow takes what is for the router itself. Someone who names this machine as the
    /// destination is listening at the receiver.
    fn ends_here(&self, record: &Record, key: Key) -> bool {
        let is_named = |wanted: &Address| match *wanted {
            Address::Mac(_) => matches!(key, Key::Frames { .. }),
            Address::Ip(prefix) => prefix == prefix.address().into(),
        };
        let is_ours = match key {
            Key::Ip { destination, .. } => self.own_addresses.contains(&destination),
            Key::Frames { .. } => record.is_for_us == Some(true),
        };
        is_ours && !self.choice.destination.iter().any(is_named)
    }
}
