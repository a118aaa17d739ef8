//! A list of links. Each row is one direction.

use ldn_api::source::{Error, Source};
use ldn_api::units::{Nanos, Rate, Share};

use super::header::{Column, FROM, TO, column};
use super::unit::Kind;
use crate::import::builder::Builder;
use crate::import::limits;
use crate::network::{Link, Port};

const COLUMNS: &[Column] = &[
    FROM,
    TO,
    column("delay", Kind::Time, &["latency", "linkdelay", "propagationdelay", "propagation"]),
    column("wait", Kind::Time, &["tau"]),
    column("rate", Kind::Rate, &["capacity", "bandwidth", "speed", "linkrate", "linkspeed", "bw"]),
    column("share", Kind::Share, &[]),
    column("mtu", Kind::Size, &[]),
    column("weight", Kind::Number, &["metric", "cost"]),
];

pub fn read(source: &Source, builder: &mut Builder) -> Result<Vec<String>, Error> {
    super::read(source, COLUMNS, limits::LINKS, |row| {
        let link = Link {
            from: builder.mention(row.name("from")?)?,
            to: builder.mention(row.name("to")?)?,
            port: Port {
                rate: row.quantity("rate")?.map(Rate),
                share: row.quantity("share")?.map(Share),
                mtu: row.whole("mtu")?,
                ..Port::default()
            },
            back: None,
            delay: row.quantity("delay")?.map(Nanos),
            wait: row.quantity("wait")?.map(Nanos),
            weight: row.real("weight")?,
        };
        builder.link(link)
    })
}
