//! What the loaders share.

use std::io::ErrorKind;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Map, MapError};
use aya::programs::ProgramError;

const ATTEMPTS: usize = 100;
/// The end of the verifier's log has its reason. Before that it lists each instruction.
const LOG_LINES: usize = 6;

/// Has a program verified. The verifier gives up at any signal, even a stop, so `load` is repeated.
pub fn verify(mut load: impl FnMut() -> Result<(), ProgramError>) -> Result<()> {
    let mut attempts = 1..ATTEMPTS;
    loop {
        let (cause, log) = match load() {
            Err(ProgramError::LoadError { io_error, verifier_log }) => {
                (io_error, verifier_log.to_string())
            }
            outcome => return Ok(outcome?),
        };
        if cause.kind() != ErrorKind::WouldBlock || attempts.next().is_none() {
            let lines: Vec<&str> = log.lines().collect();
            return Err(cause).context(match &lines[lines.len().saturating_sub(LOG_LINES)..] {
                [] => "the kernel refuses the program".into(),
                end => format!("this kernel's verifier refuses the program: {}", end.join(" | ")),
            });
        }
    }
}

pub fn take_map<T: TryFrom<Map, Error = MapError>>(object: &mut Ebpf, name: &str) -> Result<T> {
    Ok(object.take_map(name).with_context(|| format!("the map {name} is missing"))?.try_into()?)
}

/// What a lookup found, or the default for a key that the map lacks.
pub fn or_default<T: Default>(found: Result<T, MapError>) -> Result<T> {
    match found {
        Err(MapError::KeyNotFound) => Ok(T::default()),
        found => Ok(found?),
    }
}
