//! A socket's transmit ring, mapped a second time.
//!
//! xsk-rs cannot move a packet's start, and pushing or popping a label must. Writing the kernel's
//! descriptors ourselves avoids moving the payload instead.

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU32, Ordering};

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap, munmap};

/// The producer's side. Nothing else may write to the ring.
pub struct TxRing {
    mapping: NonNull<libc::c_void>,
    /// Absent if the mapping is libxdp's.
    owned_bytes: Option<usize>,
    offsets: libc::xdp_ring_offset,
    size: u32,
    /// The descriptors written so far, whether the kernel has been told of them or not.
    written: u32,
}

// SAFETY: this value alone uses the mapping, which is not tied to a thread.
unsafe impl Send for TxRing {}

/// Where this process has mapped `bytes` of `file` from `offset`.
fn find_mapping(file: BorrowedFd, offset: i64, bytes: usize) -> io::Result<NonNull<libc::c_void>> {
    let status = nix::sys::stat::fstat(file)?;
    let (major, minor) = (libc::major(status.st_dev), libc::minor(status.st_dev));
    let wanted = format!(" rw-s {offset:08x} {major:02x}:{minor:02x} {} ", status.st_ino);
    let table = std::fs::read("/proc/self/maps")?;
    let found = String::from_utf8_lossy(&table).lines().find_map(|line| {
        let (start, end) = line.split_once(&wanted)?.0.split_once('-')?;
        let [start, end] = [start, end].map(|address| usize::from_str_radix(address, 16).ok());
        start.filter(|start| end.is_some_and(|end| start + bytes <= end))
    });
    (found.and_then(|start| NonNull::new(std::ptr::with_exposed_provenance_mut(start))))
        .ok_or_else(|| io::Error::other("the transmit ring is not in /proc/self/maps"))
}

impl TxRing {
    /// Maps the ring of `size` entries, a power of two, that `socket` was made with.
    ///
    /// # Safety
    /// The socket's queues must not be dropped while the ring is still in use.
    pub unsafe fn map(socket: BorrowedFd, size: u32) -> io::Result<Self> {
        let ring = libc::xdp_ring_offset { producer: 0, consumer: 0, desc: 0, flags: 0 };
        let mut all = libc::xdp_mmap_offsets { rx: ring, tx: ring, fr: ring, cr: ring };
        let mut length = size_of_val(&all) as libc::socklen_t;
        // SAFETY: the kernel writes at most `length` bytes to `all`.
        Errno::result(unsafe {
            libc::getsockopt(
                socket.as_raw_fd(),
                libc::SOL_XDP,
                libc::XDP_MMAP_OFFSETS,
                (&raw mut all).cast(),
                &mut length,
            )
        })?;
        let mapped_bytes = all.tx.desc as usize + size as usize * size_of::<libc::xdp_desc>();
        let length = NonZeroUsize::new(mapped_bytes).ok_or(io::ErrorKind::InvalidInput)?;
        let (access, flags) = (
            ProtFlags::PROT_READ | ProtFlags::PROT_WRITE,
            MapFlags::MAP_SHARED | MapFlags::MAP_POPULATE,
        );
        // SAFETY: a new mapping at an address of the kernel's choosing disturbs nothing. The kernel
        // refuses a length beyond the ring.
        let mapped = unsafe { mmap(None, length, access, flags, socket, libc::XDP_PGOFF_TX_RING) };
        let (mapping, owned_bytes) = match mapped {
            // Older kernels, such as 6.1, map nothing once the socket is bound.
            Err(Errno::EBUSY) => {
                (find_mapping(socket, libc::XDP_PGOFF_TX_RING, mapped_bytes)?, None)
            }
            mapped => (mapped?, Some(mapped_bytes)),
        };
        Ok(Self { mapping, owned_bytes, offsets: all.tx, size, written: 0 })
    }

    #[inline]
    fn counter(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: the kernel gave this offset for an aligned 32-bit word within the mapping, which
        // it too accesses atomically.
        unsafe { self.mapping.byte_add(offset as usize).cast().as_ref() }
    }

    /// The descriptors that the kernel has yet to take.
    #[inline]
    pub fn backlog(&self) -> u32 {
        self.written.wrapping_sub(self.counter(self.offsets.consumer).load(Ordering::Acquire))
    }

    /// The descriptors written so far, modulo 2^32.
    pub fn written(&self) -> u32 {
        self.written
    }

    /// Appends a descriptor. The caller keeps no more than the ring's size outstanding.
    #[inline]
    pub fn write(&mut self, (addr, len): (u64, u32)) {
        let index = (self.written & (self.size - 1)) as usize;
        // SAFETY: `index` is within the ring, and the kernel reads the entry only after `publish`.
        unsafe {
            let entries =
                self.mapping.byte_add(self.offsets.desc as usize).cast::<libc::xdp_desc>();
            entries.add(index).write(libc::xdp_desc { addr, len, options: 0 });
        }
        self.written = self.written.wrapping_add(1);
    }

    /// Lets the kernel see what was written.
    #[inline]
    pub fn publish(&self) {
        self.counter(self.offsets.producer).store(self.written, Ordering::Release);
    }
}

impl Drop for TxRing {
    fn drop(&mut self) {
        if let Some(bytes) = self.owned_bytes {
            // SAFETY: this is the mapping that `map` made, and no reference into it outlives `self`.
            let _ = unsafe { munmap(self.mapping, bytes) };
        }
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use super::*;

    #[test]
    fn a_mapping_is_found_by_its_file_offset_and_length() {
        const BYTES: usize = 1 << 16;
        let [file, other] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        let (length, offset) = (NonZeroUsize::new(BYTES).unwrap(), libc::XDP_PGOFF_TX_RING);
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: the mapping is new, and is never touched.
        let made = unsafe { mmap(None, length, access, MapFlags::MAP_SHARED, &file, offset) };
        assert_eq!(find_mapping(file.as_fd(), offset, BYTES).unwrap(), made.unwrap());
        assert!(find_mapping(file.as_fd(), offset, BYTES + 1).is_err());
        assert!(find_mapping(file.as_fd(), 0, BYTES).is_err());
        assert!(find_mapping(other.as_fd(), offset, BYTES).is_err());
    }
}
