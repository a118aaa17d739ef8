//! The receiving half of an AF_XDP forwarder: it takes every frame, and gives the buffer back.

use std::os::fd::AsRawFd;
use std::sync::{Mutex, PoisonError};

use anyhow::{Context, Result};
use ldn_ebpf::Funnel;
use nix::net::if_::if_nametoindex;
use xsk_rs::config::{BindFlags, LibxdpFlags, SocketConfig, UmemConfig};
use xsk_rs::{FillQueue, FrameDesc, RxQueue, Socket, Umem};

/// The size of xsk-rs's rings, and of testpmd's here.
const FRAMES: u32 = 2_048;

struct Rings {
    rx: RxQueue,
    fill: FillQueue,
    frames: Vec<FrameDesc>,
    taken: u64,
}

pub struct Drain {
    rings: Mutex<Rings>,
    _funnel: Funnel,
}

impl Drain {
    /// On an interface of the present namespace.
    pub fn new(interface: &str) -> Result<Self> {
        let layout = UmemConfig::builder().frame_size(2_048.try_into()?).build()?;
        let (umem, frames) = Umem::new(layout, FRAMES.try_into()?, false)?;
        let config = SocketConfig::builder()
            .libxdp_flags(LibxdpFlags::XSK_LIBXDP_FLAGS_INHIBIT_PROG_LOAD)
            .bind_flags(BindFlags::XDP_COPY)
            .build();
        // SAFETY: no program is loaded for the socket, so closing it detaches nothing twice.
        let (_, rx, rings) = unsafe { Socket::new(config, &umem, &interface.parse()?, 0) }?;
        let (mut fill, _) = rings.context("the socket has no fill ring")?;
        // SAFETY: the frames are of the ring's UMEM, and nothing else refers to them.
        unsafe { fill.produce(&frames) };
        let funnel = Funnel::attach(if_nametoindex(interface)?, rx.fd().as_raw_fd())?;
        Ok(Self { rings: Mutex::new(Rings { rx, fill, frames, taken: 0 }), _funnel: funnel })
    }

    /// Takes what has arrived, and returns the number of frames so far.
    pub fn empty(&self) -> u64 {
        let Rings { rx, fill, frames, taken } =
            &mut *self.rings.lock().unwrap_or_else(PoisonError::into_inner);
        // SAFETY: the descriptors are only written, with frames of this socket's UMEM.
        let count = unsafe { rx.consume(frames) };
        // The kernel shows a frame a moment before it frees that frame's place in the fill ring.
        // SAFETY: the receive ring has just given these frames up.
        while count > 0 && unsafe { fill.produce(&frames[..count]) } == 0 {}
        *taken += count as u64;
        *taken
    }
}
