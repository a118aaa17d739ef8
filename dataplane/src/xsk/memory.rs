//! The UMEM that all ports share.

use anyhow::{Context, Result};
use crossbeam_queue::ArrayQueue;
use ldn_ebpf::Stamp;
use xsk_rs::config::UmemConfig;
use xsk_rs::{FrameDesc, Umem};

use super::annex::SHARING_QUEUES;
use super::frame::ALIGNMENT;
use super::jumbo::Jumbos;
use super::socket::BATCH;

/// What we ask the kernel to leave in front of a received packet, besides its own 256 bytes. It
/// puts the Ethernet header behind the stamp on a cache line's start, as it was in the driver's
/// buffer. The kernel's copy is much slower between places that are not aligned alike.
const SHIFT: usize = 64 - Stamp::SIZE;
pub(super) const HEADROOM: usize = 256 + SHIFT;
/// The stamp, an Ethernet header with two VLAN tags, and a buffer's last byte, which stays unused.
const FRAMING: usize = Stamp::SIZE + 22 + 1;
/// What the larger size of buffer holds behind its headroom.
pub const LARGEST_FRAME: usize = 4_096 - HEADROOM - 1;
/// A worker keeps about this many free frames to itself.
pub(super) const CACHE: usize = 256;

/// The packet buffers of a router.
pub struct Memory {
    pub(super) umem: Umem,
    pub(super) layout: UmemConfig,
    pub(super) ring_frames: u32,
    /// All its sockets are zero-copy, or none is.
    pub zero_copy: bool,
    pub(super) descriptors: Vec<FrameDesc>,
    /// The address of the first buffer.
    pub(super) base: usize,
    /// A buffer has 2^shift bytes.
    pub(super) shift: u32,
    /// Free frames that no worker has taken.
    pub(super) spare: ArrayQueue<u32>,
    pub(super) jumbos: Option<Jumbos>,
}

impl Memory {
    /// The frames that a worker needs besides those in queues and receive rings.
    pub const FRAMES_PER_WORKER: usize = 4 * CACHE;

    /// The largest MTU for zero-copy. igb, igc and the 82599 round a buffer down to whole KiB, which
    /// leaves 3,072 bytes of the larger size, and cut a longer frame to pieces. igc puts a time stamp
    /// of 16 bytes in front, and all count the frame's header, two tags and checksum.
    pub const ZERO_COPY_MTU: u32 = 3_072 - 16 - 26;

    pub fn new(frames: usize, mtu: u32, zero_copy: bool, ring_frames: u32) -> Result<Self> {
        let mtu = if zero_copy { Self::ZERO_COPY_MTU } else { mtu };
        let size = (HEADROOM + FRAMING + mtu as usize).next_power_of_two().clamp(ALIGNMENT, 4_096);
        let config = UmemConfig::builder()
            .frame_size((size as u32).try_into()?)
            .frame_headroom(SHIFT as u32)
            .fill_queue_size(ring_frames.try_into()?)
            .comp_queue_size(ring_frames.try_into()?)
            .build()?;
        let count = u32::try_from(frames)?.try_into()?;
        // Huge pages are there only if the operator has set some aside.
        let (umem, descriptors) = Umem::new(config, count, true)
            .or_else(|_| Umem::new(config, count, false))
            .with_context(|| {
                format!("cannot register {} MiB of packet buffers; ldnd needs CAP_NET_RAW and CAP_IPC_LOCK", (frames * size) >> 20)
            })?;
        // SAFETY: the descriptor is of this UMEM, and nothing else uses its frame yet.
        let first = unsafe { umem.data(&descriptors[0]) }.contents().as_ptr();
        let base = first.expose_provenance() - descriptors[0].addr();
        let spare = ArrayQueue::new(frames);
        (0..frames as u32).for_each(|index| _ = spare.push(index));
        Ok(Self {
            umem,
            layout: config,
            ring_frames,
            zero_copy,
            descriptors,
            base,
            shift: size.ilog2(),
            spare,
            jumbos: None,
        })
    }

    /// Adds `count` buffers for the kernel's jumbo frames, if an MTU needs them.
    pub fn allow_mtu(mut self, mtu: u32, count: usize) -> Self {
        self.jumbos = (mtu > self.mtu()).then(|| Jumbos::new(count));
        self
    }

    /// How many of those there are, and how many are free.
    pub fn jumbo_counts(&self) -> (usize, usize) {
        self.jumbos.as_ref().map_or((0, 0), Jumbos::counts)
    }

    /// The frames that a port's sockets keep for receiving.
    pub fn frames_for_port(queues: u32, ring_frames: u32) -> usize {
        let sharing = queues.min(SHARING_QUEUES);
        (sharing * ring_frames) as usize + (queues - sharing) as usize * BATCH
    }

    pub fn frames(&self) -> usize {
        self.descriptors.len()
    }

    pub fn bytes(&self) -> usize {
        self.frames() << self.shift
    }

    pub fn spare(&self) -> usize {
        self.spare.len()
    }

    /// The largest MTU that the buffers hold.
    pub fn mtu(&self) -> u32 {
        match self.zero_copy {
            true => Self::ZERO_COPY_MTU,
            false if self.jumbos.is_some() => ldn_api::limits::MTU,
            false => ((1 << self.shift) - HEADROOM - FRAMING) as u32,
        }
    }
}
