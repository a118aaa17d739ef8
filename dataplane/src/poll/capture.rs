//! Copies of packets for a capture. A worker that finds no free buffer counts that and goes on, so
//! no reader can hold it up.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam_queue::ArrayQueue;
use ldn_api::control::{Captured, Fate, Sighting};
use ldn_api::counters::DropReason;
use ldn_api::flow::Match;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;
use ldn_engine::{Class, Engine, FlowId, Frame, inspect};

use super::timebase::Timebase;
use crate::xsk::{ALIGNMENT, LARGEST_FRAME, UmemFrame};

/// What the buffers of a capture take in all, and the most that there are.
const MEMORY: usize = 16 << 20;
const BUFFERS: usize = 32_768;
/// The bytes of packets in one answer, or a frame more.
const ANSWER_BYTES: usize = 1 << 19;

pub struct Filter {
    /// A bit for each.
    pub ports: u64,
    pub flow: Option<FlowId>,
    pub matches: Option<Match>,
    pub drops_only: bool,
    pub snap: usize,
}

/// A sighting whose reason has not been put into words, which would allocate.
pub struct Draft(Sighting, Option<DropReason>);

pub struct Capture {
    filter: Filter,
    free: ArrayQueue<Vec<u8>>,
    drafts: ArrayQueue<Draft>,
    missed: AtomicU64,
    /// By buffer of the UMEM, the number of the chosen packet that it holds, or 0. It follows a
    /// packet through any rewriting, and from one worker to another.
    numbers: Box<[AtomicU64]>,
    last_number: AtomicU64,
}

impl Capture {
    /// For a UMEM of so many bytes.
    pub fn new(filter: Filter, umem_bytes: usize) -> Self {
        let count = (MEMORY / filter.snap).min(BUFFERS);
        let free = ArrayQueue::new(count);
        // Not zeros, so that the pages are there before a worker writes to them.
        (0..count).for_each(|_| _ = free.push(vec![1; filter.snap]));
        Self {
            filter,
            free,
            drafts: ArrayQueue::new(count),
            missed: AtomicU64::new(0),
            numbers: (0..umem_bytes / ALIGNMENT).map(|_| AtomicU64::new(0)).collect(),
            last_number: AtomicU64::new(0),
        }
    }

    pub fn read(&self) -> Captured {
        let (mut sightings, mut bytes) = (Vec::new(), 0);
        while bytes < ANSWER_BYTES
            && let Some(Draft(mut sighting, reason)) = self.drafts.pop()
        {
            let copy = sighting.bytes.clone();
            let _ = self.free.push(std::mem::replace(&mut sighting.bytes, copy));
            sighting.reason = reason.map(|reason| reason.name().into());
            bytes += sighting.bytes.len().max(60);
            sightings.push(sighting);
        }
        Captured { sightings, missed: self.missed.load(Relaxed) }
    }

    fn number(&self, frame: &UmemFrame) -> &AtomicU64 {
        /// The kernel's packets are never chosen, and its jumbo frames are not in the UMEM.
        static NONE: AtomicU64 = AtomicU64::new(0);
        if frame.bytes().len() > LARGEST_FRAME {
            NONE.store(0, Relaxed);
            return &NONE;
        }
        &self.numbers[frame.start().addr().get() / ALIGNMENT % self.numbers.len()]
    }
}

#[derive(Clone, Copy, Default)]
struct Moment {
    time: Nanos,
    position: (i64, Nanos),
}

/// One worker's side of a capture.
pub struct Witness {
    capture: Arc<Capture>,
    present: Moment,
    /// When the last packed frame arrived.
    arrival: Moment,
    /// Sightings are by the monotonic clock.
    timebase: Option<Timebase>,
}

impl Witness {
    pub fn new(capture: Arc<Capture>) -> Self {
        Self { capture, present: Moment::default(), arrival: Moment::default(), timebase: None }
    }

    /// Sets the time of what is sent or dropped from now on.
    #[cold]
    pub fn advance(&mut self, engine: &Engine<UmemFrame>, time: Nanos, timebase: Timebase) {
        self.timebase = Some(timebase);
        self.present = Moment { time, position: engine.position(time) };
    }

    /// A packed frame is not shown. Its packets are, as they would be alone.
    pub fn received(
        &mut self,
        engine: &Engine<UmemFrame>,
        port: PortId,
        (class, time, frame): &(Class, Nanos, UmemFrame),
    ) {
        self.arrival = Moment { time: *time, position: engine.position(*time) };
        if *class != Class::Core || !inspect::is_packed(frame.bytes()) {
            self.arrived(port, *class, frame);
        }
    }

    /// A packet of the frame that was received last.
    #[cold]
    pub fn arrived(&self, port: PortId, class: Class, frame: &UmemFrame) {
        let Capture { filter, last_number, .. } = &*self.capture;
        let is_chosen = filter.flow.is_none_or(|flow| class == Class::Flow(flow))
            && filter.matches.as_ref().is_none_or(|it| inspect::holds_match(frame.bytes(), it));
        let number = if is_chosen { last_number.fetch_add(1, Relaxed) + 1 } else { 0 };
        self.capture.number(frame).store(number, Relaxed);
        self.post(self.draft(port, Fate::Received, self.arrival, number, frame));
    }

    /// Sends a frame by `send`, and notes that if the port takes it.
    #[cold]
    pub fn send(
        &self,
        port: PortId,
        frame: UmemFrame,
        send: impl FnOnce(UmemFrame) -> Result<(), UmemFrame>,
    ) -> Result<(), UmemFrame> {
        let number = self.forget(&frame);
        if number == 0 && inspect::is_packed(frame.bytes()) {
            return send(frame);
        }
        let draft = self.draft(port, Fate::Sent, self.present, number, &frame);
        let outcome = send(frame);
        match &outcome {
            Ok(()) => self.post(draft),
            Err(frame) => {
                self.capture.number(frame).store(number, Relaxed);
                draft.into_iter().for_each(|draft| _ = self.capture.free.push(draft.0.bytes));
            }
        }
        outcome
    }

    /// A packet has been put in a packed frame.
    #[cold]
    pub fn packed(&self, port: PortId, frame: &UmemFrame) {
        self.post(self.draft(port, Fate::Sent, self.present, self.forget(frame), frame));
    }

    pub fn dropped(&self, port: PortId, frame: &UmemFrame, reason: DropReason) {
        let draft = self.draft(port, Fate::Dropped, self.present, self.forget(frame), frame);
        self.post(draft.map(|draft| Draft(draft.0, Some(reason))));
    }

    pub fn copied(&self, original: &UmemFrame, copy: &UmemFrame) {
        self.capture.number(copy).store(self.capture.number(original).load(Relaxed), Relaxed);
    }

    /// Returns the number of the packet that is leaving this buffer.
    pub fn forget(&self, frame: &UmemFrame) -> u64 {
        self.capture.number(frame).swap(0, Relaxed)
    }

    fn draft(
        &self,
        port: PortId,
        fate: Fate,
        at: Moment,
        packet: u64,
        frame: &UmemFrame,
    ) -> Option<Draft> {
        let (Capture { filter, free, missed, .. }, whole) = (&*self.capture, frame.bytes());
        let is_wanted = filter.ports & 1 << port.0 != 0
            && (fate == Fate::Dropped || !filter.drops_only)
            && (packet != 0 || filter.flow.is_none() && filter.matches.is_none());
        let Some(mut bytes) = is_wanted.then(|| free.pop())? else {
            missed.fetch_add(1, Relaxed);
            return None;
        };
        bytes.clear();
        bytes.extend_from_slice(&whole[..whole.len().min(filter.snap)]);
        let carried = inspect::carried_cycle(whole);
        let sighting = Sighting {
            port: port.0,
            fate,
            reason: None,
            packet,
            time_ns: self.timebase.map_or(at.time, |timebase| timebase.monotonic(at.time)),
            cycle: at.position.0,
            into_cycle_ns: at.position.1,
            label: carried.map(|(cycle, _)| cycle),
            late: carried.is_some_and(|(_, late)| late),
            length: whole.len() as u32,
            bytes,
        };
        Some(Draft(sighting, None))
    }

    fn post(&self, draft: Option<Draft>) {
        // There is a place for each buffer.
        draft.into_iter().for_each(|draft| _ = self.capture.drafts.push(draft));
    }
}
