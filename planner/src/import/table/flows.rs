//! A list of flows, one to a row.

use ldn_api::flow::{Match, Pacing};
use ldn_api::net::parse_code;
use ldn_api::source::{Error, Invalid, Source};
use ldn_api::units::{Bytes, Nanos, Rate};

use super::header::{Column, FROM, TO, column};
use super::row::{Row, invalid};
use super::unit::Kind;

use crate::import::flow_list::{FlowList, if_given};
use crate::import::limits;
use crate::{Demand, Listener};

const COLUMNS: &[Column] = &[
    column("name", Kind::Text, &["flow", "flowname", "flowid", "id"]),
    FROM,
    TO,
    column("out_port", Kind::Text, &["egressport"]),
    column("out_vlan", Kind::Number, &["egressvlan"]),
    column("rate", Kind::Rate, &["bandwidth", "bitrate", "bw"]),
    // Without a rate it is missed anyway, and beside one it is only a remark.
    column("period", Kind::Time, &[]).lenient(),
    column("sender_jitter", Kind::Time, &[]),
    column("patience", Kind::Time, &[]),
    column("max_jitter", Kind::Time, &[]),
    column("burst", Kind::Size, &["burstsize"]),
    column("max_packet", Kind::Size, &["maxpacketsize", "packetsize", "packet"]),
    column("min_packet", Kind::Size, &["minpacketsize"]),
    column("deadline", Kind::Time, &["maxlatency", "maxdelay", "latency"]),
    column("replicas", Kind::Number, &[]),
    column("constant_latency", Kind::Text, &[]),
    column("both_ways", Kind::Text, &[]),
    column("keep_ttl", Kind::Text, &[]),
    column("apart_from", Kind::Text, &[]),
    column("class", Kind::Text, &[]),
    column("peak", Kind::Rate, &["peakrate"]),
    column("in_port", Kind::Text, &["ingressport"]),
    column("source", Kind::Text, &["sourceaddress", "sourceip", "srcaddress", "srcip"]),
    column(
        "destination",
        Kind::Text,
        &["destinationaddress", "destinationip", "dstaddress", "dstip"],
    ),
    column("protocol", Kind::Text, &["proto"]),
    column("source_port", Kind::Text, &["srcport", "sport"]),
    column("destination_port", Kind::Text, &["dstport", "dport"]),
    column("dscp", Kind::Text, &[]),
    column("spi", Kind::Text, &[]),
    column("flow_label", Kind::Text, &[]),
    column("source_mac", Kind::Text, &["srcmac"]),
    column("destination_mac", Kind::Text, &["dstmac"]),
    column("vlan", Kind::Number, &["vlanid"]),
    column("ether_type", Kind::Text, &[]),
    column("priority", Kind::Number, &[]),
];

pub fn read(source: &Source, list: &mut FlowList) -> Result<Vec<String>, Error> {
    super::read(source, COLUMNS, limits::FLOWS, |row| list.add(demand(row, list)?))
}

/// A cell has several listeners if it has a separator, and is not the name of a router.
fn listeners(row: &Row, list: &FlowList) -> Result<(Listener, Vec<Listener>), Invalid> {
    let split = |cell: &str| Vec::from_iter(cell.split(['|', ';']).map(|it| it.trim().to_owned()));
    let whole_or_split =
        |cell: &str, is_whole| if is_whole { vec![cell.into()] } else { split(cell) };
    let (to, ports) = (row.name("to")?, row.text("out_port"));
    let ports = ports.map(|cell| whole_or_split(cell, list.has_port(to, cell)));
    Listener::paired(&whole_or_split(to, list.has_router(to)), &ports.unwrap_or_default())
}

fn demand(row: &Row, list: &FlowList) -> Result<Demand, Invalid> {
    let max_packet = Bytes(row.required("max_packet", row.quantity("max_packet")?)?);
    let mut pacing = Pacing::default();
    pacing.rate = row.quantity("rate")?.map(Rate);
    if pacing.rate.is_none() {
        pacing.period = row.quantity("period")?.map(Nanos);
        row.required(if row.has("period") { "period" } else { "rate" }, pacing.period)?;
    } else if row.text("period").is_some() {
        row.table.note("took the rate where a row has both a rate and a period");
    }
    pacing.burst = row.quantity("burst")?.map(Bytes);
    pacing.sender_jitter = row.quantity("sender_jitter")?.map(Nanos);
    let (rate, burst) = pacing.resolve(max_packet)?;
    let (name, from) = (row.name("name")?.into(), row.name("from")?.into());
    let (Listener { to, out_port }, also_to) = listeners(row, list)?;
    Ok(Demand {
        name,
        from,
        to,
        out_port,
        also_to,
        keep_ttl: row.flag("keep_ttl")?.unwrap_or_default(),
        out_vlan: row.whole("out_vlan")?,
        matches: if_given(matches(row)?),
        rate,
        burst,
        patience: row.quantity("patience")?.map(Nanos),
        max_jitter: row.quantity("max_jitter")?.map(Nanos),
        max_packet,
        min_packet: row.quantity("min_packet")?.map(Bytes),
        deadline: row.quantity("deadline")?.map(Nanos),
        replicas: row.whole("replicas")?,
        constant_latency: row.flag("constant_latency")?.unwrap_or_default(),
        class: row.parse("class")?.unwrap_or_default(),
        peak: row.quantity("peak")?.map(Rate),
        numbered: false,
        both_ways: row.flag("both_ways")?.unwrap_or_default(),
        reverse_of: None,
        apart_from: row
            .text("apart_from")
            .map(|_| row.name("apart_from").map(String::from))
            .transpose()?,
    })
}

fn matches(row: &Row) -> Result<Match, Invalid> {
    let mut matches = Match::default();
    matches.in_port = row.text("in_port").map(String::from);
    matches.source = row.parse("source")?;
    matches.destination = row.parse("destination")?;
    matches.protocol = row.parse("protocol")?;
    matches.source_port = row.parse("source_port")?;
    matches.destination_port = row.parse("destination_port")?;
    matches.dscp = row.text("dscp").map(dscp).transpose()?.unwrap_or_default();
    (matches.spi, matches.flow_label) = (code(row, "spi")?, code(row, "flow_label")?);
    matches.source_mac = row.parse("source_mac")?;
    matches.destination_mac = row.parse("destination_mac")?;
    matches.vlan = row.whole("vlan")?;
    matches.ether_type = row.parse("ether_type")?;
    matches.priority = row.whole("priority")?.unwrap_or_default();
    Ok(matches)
}

fn code(row: &Row, key: &'static str) -> Result<Option<u32>, Invalid> {
    row.text(key).map(parse_code).transpose().map_err(|cause| invalid(key, &cause))
}

fn dscp(cell: &str) -> Result<Vec<u8>, Invalid> {
    let values = cell.split([' ', ',', ';']).filter(|value| !value.is_empty());
    values.map(str::parse).collect::<Result<_, _>>().map_err(|_| {
        invalid("dscp", &format!("{cell:?} is not a list of numbers; write one like \"46 34\""))
    })
}
