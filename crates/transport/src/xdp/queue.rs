//! A safe AF_XDP socket: the frames of one queue of one interface.

#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::{io, mem};

use socket2::SockRef;
use xdp::nic::NicIndex;
use xdp::slab::{HeapSlab, Slab};
use xdp::socket::{SocketError, XdpSocket, XdpSocketBuilder};
use xdp::umem::{FrameSize, UmemCfgBuilder};
use xdp::{
    CompletionRing, RingConfigBuilder, RxRing, Umem, WakableFillRing, WakableRings, WakableTxRing,
};

use crate::sys;

// At 2 KiB each, 6 MiB of locked memory together.
const RECEIVE_FRAMES: u32 = 2048;
const SEND_FRAMES: u32 = 1024;
/// Without zero copy, one system call sends at most 32 frames.
const KICKS_MAX: u32 = 2 * SEND_FRAMES / 32;

pub(super) struct Queue {
    fill: WakableFillRing,
    received: RxRing,
    sending: WakableTxRing,
    completed: CompletionRing,
    socket: XdpSocket,
    pub(super) is_zero_copy: bool,
    /// Whether frames have gone back to the driver since it was last woken.
    is_refilled: bool,
    /// Carries one frame to or from a ring. Empty between calls.
    tray: HeapSlab,
    /// Last, so that it outlives all that points into it.
    memory: Umem,
}

/// The sending half of a [`Queue`].
pub(super) struct Transmitter<'a>(&'a mut Queue);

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
        // A zero-copy driver that cannot ask to be woken spins whenever it has no frame to fill.
        let (rings, flags) = builder.build_wakable_rings(&memory, sizes).map_err(cause)?;
        let WakableRings { fill_ring: mut fill, rx_ring, tx_ring, completion_ring: completed } =
            rings;
        let (received, sending) = rx_ring.zip(tx_ring).expect("both rings were asked for");
        // SAFETY: The memory is the ring's own, and is dropped after it.
        unsafe { fill.enqueue(&mut memory, RECEIVE_FRAMES as usize, false) }?;
        let socket = builder.bind(NicIndex(interface), queue, flags).map_err(cause)?;
        let tray = HeapSlab::with_capacity(1);
        let is_zero_copy = sys::option(&socket, libc::SOL_XDP, libc::XDP_OPTIONS)
            .is_ok_and(|flags| u32::from_ne_bytes(flags) & libc::XDP_OPTIONS_ZEROCOPY != 0);
        let is_refilled = true;
        Ok(Queue {
            fill,
            received,
            sending,
            completed,
            socket,
            is_zero_copy,
            is_refilled,
            tray,
            memory,
        })
    }

    pub(super) fn descriptor(&self) -> RawFd {
        self.socket.as_raw_fd()
    }

    pub(super) fn transmitter(&mut self) -> Transmitter<'_> {
        Transmitter(self)
    }

    /// Shows `handle` the next frame, and says whether there was one.
    pub(super) fn receive(&mut self, handle: impl FnOnce(&[u8], Transmitter<'_>)) -> bool {
        // SAFETY: The memory is the ring's own, and the frame goes back to it below.
        unsafe { self.received.recv(&self.memory, &mut self.tray) };
        let Some(frame) = self.tray.pop_back() else { return false };
        handle(&frame, Transmitter(self));
        self.memory.free_packet(frame);
        // SAFETY: The memory is the ring's own, and is dropped after it.
        let refilled = unsafe { self.fill.enqueue(&mut self.memory, 1, false) };
        self.is_refilled |= refilled.is_ok();
        true
    }

    /// Makes the kernel send what is queued and use the frames that it has got back, and says
    /// whether it asks to be called again.
    pub(super) fn flush(&mut self) -> bool {
        // SAFETY: The descriptor is open as long as `self` is.
        let descriptor = unsafe { BorrowedFd::borrow_raw(self.descriptor()) };
        if mem::take(&mut self.is_refilled) && self.is_zero_copy {
            // This wakes the driver if it has asked for that. It fails while the link is down.
            let _ = SockRef::from(&descriptor).recv_with_flags(&mut [], libc::MSG_DONTWAIT);
        }
        if self.reclaim() == SEND_FRAMES as usize {
            return false;
        }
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

impl Transmitter<'_> {
    pub(super) fn reborrow(&mut self) -> Transmitter<'_> {
        Transmitter(self.0)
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
        let queued = unsafe { sending.send(tray, false) };
        assert_eq!(queued.ok(), Some(1), "the ring has room for all frames");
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
