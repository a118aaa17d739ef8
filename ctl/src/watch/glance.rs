//! `status` and `stats`: one answer of a router's, with what is amiss.

use std::path::Path;

use anyhow::Result;
use ldn_api::control::{Client, FlowStatus, FullStatus, Request};
use serde_json::{Value, json};

use crate::tables;
use crate::warnings::{self, MOST_FLOWS};

pub fn status(socket: &Path, json: bool) -> Result<String> {
    let mut client = Client::connect(socket)?;
    // As plain values, so that a newer router's fields reach `--json` too.
    let answer: Value = client.ask(&Request::Status)?;
    let status: FullStatus = serde_json::from_value(answer.clone())?;
    let warnings = warnings::of_router(&status, &super::flows(&mut client, &status, MOST_FLOWS)?);
    if json {
        return with(answer, [("warnings", json!(warnings))]);
    }
    Ok(tables::status(status) + &warnings::render(&warnings))
}

pub fn stats(socket: &Path, json: bool) -> Result<String> {
    let mut client = Client::connect(socket)?;
    let status: FullStatus = client.ask(&Request::Status)?;
    let answer: Value = client.ask(&Request::Stats)?;
    let flows = super::flows(&mut client, &status, MOST_FLOWS)?;
    let mut warnings = warnings::of_router(&status, &flows);
    warnings.retain(|warning| warning.kind != "idle");
    if json {
        let counted = |it: &FlowStatus| json!({ "name": it.flow.name, "packets": it.packets });
        let flows = flows.iter().map(counted).collect();
        return with(answer, [("flows", flows), ("warnings", json!(warnings))]);
    }
    Ok(tables::stats(serde_json::from_value(answer)?, &flows) + &warnings::render(&warnings))
}

fn with<const N: usize>(mut answer: Value, fields: [(&str, Value); N]) -> Result<String> {
    if let Some(object) = answer.as_object_mut() {
        object.extend(fields.map(|(key, value)| (key.into(), value)));
    }
    Ok(serde_json::to_string_pretty(&answer)?)
}
