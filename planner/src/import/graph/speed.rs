//! The rate of a Zoo edge.

use ldn_api::units::Rate;

use super::Item;

/// Words that make a figure a bound, or one of several.
const HEDGES: [&str; 16] = [
    "above", "below", "over", "under", "less", "more", "greater", "higher", "lower", "up", "upto",
    "or", "max", "min", "multiple", "x",
];

/// The rate that the edge gives as a number.
pub fn stated(edge: &Item) -> Option<Rate> {
    let scaled = |key, scale: f64| rate(edge.get(key)?.parse::<f64>().ok()? * scale);
    scaled("LinkSpeedRaw", 1.0).or_else(|| scaled("LinkSpeed", scale(edge.get("LinkSpeedUnits")?)?))
}

/// The rate that the edge's text names, if every number in that text names about the same.
pub fn described(edge: &Item) -> Option<Rate> {
    // They are read as one, because the label "< OC-3" has the type "OC-3".
    let text = ["LinkLabel", "LinkType"].map(|key| edge.get(key).unwrap_or_default()).join(" ; ");
    let words = words(&text);
    let is_hedge = |word: &&str| HEDGES.iter().any(|hedge| hedge.eq_ignore_ascii_case(word));
    let counts_bytes = text.contains("B/s") || text.contains("Bps");
    if text.contains(['<', '>', '≤', '≥', '+', '*', '×'])
        || counts_bytes
        || words.iter().any(is_hedge)
    {
        return None;
    }
    let mut rates = Vec::new();
    for (at, word) in words.iter().enumerate() {
        if !word.contains(|c: char| c.is_ascii_digit()) {
            continue;
        }
        let number: f64 = word.parse().ok()?;
        let before = at.checked_sub(1).map_or("", |at| words[at]);
        if before.eq_ignore_ascii_case("nx") {
            return None;
        }
        let with_unit = words.get(at + 1).and_then(|unit| scale(unit)).map(|it| it * number);
        rates.push(rate(with_unit.or_else(|| carrier(before, number))?)?);
    }
    // "45 Mbps DS-3" names one rate twice, once rounded.
    let (least, most) = (*rates.iter().min()?, *rates.iter().max()?);
    (most.0 - least.0 <= least.0 / 20).then_some(least)
}

/// Runs of letters and runs of digits: "OC-192c" is OC, 192 and c.
fn words(text: &str) -> Vec<&str> {
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let mut words = Vec::new();
    for mut rest in text.split(|c: char| !c.is_alphabetic() && !is_numeric(c)) {
        while let Some(first) = rest.chars().next() {
            let end = rest.find(|c| is_numeric(c) != is_numeric(first)).unwrap_or(rest.len());
            words.push(&rest[..end]);
            rest = &rest[end..];
        }
    }
    words
}

fn scale(unit: &str) -> Option<f64> {
    let lower = unit.to_ascii_lowercase();
    let (prefix, rest) = lower.split_at_checked(1)?;
    // A lone m is metres.
    if unit == "m" || !["", "b", "bps", "bs", "bit", "bits", "e", "be", "ig", "ige"].contains(&rest)
    {
        return None;
    }
    [("k", 1e3), ("m", 1e6), ("g", 1e9)].into_iter().find(|it| it.0 == prefix).map(|it| it.1)
}

/// The line rates of SONET, SDH and PDH.
fn carrier(family: &str, level: f64) -> Option<f64> {
    let whole = (level.fract() == 0.0).then_some(level as u32)?;
    match (family.to_ascii_uppercase().as_str(), whole) {
        ("OC", 1 | 3 | 12 | 24 | 48 | 192 | 768) => Some(level * 51_840_000.0),
        ("STM", 1 | 4 | 16 | 64 | 256) => Some(level * 155_520_000.0),
        ("T" | "DS", 1) => Some(1_544_000.0),
        ("T" | "DS", 3) => Some(44_736_000.0),
        ("E", 1) => Some(2_048_000.0),
        ("E", 3) => Some(34_368_000.0),
        _ => None,
    }
}

fn rate(bits: f64) -> Option<Rate> {
    (bits >= 1.0).then(|| Rate(bits.round() as u64))
}
