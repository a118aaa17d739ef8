//! Flows in our TOML: the keys of format version 1.

use ldn_api::flow::{Match, Pacing};
use ldn_api::net::{EtherType, Mac, PortRange, Prefix, Protocol};
use ldn_api::source::{Error, Invalid, Names, Source, Text, given};
use ldn_api::units::{Bytes, Nanos, Rate};
use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

use super::flow_list::{FlowList, if_given};
use super::limits;
use crate::{Class, Demand, Listener};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: IgnoredAny,
    #[serde(default)]
    flow: Vec<Spanned<Flow>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Flow {
    name: String,
    from: String,
    to: Names,
    out_port: Option<Names>,
    keep_ttl: Option<bool>,
    out_vlan: Option<u16>,
    rate: Option<Text<Rate>>,
    period: Option<Text<Nanos>>,
    burst: Option<Text<Bytes>>,
    sender_jitter: Option<Text<Nanos>>,
    patience: Option<Text<Nanos>>,
    max_jitter: Option<Text<Nanos>>,
    max_packet: Text<Bytes>,
    min_packet: Option<Text<Bytes>>,
    deadline: Option<Text<Nanos>>,
    replicas: Option<u8>,
    constant_latency: Option<bool>,
    both_ways: Option<bool>,
    apart_from: Option<String>,
    class: Option<Text<Class>>,
    peak: Option<Text<Rate>>,
    in_port: Option<String>,
    source: Option<Text<Prefix>>,
    destination: Option<Text<Prefix>>,
    protocol: Option<Text<Protocol>>,
    source_port: Option<Text<PortRange>>,
    destination_port: Option<Text<PortRange>>,
    dscp: Option<Vec<u8>>,
    spi: Option<u32>,
    flow_label: Option<u32>,
    source_mac: Option<Text<Mac>>,
    destination_mac: Option<Text<Mac>>,
    vlan: Option<u16>,
    ether_type: Option<Text<EtherType>>,
    priority: Option<u8>,
}

pub fn read(source: &Source, list: &mut FlowList) -> Result<(), Error> {
    limits::FLOWS.check_tables(source, "[[flow]]")?;
    let file: File = source.toml(1)?;
    file.flow.into_iter().try_for_each(|keys| source.resolve(keys, |keys| list.add(demand(keys)?)))
}

fn demand(keys: Flow) -> Result<Demand, Invalid> {
    let mut pacing = Pacing::default();
    (pacing.rate, pacing.period) = (given(keys.rate), given(keys.period));
    (pacing.burst, pacing.sender_jitter) = (given(keys.burst), given(keys.sender_jitter));
    let (rate, burst) = pacing.resolve(keys.max_packet.0)?;
    let mut matches = Match::default();
    matches.in_port = keys.in_port;
    matches.source = given(keys.source);
    matches.destination = given(keys.destination);
    matches.protocol = given(keys.protocol);
    matches.source_port = given(keys.source_port);
    matches.destination_port = given(keys.destination_port);
    matches.dscp = keys.dscp.unwrap_or_default();
    (matches.spi, matches.flow_label) = (keys.spi, keys.flow_label);
    matches.source_mac = given(keys.source_mac);
    matches.destination_mac = given(keys.destination_mac);
    matches.vlan = keys.vlan;
    matches.ether_type = given(keys.ether_type);
    matches.priority = keys.priority.unwrap_or_default();
    let [to, ports] = [keys.to, keys.out_port.unwrap_or_default()].map(Vec::from);
    let (Listener { to, out_port }, also_to) = Listener::paired(&to, &ports)?;
    Ok(Demand {
        name: keys.name,
        from: keys.from,
        to,
        out_port,
        also_to,
        keep_ttl: keys.keep_ttl.unwrap_or_default(),
        out_vlan: keys.out_vlan,
        matches: if_given(matches),
        rate,
        burst,
        patience: given(keys.patience),
        max_jitter: given(keys.max_jitter),
        max_packet: keys.max_packet.0,
        min_packet: given(keys.min_packet),
        deadline: given(keys.deadline),
        replicas: keys.replicas,
        constant_latency: keys.constant_latency.unwrap_or_default(),
        class: given(keys.class).unwrap_or_default(),
        peak: given(keys.peak),
        numbered: false,
        both_ways: keys.both_ways.unwrap_or_default(),
        reverse_of: None,
        apart_from: keys.apart_from,
    })
}
