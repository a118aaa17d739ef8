//! A command's result, for programs or for people.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

/// `value` as JSON, or else as `render` words it.
pub fn either<T: Serialize>(
    json: bool,
    value: T,
    render: impl FnOnce(T) -> String,
) -> Result<String> {
    Ok(if json { serde_json::to_string_pretty(&value)? } else { render(value) })
}

pub fn write(path: &Path, text: &str) -> Result<()> {
    let written = ldn_host::file::replace(path, text.as_bytes(), 0o666);
    written.map(drop).with_context(|| format!("cannot write {}", path.display()))
}

/// Something that the user should know, and that is not the result.
pub fn note(text: &str) {
    eprintln!("ldnctl: note: {text}");
}
