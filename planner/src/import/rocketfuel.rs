//! Rocketfuel's maps. Each line is one directed link: `source target value`.

use ldn_api::source::{Error, Invalid, Source};

use super::builder::Builder;
use super::{format, limits};
use crate::network::Link;

pub fn is_row(line: &str) -> bool {
    fields(line).is_some_and(|[.., value]| value.parse::<f64>().is_ok())
}

pub fn read(source: &Source, builder: &mut Builder) -> Result<Vec<String>, Error> {
    let name = source.name().rsplit(['/', '\\']).next().unwrap_or_default().to_lowercase();
    let are_delays = name.contains("latenc");
    if are_delays == name.contains("weight") {
        let message = "only its name tells whether a Rocketfuel file holds delays or weights; \
                       name it latencies.intra or weights.intra";
        return Err(source.error(0, message));
    }
    for (at, line) in format::lines(source) {
        add(line, are_delays, builder).map_err(|fault| source.error(at, fault.message))?;
    }
    let meaning = if are_delays { "delays in milliseconds" } else { "weights" };
    Ok(vec![format!("going by the file's name, its values are {meaning}")])
}

fn add(line: &str, are_delays: bool, builder: &mut Builder) -> Result<(), Invalid> {
    let invalid = |message| Invalid { key: "value", message };
    limits::VALUE.check(line.len())?;
    let [from, to, value] = fields(line).ok_or_else(|| {
        invalid("the line does not have three fields; write `source target value`".into())
    })?;
    let number: f64 = value
        .parse()
        .map_err(|_| invalid(format!("{value:?} is not a number; write one like 2.5")))?;
    let (from, to) = (builder.mention(from)?, builder.mention(to)?);
    let delay = are_delays.then(|| format!("{number}ms").parse()).transpose().map_err(invalid)?;
    let weight = (!are_delays).then_some(number);
    builder.link(Link { from, to, delay, weight, ..Link::default() })
}

fn fields(line: &str) -> Option<[&str; 3]> {
    line.split_whitespace().take(4).collect::<Vec<_>>().try_into().ok()
}
