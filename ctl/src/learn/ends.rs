//! Where the learned flows enter and leave.

use anyhow::{Result, anyhow};
use ldn_planner::Listener;
use serde::Serialize;

#[derive(clap::Args)]
pub struct EndsArguments {
    /// The router at which the streams enter
    #[arg(long, value_name = "ROUTER", value_parser = name)]
    from: String,
    /// The router at which they leave. Give it again for each further listener of multicast streams
    #[arg(long, value_name = "ROUTER", value_parser = name, required = true)]
    to: Vec<String>,
    /// The edge port on which they arrive [default: any]
    #[arg(long, value_name = "PORT", value_parser = name)]
    in_port: Option<String>,
    /// The edge port by which they leave, once for each --to; needed if a router has several
    #[arg(long, value_name = "PORT", value_parser = name)]
    out_port: Vec<String>,
}

fn name(text: &str) -> Result<String, &'static str> {
    let is_fine = !text.is_empty() && !text.contains(char::is_control);
    is_fine.then(|| text.into()).ok_or("a name is not empty, and has no control characters")
}

#[derive(Clone, Serialize)]
pub struct Ends {
    pub from: String,
    #[serde(skip)]
    pub in_port: Option<String>,
    #[serde(flatten)]
    pub first: Listener,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub also_to: Vec<Listener>,
}

impl Ends {
    pub fn new(EndsArguments { from, to, in_port, out_port }: EndsArguments) -> Result<Self> {
        let (first, also_to) =
            Listener::paired(&to, &out_port).map_err(|it| anyhow!(it.message))?;
        Ok(Self { from, in_port, first, also_to })
    }

    /// Those of one stream, and what to say of them. Only a multicast stream has several listeners.
    pub fn of_stream(&self, is_to_many: bool) -> (Self, Option<String>) {
        if is_to_many || self.also_to.is_empty() {
            return (self.clone(), None);
        }
        let note = format!("it is for one host, so it goes only to {}; check that", self.first);
        (Self { also_to: Vec::new(), ..self.clone() }, Some(note))
    }
}
