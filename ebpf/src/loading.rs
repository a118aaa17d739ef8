//! What the loaders share.

use std::io::ErrorKind;

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::maps::{Map, MapError};
use aya::programs::ProgramError;

const ATTEMPTS: usize = 100;

/// Has a program verified. The verifier gives up at any signal, even a stop, so `load` is repeated.
pub fn verify(mut load: impl FnMut() -> Result<(), ProgramError>) -> Result<(), ProgramError> {
    for _ in 1..ATTEMPTS {
        match load() {
            Err(ProgramError::LoadError { io_error, .. })
                if io_error.kind() == ErrorKind::WouldBlock => {}
            outcome => return outcome,
        }
    }
    load()
}

pub fn take_map<T: TryFrom<Map, Error = MapError>>(object: &mut Ebpf, name: &str) -> Result<T> {
    Ok(object.take_map(name).with_context(|| format!("the map {name} is missing"))?.try_into()?)
}
