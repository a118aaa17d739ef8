//! Starting a capture, and ending it with its client's connection.

use std::sync::Arc;

use anyhow::{Result, ensure};
use ldn_api::control::{CaptureFilter, Captured};

use super::Router;
use crate::poll::{Capture, Filter, Witness, Workers};

/// No frame is longer than its buffer.
const WHOLE_FRAME: u16 = 4_096;

/// A capture that runs until this is dropped.
pub struct Running {
    capture: Arc<Capture>,
    workers: Arc<Workers>,
}

impl Running {
    pub fn read(&self) -> Captured {
        self.capture.read()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.workers.call_all(|worker| worker.io.witness.take());
    }
}

impl Router {
    pub(super) fn start_capture(&mut self, asked: CaptureFilter) -> Result<Running> {
        ensure!(
            self.capture.strong_count() == 0,
            "another capture or trace is running on this router; end it first"
        );
        let ports = asked.ports.iter().map(|name| self.config.find_port(name));
        let ports = ports.collect::<Result<Vec<_>, _>>().map_err(anyhow::Error::msg)?;
        let filter = Filter {
            ports: ports.iter().map(|port| 1 << port.0).reduce(|a, b| a | b).unwrap_or(u64::MAX),
            flow: asked.flow.map(|name| self.flows.require(&name)).transpose()?,
            matches: asked.matches,
            drops_only: asked.drops_only,
            snap: asked
                .snap_bytes
                .filter(|&it| it > 0)
                .unwrap_or(WHOLE_FRAME)
                .min(WHOLE_FRAME)
                .into(),
        };
        let capture = Arc::new(Capture::new(filter, self.devices.memory.bytes()));
        self.capture = Arc::downgrade(&capture);
        for index in 0..self.workers.count() {
            let witness = Witness::new(capture.clone());
            self.workers.call(index, move |worker| worker.io.witness.replace(witness));
        }
        Ok(Running { capture, workers: self.workers.clone() })
    }
}
