//! One AF_XDP socket: one receive queue of one interface, and its four rings.

use std::error::Error as _;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use ldn_api::units::Nanos;
use ldn_engine::Frame;
use ldn_host::packet::Injector;
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::socket::{MsgFlags, recv, send, setsockopt, sockopt};
use xsk_rs::config::{BindFlags, LibxdpFlags, SocketConfig};
use xsk_rs::{CompQueue, FillQueue, FrameDesc, RxQueue, TxQueue};

use super::annex::{Annex, SHARING_QUEUES};
use super::frame::UmemFrame;
use super::memory::{LARGEST_FRAME, Memory};
use super::pool::{LEAST_FRAME, Pool};
use super::tx_ring::TxRing;

/// The most frames that one call takes from a ring.
pub const BATCH: usize = 128;
/// From `linux/if_xdp.h`, since Linux 6.17.
const XDP_MAX_TX_SKB_BUDGET: libc::c_int = 9;
/// In copy mode a frame counts against this until it has left the last queue on its way.
const SEND_BUFFER: usize = 16 << 20;

/// What the kernel dropped at a socket.
#[derive(Clone, Copy, Debug, Default)]
pub struct SocketDrops {
    /// The fill ring was empty, or the packet was larger than a buffer.
    pub no_buffer: u64,
    pub ring_full: u64,
    pub invalid: u64,
    /// The driver refused a frame that we sent.
    pub refused: u64,
}

impl std::ops::AddAssign for SocketDrops {
    fn add_assign(&mut self, other: Self) {
        self.no_buffer += other.no_buffer;
        self.ring_full += other.ring_full;
        self.invalid += other.invalid;
        self.refused += other.refused;
    }
}

/// Proof that a socket is closed. In copy mode, nothing touches its frames any more.
pub struct Closed(pub(super) u16);

pub struct Socket {
    id: u16,
    zero_copy: bool,
    ring_frames: usize,
    ring: TxRing,
    tx: TxQueue,
    rx: RxQueue,
    fill: FillQueue,
    completions: CompQueue,
    /// If it has one, its rings hold no frames of the shared UMEM, and it never sends.
    annex: Option<Annex>,
    /// The way out for jumbo frames, and how many it has been given.
    injector: Option<Injector>,
    injected: u32,
    /// The frames that go by the ring are shorter than this.
    ring_limit: usize,
    scratch: [FrameDesc; BATCH],
    /// What [`Self::look_ahead`] has read from the receive ring, and which of it is still here.
    ahead: [FrameDesc; BATCH],
    waiting: Range<usize>,
    /// Frames in the fill and receive rings, and those that wait in `ahead`.
    pub receiving: usize,
    /// Frames in the transmit and completion rings.
    pub sending: usize,
    refused: u64,
}

impl Socket {
    /// Binds to a queue. `id` must differ from that of every other open socket.
    ///
    /// The UMEM can take new sockets only while its first one's interface exists; afterwards this
    /// fails with EBADF.
    pub fn bind(memory: &Memory, interface: &str, queue: u32, id: u16) -> io::Result<Self> {
        let zero_copy = memory.zero_copy;
        let size = memory.ring_frames.try_into().map_err(io::Error::other)?;
        let config = SocketConfig::builder()
            .rx_queue_size(size)
            .tx_queue_size(size)
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(match zero_copy {
                true => BindFlags::XDP_ZEROCOPY | BindFlags::XDP_USE_NEED_WAKEUP,
                // With the wake-up flag, epoll would transmit for us and hide the errors.
                false => BindFlags::XDP_COPY,
            })
            .build();
        let injector = (queue == 0 && memory.jumbos.is_some())
            .then(|| Injector::new(interface))
            .transpose()?;
        let interface = interface.parse().map_err(io::Error::other)?;
        let annex = (queue >= SHARING_QUEUES).then(|| Annex::new(memory)).transpose()?;
        let umem = annex.as_ref().map_or(&memory.umem, |annex| &annex.umem);
        // SAFETY: no program is loaded for the socket, so closing it detaches nothing twice.
        let made = unsafe { xsk_rs::Socket::new(config, umem, &interface, queue) };
        let (tx, rx, rings) = made.map_err(|error| {
            let code =
                error.source().and_then(|cause| cause.downcast_ref::<io::Error>()?.raw_os_error());
            code.map_or_else(|| io::Error::other(error), io::Error::from_raw_os_error)
        })?;
        let (fill, completions) = rings.ok_or(io::ErrorKind::ResourceBusy)?;
        let fd = borrow(&tx);
        // libxdp leaves it open across exec, and the queue would stay taken when we start afresh.
        fcntl(fd, FcntlArg::F_SETFD(FdFlag::FD_CLOEXEC))?;
        setsockopt(&fd, sockopt::SndBufForce, &SEND_BUFFER)?;
        // SAFETY: the option is one integer, which outlives the call. An older kernel refuses it,
        // and `flush` then needs more calls.
        unsafe {
            let budget = (&raw const memory.ring_frames).cast();
            libc::setsockopt(fd.as_raw_fd(), libc::SOL_XDP, XDP_MAX_TX_SKB_BUDGET, budget, 4);
        }
        Ok(Self {
            id,
            zero_copy,
            ring_frames: memory.ring_frames as usize,
            // SAFETY: the ring and the queues are dropped together.
            ring: unsafe { TxRing::map(fd, memory.ring_frames) }?,
            tx,
            rx,
            fill,
            completions,
            annex,
            injector,
            injected: 0,
            ring_limit: LARGEST_FRAME + 1,
            scratch: [FrameDesc::default(); BATCH],
            ahead: [FrameDesc::default(); BATCH],
            waiting: 0..0,
            receiving: 0,
            sending: 0,
            refused: 0,
        })
    }

    /// Puts its frames first in the queues of any interface below its own that goes by priority.
    pub fn claim_priority(&self) -> nix::Result<()> {
        /// TC_PRIO_INTERACTIVE, the highest below network control.
        const PRIORITY: i32 = 6;
        let mut both = self.injector.iter().map(AsFd::as_fd).chain([self.as_fd()]);
        both.try_for_each(|socket| setsockopt(&socket, sockopt::Priority, &PRIORITY))
    }

    /// Sends every frame by a packet socket from now on, at the cost of a system call each.
    pub fn shun_ring(&mut self, interface: &str) -> io::Result<()> {
        (self.injector, self.ring_limit) = (Some(Injector::new(interface)?), 0);
        Ok(())
    }

    /// The number by which a BPF program knows its packet socket, if it has one.
    pub fn injector_cookie(&self) -> Option<u64> {
        socket2::SockRef::from(self.injector.as_ref()?).cookie().ok()
    }

    /// The frames that the kernel has not taken from the transmit ring.
    pub fn unsent(&self) -> u32 {
        self.ring.backlog()
    }

    /// The frames that it has been given, and those that the driver has accepted, modulo 2^32.
    pub fn progress(&self) -> [u32; 2] {
        let (given, drops) = (self.ring.written().wrapping_add(self.injected), self.drops());
        [
            given,
            given.wrapping_sub(self.unsent()).wrapping_sub((drops.refused + drops.invalid) as u32),
        ]
    }

    pub fn close(self) -> Closed {
        Closed(self.id)
    }

    /// Appends up to `most` received frames to `frames`. That is at most [`BATCH`].
    #[inline]
    pub fn receive(&mut self, pool: &mut Pool, most: usize, frames: &mut Vec<UmemFrame>) {
        // SAFETY: the descriptors are only written, with frames of this socket's UMEM.
        let mut count = unsafe { self.rx.consume(&mut self.scratch[..most]) };
        match &mut self.annex {
            Some(annex) => count = annex.copy_out(pool, self.id, &mut self.scratch[..count]),
            None => self.receiving -= count,
        }
        frames.extend(self.scratch[..count].iter().filter_map(|it| pool.receive(self.id, it)));
    }

    /// When the first and the last of the next few frames arrived. They stay the socket's until
    /// [`Self::take_next`] has them, and [`Self::receive`] would pass them over.
    #[inline]
    pub fn look_ahead(&mut self, pool: &mut Pool) -> Option<[Nanos; 2]> {
        if self.waiting.is_empty() {
            // SAFETY: the descriptors are only written, with frames of this socket's UMEM.
            self.waiting = 0..unsafe { self.rx.consume(&mut self.ahead) };
            if let Some(annex) = &mut self.annex {
                self.waiting =
                    0..annex.copy_out(pool, self.id, &mut self.ahead[self.waiting.clone()]);
                self.receiving += self.waiting.len();
            }
            self.ahead[self.waiting.clone()].iter().for_each(|it| pool.prefetch(self.id, it));
        }
        let waiting = &self.ahead[self.waiting.clone()];
        Some([waiting.first()?, waiting.last()?].map(|it| pool.arrival(self.id, it)))
    }

    /// The first of the frames that [`Self::look_ahead`] has seen.
    #[inline]
    pub fn take_next(&mut self, pool: &mut Pool) -> Option<UmemFrame> {
        let next = self.waiting.next()?;
        self.receiving -= 1;
        pool.receive(self.id, &self.ahead[next])
    }

    /// Tops up the fill ring.
    #[inline]
    pub fn refill(&mut self, pool: &mut Pool) {
        if let Some(annex) = &mut self.annex {
            annex.refill(&mut self.fill);
        }
        while self.annex.is_none() && self.receiving < self.ring_frames {
            // The kernel shows a received frame a moment before it frees that frame's place here.
            let missing = self.ring_frames - self.receiving;
            let room = missing.min(self.fill.nb_free(missing as u32) as usize);
            let wanted = self.scratch.iter_mut().take(room);
            let count =
                wanted.map_while(|slot| pool.lend_free(self.id).map(|it| *slot = it)).count();
            if count == 0 {
                return;
            }
            // SAFETY: the frames are of this UMEM, and the pool has given them up.
            self.receiving += unsafe { self.fill.produce(&self.scratch[..count]) };
        }
        if self.zero_copy && self.fill.needs_wakeup() {
            let _ = recv(self.as_fd().as_raw_fd(), &mut [], MsgFlags::MSG_DONTWAIT);
        }
    }

    /// Has a zero-copy driver look at its rings. One that set up its queue while the fill ring was
    /// empty may never ask to be woken, and `recv` does nothing unless it has. Sending nothing works.
    pub fn nudge(&self) {
        if self.zero_copy {
            // This fails while the card resets, and is done again when its link is up.
            let _ = send(self.as_fd().as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT);
        }
    }

    /// Queues a frame for the next [`Self::flush`], or hands it back if the ring stays full.
    #[inline]
    pub fn send(&mut self, pool: &mut Pool, frame: UmemFrame) -> Result<(), UmemFrame> {
        if frame.bytes().len() >= self.ring_limit && (self.ring_limit == 0 || pool.is_jumbo(&frame))
        {
            self.inject(pool, frame);
            return Ok(());
        }
        if self.sending == self.ring_frames {
            self.flush(pool);
            if self.sending == self.ring_frames {
                return Err(frame);
            }
        }
        // In zero-copy mode the drivers check no length, and some cards reset on a very short frame.
        let is_short = self.zero_copy && frame.bytes().len() < LEAST_FRAME;
        let frame = if is_short { pool.pad(frame) } else { frame };
        self.ring.write(pool.lend(self.id, frame));
        self.sending += 1;
        Ok(())
    }

    /// Sends a frame by the packet socket at once, behind what is queued.
    #[cold]
    fn inject(&mut self, pool: &mut Pool, frame: UmemFrame) {
        self.flush(pool);
        self.injected = self.injected.wrapping_add(1);
        self.refused += u64::from(!self.injector.as_ref().is_some_and(|it| it.send(frame.bytes())));
        pool.release(frame);
    }

    /// Has the kernel send what is queued, and takes back the frames that it is done with.
    /// Returns true if some are left that another call may get rid of.
    #[inline]
    pub fn flush(&mut self, pool: &mut Pool) -> bool {
        self.ring.publish();
        let mut unfinished = false;
        while let backlog @ 1.. = self.ring.backlog() {
            if self.zero_copy && !self.tx.needs_wakeup() {
                break;
            }
            match send(self.as_fd().as_raw_fd(), &[], MsgFlags::MSG_DONTWAIT) {
                // The frame was dropped, yet it is completed like any other.
                Err(Errno::EBUSY) if self.ring.backlog() < backlog => self.refused += 1,
                // The link is down or the device is gone. Netlink tells the main thread.
                Err(Errno::ENETDOWN | Errno::ENXIO) => break,
                // EAGAIN also just means that one call's budget of frames is spent.
                _ if self.ring.backlog() < backlog && !self.zero_copy => {}
                _ => {
                    unfinished = true;
                    break;
                }
            }
        }
        self.reap(pool);
        unfinished
    }

    #[inline]
    fn reap(&mut self, pool: &mut Pool) {
        // SAFETY: the descriptors are only written, with frames of this socket's UMEM.
        while let count @ 1.. = unsafe { self.completions.consume(&mut self.scratch) } {
            self.sending -= count;
            self.scratch[..count].iter().for_each(|descriptor| pool.complete(self.id, descriptor));
        }
    }

    pub fn drops(&self) -> SocketDrops {
        let kernel = self.tx.fd().xdp_statistics().unwrap_or_default();
        SocketDrops {
            no_buffer: kernel.rx_dropped() + self.annex.as_ref().map_or(0, |annex| annex.dropped),
            ring_full: kernel.rx_ring_full(),
            invalid: kernel.tx_invalid_descs(),
            refused: self.refused,
        }
    }
}

fn borrow(queue: &TxQueue) -> BorrowedFd<'_> {
    // SAFETY: the queue keeps its socket open for as long as it is borrowed.
    unsafe { BorrowedFd::borrow_raw(queue.fd().as_raw_fd()) }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        borrow(&self.tx)
    }
}
