//! Comparing JSON that may only gain things.

use std::mem::discriminant;

use serde_json::{Value, json};

/// Where `new` lacks or changes something of `old`. Under a key in `loose`, a value may differ
/// as long as it keeps its type.
fn losses(place: &str, old: &Value, new: &Value, loose: &[&str], is_loose: bool) -> Vec<String> {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => old
            .iter()
            .flat_map(|(key, old)| {
                let (place, is_loose) =
                    (format!("{place}.{key}"), is_loose || loose.contains(&&**key));
                match new.get(key) {
                    Some(new) => losses(&place, old, new, loose, is_loose),
                    None => vec![format!("{place} is gone")],
                }
            })
            .collect(),
        (Value::Array(old), Value::Array(new)) if is_loose || old.len() == new.len() => (0..)
            .zip(old.iter().zip(new))
            .flat_map(|(at, (old, new))| {
                losses(&format!("{place}[{at}]"), old, new, loose, is_loose)
            })
            .collect(),
        _ if old == new || is_loose && discriminant(old) == discriminant(new) => Vec::new(),
        _ => vec![format!("{place} was {old}, and is {new}")],
    }
}

/// Checks that every value in `old` is in `new`, and equal unless it is under a key in `loose`.
#[track_caller]
pub fn assert_kept(what: &str, old: &Value, new: &Value, loose: &[&str]) {
    let losses = losses("", old, new, loose, false);
    assert!(losses.is_empty(), "{what}:\n{}", losses.join("\n"));
}

#[track_caller]
pub fn items(list: &Value) -> &[Value] {
    list.as_array().unwrap_or_else(|| panic!("{list} is not a list"))
}

#[track_caller]
pub fn named<'a>(list: &'a Value, pointer: &str, name: &str) -> &'a Value {
    let found = items(list).iter().find(|item| item.pointer(pointer).is_some_and(|it| it == name));
    found.unwrap_or_else(|| panic!("{name} is not in {list}"))
}

#[test]
fn only_an_addition_or_a_loose_value_passes_for_kept() {
    let old = json!({ "a": [{ "b": 1 }], "time": { "c": 1 } });
    let lost = |new| losses("", &old, &new, &["time"], false).join("; ");
    assert_eq!(lost(json!({ "a": [{ "b": 1, "d": 1 }], "time": { "c": 2 } })), "");
    assert_eq!(
        lost(json!({ "a": [{ "b": 2 }], "time": {} })),
        ".a[0].b was 1, and is 2; .time.c is gone"
    );
    assert_eq!(
        lost(json!({ "a": [], "time": { "c": "1" } })),
        r#".a was [{"b":1}], and is []; .time.c was 1, and is "1""#
    );
}
