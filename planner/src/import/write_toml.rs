//! Writing a network as our TOML.

use std::fmt::Display;

use toml::Value;

use crate::network::{Link, Network, Port};

type Keys = Vec<(&'static str, Option<Value>)>;

/// The text reads back to an equal network, except that reading derives a missing delay from
/// coordinates.
pub fn network_toml(network: &Network) -> String {
    let mut out = lines(vec![
        ("version", Some(1.into())),
        ("cycle", text(network.cycle)),
        ("aligned", network.aligned.then_some(true.into())),
    ]);
    let mut table = |name: &str, keys: Keys| out += &format!("\n[[{name}]]\n{}", lines(keys));
    for node in &network.nodes {
        let packets = node.packets_per_second.map(|it| i64::try_from(it).unwrap_or(i64::MAX));
        let keys = vec![
            ("name", text(Some(&node.name))),
            ("address", text(node.address.as_ref())),
            ("latitude", node.position.map(|[latitude, _]| latitude.into())),
            ("longitude", node.position.map(|[_, longitude]| longitude.into())),
            ("margin", text(node.margin)),
            ("hysteresis", text(node.hysteresis)),
            ("clock_tolerance", text(node.clock_tolerance)),
            ("packets_per_second", packets.map(Value::from)),
        ];
        table("router", keys);
        for port in &node.edge_ports {
            let router = vec![("router", text(Some(&node.name)))];
            table("edge_port", [router, identity("name", port), capacity(port)].concat());
        }
    }
    for link in &network.links {
        let costs = vec![
            ("delay", text(link.delay)),
            ("wait", text(link.wait)),
            ("weight", link.weight.map(Value::from)),
        ];
        table("link", [ends(network, link), capacity(&link.port), costs].concat());
    }
    out
}

fn ends(network: &Network, link: &Link) -> Keys {
    let [from, to] = [link.from, link.to].map(|end| text(network.nodes.get(end).map(|n| &n.name)));
    let both = |near: Option<Value>, far| Some(Value::Array(vec![near?, far?]));
    let near = &link.port;
    match &link.back {
        Some(far) if are_alike(near, far) => vec![
            ("between", both(from, to)),
            ("ports", both(text(near.name.as_ref()), text(far.name.as_ref()))),
            ("labels", both(label(near), label(far))),
        ],
        back => {
            let back = back.as_ref().map(|far| {
                let keys = identity("port", far).into_iter().chain(capacity(far));
                Value::Table(keys.filter_map(|(key, value)| Some((key.into(), value?))).collect())
            });
            [vec![("from", from), ("to", to)], identity("port", near), vec![("back", back)]]
                .concat()
        }
    }
}

/// Whether `between` can say all that there is to say of both ports.
fn are_alike(near: &Port, far: &Port) -> bool {
    let shape = |it: &Port| {
        (it.name.is_some(), it.label.is_some(), it.rate, it.share, it.routed_share, it.mtu)
    };
    shape(near) == shape(far)
}

fn identity(name_key: &'static str, port: &Port) -> Keys {
    vec![(name_key, text(port.name.as_ref())), ("label", label(port))]
}

fn capacity(port: &Port) -> Keys {
    vec![
        ("rate", text(port.rate)),
        ("share", text(port.share)),
        ("routed_share", text(port.routed_share)),
        ("mtu", port.mtu.map(Value::from)),
    ]
}

fn label(port: &Port) -> Option<Value> {
    port.label.map(|label| i64::from(label.0).into())
}

fn text(value: Option<impl Display>) -> Option<Value> {
    value.map(|value| value.to_string().into())
}

fn lines(keys: Keys) -> String {
    keys.into_iter().filter_map(|(key, value)| Some(format!("{key} = {}\n", value?))).collect()
}
