// SPDX-License-Identifier: GPL-2.0

//! A connected stream socket that a program has handed over.

use super::errno::{ECONNRESET, ETIMEDOUT};
use super::{clock, pages::Pages, watch::Watch, work::Work};
use crate::clock::Deadline;
use core::sync::atomic::{AtomicPtr, AtomicU64, Ordering};
use core::{ops::Range, ptr::NonNull, time::Duration};
use kernel::task::MAX_SCHEDULE_TIMEOUT;
use kernel::{bindings, error::to_result, prelude::*};

/// When to send again after the network stack has run out of memory, for which it has no wake-up.
const MEMORY_RETRY: Duration = Duration::from_millis(20);

type Address = bindings::__kernel_sockaddr_storage;

/// A stream. After an error its position is unknown, and it is only fit to be dropped.
///
/// The calls whose names begin with `try_` never wait for the network. They return how many bytes
/// they have moved. Zero means that the work item of [`Self::watch`] is queued when it is worth
/// trying again; any other count promises no such thing.
///
/// # Invariants
///
/// It owns a reference to the socket's file, which keeps `sk` too. `watch` is null, or else a box
/// that it owns.
pub struct Socket {
    raw: NonNull<bindings::socket>,
    /// The deadline in nanoseconds since boot, or zero if there is none.
    deadline: AtomicU64,
    watch: AtomicPtr<Watch>,
}

// SAFETY: A socket is not tied to a task.
unsafe impl Send for Socket {}
// SAFETY: A socket has its own lock.
unsafe impl Sync for Socket {}

impl Socket {
    /// The socket behind the calling task's descriptor `fd`.
    pub fn from_fd(fd: u32) -> Result<Self> {
        let mut error = 0;
        // SAFETY: Any number may be looked up.
        let raw = unsafe { bindings::sockfd_lookup(fd as i32, &mut error) };
        let socket = NonNull::new(raw).map(|raw| Self {
            raw,
            deadline: AtomicU64::new(0),
            watch: AtomicPtr::default(),
        });
        let socket = socket.ok_or_else(|| Error::from_errno(error))?;
        // SAFETY: By the invariant. Nobody sends on the socket yet.
        unsafe {
            let sk = (*raw).sk;
            if sk.is_null() || u32::from((*sk).sk_protocol) != bindings::IPPROTO_TCP {
                return Err(EINVAL);
            }
            // Writeback goes through here, so sending must not wait for writeback.
            (*sk).sk_allocation = bindings::GFP_NOIO;
            (*sk).sk_use_task_frag = false;
        }
        Ok(socket)
    }

    /// Makes sending and receiving fail with `ETIMEDOUT` if they have to wait beyond `deadline`.
    /// It is for a socket that one task at a time uses.
    pub fn set_deadline(&self, deadline: Option<Deadline>) {
        self.deadline.store(deadline.map_or(0, |deadline| deadline.0), Ordering::Relaxed);
        if deadline.is_none() {
            self.set_timeouts(MAX_SCHEDULE_TIMEOUT);
        }
    }

    fn set_timeouts(&self, jiffies: isize) {
        // SAFETY: By the invariant. The kernel reads these fields without a lock.
        unsafe {
            let sk = (*self.raw.as_ptr()).sk;
            (&raw mut (*sk).sk_rcvtimeo).write_volatile(jiffies);
            (&raw mut (*sk).sk_sndtimeo).write_volatile(jiffies);
        }
    }

    /// Gives the next call the time that is left, which may be none. Returns whether there is a
    /// deadline.
    fn arm(&self) -> bool {
        let deadline = Some(Deadline(self.deadline.load(Ordering::Relaxed))).filter(|at| at.0 != 0);
        let left = deadline.map(|deadline| deadline.left());
        let jiffies = left.map(|left| if left.is_zero() { 0 } else { clock::to_jiffies(left) });
        jiffies.map(|jiffies| self.set_timeouts(jiffies)).is_some()
    }

    /// The address of this end, or of the `other`, with `port` in place of its own.
    pub(super) fn address(&self, other: bool, port: u16) -> Result<Address> {
        let mut address = Address::default();
        let raw = (&raw mut address).cast::<bindings::sockaddr_in>();
        // SAFETY: By the invariant. There is room for any address, and both families that TCP has
        // keep their port at the same place.
        unsafe {
            to_result(match other {
                true => bindings::kernel_getpeername(self.raw.as_ptr(), raw.cast()),
                false => bindings::kernel_getsockname(self.raw.as_ptr(), raw.cast()),
            })?;
            (*raw).sin_port = port.to_be();
        }
        Ok(address)
    }

    /// The socket's network namespace, which the socket keeps alive.
    pub(super) fn namespace(&self) -> *mut bindings::net {
        // SAFETY: By the invariant.
        unsafe { bindings::sock_net((*self.raw.as_ptr()).sk) }
    }

    /// Ends all sending and receiving, in every task.
    pub fn shut_down(&self) {
        let both = bindings::sock_shutdown_cmd_SHUT_RDWR;
        // SAFETY: By the invariant.
        unsafe { bindings::kernel_sock_shutdown(self.raw.as_ptr(), both) };
    }

    /// Queues `reader` whenever there may be more to receive, and `writer` whenever there may be room
    /// to send. Both are queued now, and when the connection ends. A second call fails with `EBUSY`.
    pub fn watch(&self, reader: &Work, writer: &Work) -> Result {
        // SAFETY: The wait queue is part of the socket, and `drop` drops the watch before that.
        let watch = unsafe { Watch::new(&raw mut (*self.raw.as_ptr()).wq.wait, reader, writer) }?;
        let (null, watch) = (core::ptr::null_mut(), KBox::into_raw(watch));
        if self.watch.compare_exchange(null, watch, Ordering::Release, Ordering::Relaxed).is_err() {
            // SAFETY: The box is still ours.
            drop(unsafe { KBox::from_raw(watch) });
            return Err(EBUSY);
        }
        reader.queue();
        writer.queue();
        Ok(())
    }

    /// Sends all of `bytes`. With `more`, they may wait for what follows.
    pub fn send(&self, bytes: &[u8], more: bool) -> Result {
        transfer_all(0..bytes.len(), |rest| {
            self.arm();
            self.send_some(bytes.get(rest).unwrap_or_default(), more, 0)
        })
    }

    /// Sends the start of `bytes`. With `more`, it may wait for what follows.
    ///
    /// Kernel TLS counts a last record as sent even if TCP has no room for it, and pushes it later from
    /// the system's work queue, or at the next send. Only the next send is sure to when memory is short.
    pub fn try_send(&self, bytes: &[u8], more: bool) -> Result<usize> {
        self.without_waiting_to_send(bytes.len(), |flags| self.send_some(bytes, more, flags))
    }

    /// Sends `pages` by reference, without a copy.
    pub fn send_pages(&self, pages: &Pages) -> Result {
        transfer_all(0..pages.len(), |rest| {
            self.arm();
            self.send_some_pages(pages, rest, 0)
        })
    }

    /// Sends the start of `range` of `pages` by reference, without a copy.
    pub fn try_send_pages(&self, pages: &Pages, range: Range<usize>) -> Result<usize> {
        self.without_waiting_to_send(range.len(), |flags| self.send_some_pages(pages, range, flags))
    }

    fn without_waiting_to_send(
        &self,
        len: usize,
        send: impl FnOnce(u32) -> Result<usize>,
    ) -> Result<usize> {
        let sent = without_waiting(len, send)?;
        // SAFETY: By the invariant.
        unsafe {
            let watch = self.watch.load(Ordering::Acquire).as_ref();
            if let Some(watch) = watch.filter(|_| sent == 0 && len > 0) {
                if bindings::sk_stream_memory_free((*self.raw.as_ptr()).sk) {
                    watch.writer().queue_after(MEMORY_RETRY);
                }
            }
        }
        Ok(sent)
    }

    fn send_some(&self, bytes: &[u8], more: bool, flags: u32) -> Result<usize> {
        let vector =
            bindings::kvec { iov_base: bytes.as_ptr().cast_mut().cast(), iov_len: bytes.len() };
        let mut iter = bindings::iov_iter::default();
        // SAFETY: The bytes and the vector outlive the iterator, which only reads them.
        unsafe {
            bindings::iov_iter_kvec(&mut iter, bindings::WRITE, &vector, 1, bytes.len());
            self.send_from(iter, flags | if more { bindings::MSG_MORE } else { 0 })
        }
    }

    fn send_some_pages(&self, pages: &Pages, range: Range<usize>, flags: u32) -> Result<usize> {
        let iter = pages.iter(bindings::WRITE, range);
        // SAFETY: `pages` outlives the call, and the socket takes references of its own.
        unsafe { self.send_from(iter, flags | bindings::MSG_SPLICE_PAGES) }
    }

    /// # Safety
    ///
    /// The iterator must be valid to read from.
    unsafe fn send_from(&self, msg_iter: bindings::iov_iter, flags: u32) -> Result<usize> {
        let msg_flags = flags | bindings::MSG_NOSIGNAL;
        let mut message = bindings::msghdr { msg_iter, msg_flags, ..Default::default() };
        // SAFETY: By the invariant, and the caller vouches for the iterator.
        progress(unsafe { bindings::sock_sendmsg(self.raw.as_ptr(), &mut message) })
    }

    /// Receives at least one byte into `buffer`, and returns how many.
    pub fn receive(&self, buffer: &mut [u8]) -> Result<usize> {
        self.arm();
        self.receive_some(buffer, 0).map_err(as_timeout)
    }

    /// Receives what has arrived into the start of `buffer`.
    pub fn try_receive(&self, buffer: &mut [u8]) -> Result<usize> {
        self.without_waiting_to_receive(buffer.len(), |flags| self.receive_some(buffer, flags))
    }

    /// Fills `range` of `pages`, straight from the socket.
    pub fn receive_pages(&self, pages: &Pages, range: Range<usize>) -> Result {
        transfer_all(range, |rest| {
            // TLS would start the timeout afresh for each record of a call that waits for all.
            let flags = if self.arm() { 0 } else { bindings::MSG_WAITALL };
            self.receive_some_pages(pages, rest, flags)
        })
    }

    /// Receives what has arrived into the start of `range` of `pages`. The rest of the range may be
    /// overwritten with bytes that are not good.
    pub fn try_receive_pages(&self, pages: &Pages, range: Range<usize>) -> Result<usize> {
        self.without_waiting_to_receive(range.len(), |flags| {
            self.receive_some_pages(pages, range, flags)
        })
    }

    fn without_waiting_to_receive(
        &self,
        len: usize,
        receive: impl FnOnce(u32) -> Result<usize>,
    ) -> Result<usize> {
        // SAFETY: By the invariant.
        let watch = unsafe { self.watch.load(Ordering::Acquire).as_ref() };
        let Some(Watch { readable, .. }) = watch.filter(|_| len > 0) else {
            return without_waiting(len, receive);
        };
        if !readable.swap(false, Ordering::SeqCst) {
            return Ok(0);
        }
        let received = without_waiting(len, receive);
        if received != Ok(0) {
            readable.store(true, Ordering::SeqCst);
        }
        received
    }

    fn receive_some(&self, buffer: &mut [u8], flags: u32) -> Result<usize> {
        let (raw, len) = (self.raw.as_ptr(), buffer.len());
        let mut vector = bindings::kvec { iov_base: buffer.as_mut_ptr().cast(), iov_len: len };
        let mut message = bindings::msghdr::default();
        // SAFETY: By the invariant, and the vector describes `buffer`.
        progress(unsafe {
            bindings::kernel_recvmsg(raw, &mut message, &mut vector, 1, len, flags as i32)
        })
    }

    fn receive_some_pages(&self, pages: &Pages, range: Range<usize>, flags: u32) -> Result<usize> {
        let msg_iter = pages.iter(bindings::READ, range);
        let mut message = bindings::msghdr { msg_iter, ..Default::default() };
        // SAFETY: By the invariant. `pages` outlives the call, and lends no reference to its bytes.
        progress(unsafe { bindings::sock_recvmsg(self.raw.as_ptr(), &mut message, flags as i32) })
    }
}

/// Calls `transfer` for `len` bytes, with the flag that makes it fail where it would wait.
fn without_waiting(len: usize, transfer: impl FnOnce(u32) -> Result<usize>) -> Result<usize> {
    if len == 0 {
        return Ok(0);
    }
    transfer(bindings::MSG_DONTWAIT)
        .or_else(|error| if error == EAGAIN { Ok(0) } else { Err(error) })
}

/// Calls `transfer` on what is left of `range`, until the counts that it returns add up to all.
///
/// Only those counts say which bytes are good. TLS decrypts into the caller's pages, and moves the
/// iterator past them, before it finds that a record is not authentic.
fn transfer_all(
    mut range: Range<usize>,
    mut transfer: impl FnMut(Range<usize>) -> Result<usize>,
) -> Result {
    while !range.is_empty() {
        range.start += transfer(range.clone()).map_err(as_timeout)?;
    }
    Ok(())
}

/// A call that may wait gives `EAGAIN` when its time is up.
fn as_timeout(error: Error) -> Error {
    if error == EAGAIN {
        ETIMEDOUT
    } else {
        error
    }
}

fn progress(count: i32) -> Result<usize> {
    to_result(count)?;
    (count > 0).then_some(count as usize).ok_or(ECONNRESET)
}

impl Drop for Socket {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe {
            drop(NonNull::new(*self.watch.get_mut()).map(|watch| KBox::from_raw(watch.as_ptr())));
            bindings::fput((*self.raw.as_ptr()).file);
        }
    }
}
