//! A safe AF_XDP socket: the frames of one queue of one interface.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use socket2::SockRef;
use xdp::nic::NicIndex;
use xdp::slab::{HeapSlab, Slab};
use xdp::socket::{SocketError, XdpSocket, XdpSocketBuilder};
use xdp::umem::{FrameSize, UmemCfgBuilder};
use xdp::{CompletionRing, FillRing, RingConfigBuilder, Rings, RxRing, TxRing, Umem};

use crate::sys;

// At 2 KiB each, 6 MiB of locked memory together.
const RECEIVE_FRAMES: u32 = 2048;
const SEND_FRAMES: u32 = 1024;
/// Without zero copy, one system call sends at most 32 frames.
const KICKS_MAX: u32 = 2 * SEND_FRAMES / 32;

pub(super) struct Queue {
    fill: FillRing,
    received: RxRing,
    sending: TxRing,
    completed: CompletionRing,
    socket: XdpSocket,
    /// Carries one frame to or from a ring. Empty between calls.
    tray: HeapSlab,
    /// Last, so that it outlives all that points into it.
    memory: Umem,
}

/// The sending half of a [`Queue`].
pub(super) struct Outlet<'a>(&'a mut Queue);

impl Queue {
    /// The kernel picks zero copy where the driver has it.
    pub(super) fn bind(interface: u32, queue: u32) -> io::Result<Queue> {
        let mut builder = XdpSocketBuilder::new().map_err(cause)?;
        let frames = UmemCfgBuilder {
            frame_size: FrameSize::TwoK,
            frame_count: RECEIVE_FRAMES + SEND_FRAMES,
            ..UmemCfgBuilder::default()
        };
        let mut memory = Umem::map(frames.build().map_err(io::Error::other)?)?;
        // The kernel is late to say what it has taken from a ring. With twice the room, the two
        // that we fill are never full.
        let sizes = RingConfigBuilder {
            fill_count: 2 * RECEIVE_FRAMES,
            rx_count: RECEIVE_FRAMES,
            tx_count: 2 * SEND_FRAMES,
            completion_count: SEND_FRAMES,
        };
        let sizes = sizes.build().map_err(io::Error::other)?;
        let (rings, flags) = builder.build_rings(&memory, sizes).map_err(cause)?;
        let Rings { fill_ring: mut fill, rx_ring, tx_ring, completion_ring: completed } = rings;
        let (received, sending) = rx_ring.zip(tx_ring).expect("both rings were asked for");
        // SAFETY: The memory is the ring's own, and is dropped after it.
        unsafe { fill.enqueue(&mut memory, RECEIVE_FRAMES as usize) };
        let socket = builder.bind(NicIndex(interface), queue, flags).map_err(cause)?;
        let tray = HeapSlab::with_capacity(1);
        Ok(Queue { fill, received, sending, completed, socket, tray, memory })
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    pub(super) fn is_zero_copy(&self) -> bool {
        sys::option(&self.socket, libc::SOL_XDP, libc::XDP_OPTIONS)
            .is_ok_and(|flags| u32::from_ne_bytes(flags) & libc::XDP_OPTIONS_ZEROCOPY != 0)
    }

    pub(super) fn outlet(&mut self) -> Outlet<'_> {
        Outlet(self)
    }

    /// Shows `handle` the next frame, and says whether there was one.
    pub(super) fn receive(&mut self, handle: impl FnOnce(&[u8], Outlet<'_>)) -> bool {
        // SAFETY: The memory is the ring's own, and the frame goes back to it below.
        unsafe { self.received.recv(&self.memory, &mut self.tray) };
        let Some(frame) = self.tray.pop_back() else { return false };
        handle(&frame, Outlet(self));
        self.memory.free_packet(frame);
        // SAFETY: The memory is the ring's own, and is dropped after it.
        unsafe { self.fill.enqueue(&mut self.memory, 1) };
        true
    }

    /// Makes the kernel send what is queued, and says whether it asks to be called again.
    pub(super) fn flush(&mut self) -> bool {
        if self.reclaim() == SEND_FRAMES as usize {
            return false;
        }
        // SAFETY: The descriptor is open as long as `self` is.
        let descriptor = unsafe { BorrowedFd::borrow_raw(self.descriptor()) };
        // `EBUSY` says that a frame was dropped. That, and a link that is down, is for TCP to find.
        let unfinished = (0..KICKS_MAX).all(|_| {
            let kicked = SockRef::from(&descriptor).send_with_flags(&[], libc::MSG_DONTWAIT);
            kicked.is_err_and(|it| matches!(it.raw_os_error(), Some(libc::EAGAIN | libc::EBUSY)))
        });
        self.reclaim();
        unfinished
    }

    /// Takes back the frames that have left, and returns how many are free.
    fn reclaim(&mut self) -> usize {
        self.completed.dequeue(&mut self.memory, SEND_FRAMES as usize);
        self.memory.allocatable()
    }
}

impl Outlet<'_> {
    pub(super) fn reborrow(&mut self) -> Outlet<'_> {
        Outlet(self.0)
    }

    pub(super) fn has_room(&mut self) -> bool {
        self.0.memory.allocatable() > 0 || self.0.reclaim() > 0
    }

    /// Queues a frame of `length` bytes, all of which `write` must set. Without room it is lost.
    pub(super) fn send<T>(&mut self, length: usize, write: impl FnOnce(&mut [u8]) -> T) -> T {
        let Queue { memory, tray, sending, .. } = self.0;
        // SAFETY: The frame goes to the ring below, and comes back to the memory from the kernel.
        let Some(mut frame) = (unsafe { memory.alloc() }) else {
            return write(&mut vec![0; length]);
        };
        frame.adjust_tail(length as i32).expect("a frame holds the largest packet");
        let result = write(&mut frame);
        tray.push_front(frame);
        // SAFETY: The frame is from the ring's own memory, which is dropped after the ring.
        let queued = unsafe { sending.send(tray) };
        assert_eq!(queued, 1, "the ring has room for all frames");
        result
    }
}

fn cause(error: SocketError) -> io::Error {
    let (SocketError::SocketCreation(inner)
    | SocketError::Bind(inner)
    | SocketError::SetSockOpt { inner, .. }
    | SocketError::GetSockOpt { inner, .. }
    | SocketError::RingMap { inner, .. }) = error;
    inner
}
