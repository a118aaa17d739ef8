//! A network in our TOML: the keys of format version 1.

use std::str::FromStr;

use ldn_api::net::LinkLabel;
use ldn_api::source::{Error, Invalid, Source, Text, given, require};
use ldn_api::units::{Bytes, Nanos, Rate, Share};
use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

use super::builder::Builder;
use super::limits;
use crate::network::{self, Node, Port};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "version")]
    _version: IgnoredAny,
    cycle: Option<Spanned<Text<Nanos>>>,
    #[serde(default)]
    aligned: bool,
    #[serde(default)]
    router: Vec<Spanned<Router>>,
    #[serde(default)]
    edge_port: Vec<Spanned<EdgePort>>,
    #[serde(default)]
    link: Vec<Spanned<Link>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Router {
    name: String,
    address: Option<String>,
    latitude: Option<f64>,
    longitude: Option<f64>,
    margin: Option<Text<Nanos>>,
    hysteresis: Option<Text<Nanos>>,
    clock_tolerance: Option<Text<Share>>,
    packets_per_second: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct EdgePort {
    router: String,
    name: String,
    label: Option<LinkLabel>,
    rate: Option<Text<Rate>>,
    share: Option<Text<Share>>,
    routed_share: Option<Text<Share>>,
    mtu: Option<Text<Mtu>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Link {
    between: Option<Vec<String>>,
    ports: Option<Vec<String>>,
    labels: Option<Vec<LinkLabel>>,
    from: Option<String>,
    to: Option<String>,
    port: Option<String>,
    label: Option<LinkLabel>,
    back: Option<Back>,
    rate: Option<Text<Rate>>,
    share: Option<Text<Share>>,
    routed_share: Option<Text<Share>>,
    mtu: Option<Text<Mtu>>,
    delay: Option<Text<Nanos>>,
    wait: Option<Text<Nanos>>,
    weight: Option<f64>,
}

/// The far port of a two-way link whose ends differ.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Back {
    port: Option<String>,
    label: Option<LinkLabel>,
    rate: Option<Text<Rate>>,
    share: Option<Text<Share>>,
    routed_share: Option<Text<Share>>,
    mtu: Option<Text<Mtu>>,
}

/// An MTU is always in bytes, so its unit may be left out.
struct Mtu(u32);

impl FromStr for Mtu {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let Bytes(bytes) = text.parse().map(Bytes).or_else(|_| text.parse())?;
        Ok(Self(bytes.try_into().unwrap_or(u32::MAX)))
    }
}

pub fn read(source: &Source, builder: &mut Builder) -> Result<(), Error> {
    limits::NODES.check_tables(source, "[[router]]")?;
    limits::LINKS.check_tables(source, "[[link]]")?;
    let file: File = source.toml(1)?;
    if let Some(cycle) = file.cycle {
        source.resolve(cycle, |Text(cycle)| builder.cycle(cycle))?;
    }
    builder.aligned(file.aligned);
    for keys in file.router {
        source.resolve(keys, |keys| builder.node(node(keys)?))?;
    }
    for keys in file.edge_port {
        source.resolve(keys, |keys| {
            let port = port(
                Some(keys.name),
                keys.label,
                keys.rate,
                [keys.share, keys.routed_share],
                keys.mtu,
            );
            builder.edge_port(builder.find("router", &keys.router)?, port)
        })?;
    }
    for keys in file.link {
        source.resolve(keys, |keys| builder.link(link(keys, builder)?))?;
    }
    Ok(())
}

fn node(keys: Router) -> Result<Node, Invalid> {
    require(keys.latitude.is_some() == keys.longitude.is_some(), "latitude", || {
        "the router has half a position; give both latitude and longitude".into()
    })?;
    Ok(Node {
        name: keys.name,
        address: keys.address,
        position: keys.latitude.zip(keys.longitude).map(Into::into),
        margin: given(keys.margin),
        hysteresis: given(keys.hysteresis),
        clock_tolerance: given(keys.clock_tolerance),
        packets_per_second: keys.packets_per_second,
        edge_ports: Vec::new(),
    })
}

fn port(
    name: Option<String>,
    label: Option<LinkLabel>,
    rate: Option<Text<Rate>>,
    [share, routed_share]: [Option<Text<Share>>; 2],
    mtu: Option<Text<Mtu>>,
) -> Port {
    Port {
        name,
        label,
        rate: given(rate),
        share: given(share),
        routed_share: given(routed_share),
        mtu: given(mtu).map(|it| it.0),
    }
}

fn link(keys: Link, builder: &Builder) -> Result<network::Link, Invalid> {
    let near = port(keys.port, keys.label, keys.rate, [keys.share, keys.routed_share], keys.mtu);
    let (from, to, port, back) = match (pair("between", keys.between)?, keys.from, keys.to) {
        ([Some(from), Some(to)], None, None) => {
            let fine = near.name.is_none() && near.label.is_none() && keys.back.is_none();
            require(fine, "between", || {
                "port, label and back go with from and to; with between, use ports and labels"
                    .into()
            })?;
            let [name, far_name] = pair("ports", keys.ports)?;
            let [label, far_label] = pair("labels", keys.labels)?;
            let back = Port { name: far_name, label: far_label, ..near };
            let (from, to) = (builder.find("between", &from)?, builder.find("between", &to)?);
            (from, to, Port { name, label, ..near }, Some(back))
        }
        ([None, None], Some(from), Some(to)) => {
            require(keys.ports.is_none() && keys.labels.is_none(), "from", || {
                "ports and labels go with between; with from and to, use port and label".into()
            })?;
            let back = keys
                .back
                .map(|it| port(it.port, it.label, it.rate, [it.share, it.routed_share], it.mtu));
            (builder.find("from", &from)?, builder.find("to", &to)?, near, back)
        }
        _ => {
            let message = "the link's ends are not clear; give either between, or from and to";
            return Err(Invalid { key: "between", message: message.into() });
        }
    };
    let (delay, wait) = (given(keys.delay), given(keys.wait));
    Ok(network::Link { from, to, port, back, delay, wait, weight: keys.weight })
}

fn pair<T>(key: &'static str, values: Option<Vec<T>>) -> Result<[Option<T>; 2], Invalid> {
    match values.map(<[T; 2]>::try_from) {
        None => Ok([None, None]),
        Some(Ok(both)) => Ok(both.map(Some)),
        Some(Err(_)) => {
            Err(Invalid { key, message: format!("{key} takes two values; give one for each end") })
        }
    }
}
