// SPDX-License-Identifier: GPL-2.0

//! A connected stream socket that a program has handed over.

use super::errno::{ECONNRESET, ETIMEDOUT};
use super::{clock, pages::Pages};
use crate::clock::Deadline;
use core::sync::atomic::{AtomicU64, Ordering};
use core::{ops::Range, ptr::NonNull};
use kernel::task::MAX_SCHEDULE_TIMEOUT;
use kernel::{bindings, error::to_result, prelude::*};

type Address = bindings::__kernel_sockaddr_storage;

/// A blocking stream. After an error its position is unknown, and it is only fit to be dropped.
///
/// # Invariants
///
/// It owns a reference to the socket's file, which keeps `sk` too.
pub struct Socket {
    raw: NonNull<bindings::socket>,
    /// Zero if there is none.
    deadline: AtomicU64,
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
        let socket = NonNull::new(raw).map(|raw| Self { raw, deadline: AtomicU64::new(0) });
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

    /// Gives the next call the time that is left, which may be none. Whether there is a deadline.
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

    /// Its network namespace, which it keeps.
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

    /// Sends all of `bytes`. With `more`, they may wait for what follows.
    pub fn send(&self, bytes: &[u8], more: bool) -> Result {
        let flags = if more { bindings::MSG_MORE } else { 0 };
        transfer_all(0..bytes.len(), |rest| {
            let rest = bytes.get(rest).unwrap_or_default();
            let iov_base = rest.as_ptr().cast_mut().cast();
            let vector = bindings::kvec { iov_base, iov_len: rest.len() };
            let mut iter = bindings::iov_iter::default();
            // SAFETY: The bytes and the vector outlive the iterator, which only reads them.
            unsafe {
                bindings::iov_iter_kvec(&mut iter, bindings::WRITE, &vector, 1, rest.len());
                self.send_some(iter, flags)
            }
        })
    }

    /// Sends `pages` by reference, without a copy.
    pub fn send_pages(&self, pages: &Pages) -> Result {
        // SAFETY: `pages` outlives the call, and the socket takes references of its own.
        transfer_all(0..pages.len(), |rest| unsafe {
            self.send_some(pages.iter(bindings::WRITE, rest), bindings::MSG_SPLICE_PAGES)
        })
    }

    /// # Safety
    ///
    /// The iterator must be valid to read from.
    unsafe fn send_some(&self, msg_iter: bindings::iov_iter, flags: u32) -> Result<usize> {
        let msg_flags = flags | bindings::MSG_NOSIGNAL;
        let mut message = bindings::msghdr { msg_iter, msg_flags, ..Default::default() };
        self.arm();
        // SAFETY: By the invariant, and the caller vouches for the iterator.
        progress(unsafe { bindings::sock_sendmsg(self.raw.as_ptr(), &mut message) })
    }

    /// Receives at least one byte into `buffer`, and returns how many.
    pub fn receive(&self, buffer: &mut [u8]) -> Result<usize> {
        let len = buffer.len();
        let mut vector = bindings::kvec { iov_base: buffer.as_mut_ptr().cast(), iov_len: len };
        let mut message = bindings::msghdr::default();
        self.arm();
        // SAFETY: By the invariant, and the vector describes `buffer`.
        progress(unsafe {
            bindings::kernel_recvmsg(self.raw.as_ptr(), &mut message, &mut vector, 1, len, 0)
        })
    }

    /// Fills `range` of `pages`, straight from the socket.
    pub fn receive_pages(&self, pages: &Pages, range: Range<usize>) -> Result {
        transfer_all(range, |rest| {
            let msg_iter = pages.iter(bindings::READ, rest);
            let mut message = bindings::msghdr { msg_iter, ..Default::default() };
            // TLS would start the timeout afresh for each record of a call that waits for all.
            let flags = if self.arm() { 0 } else { bindings::MSG_WAITALL as i32 };
            // SAFETY: By the invariant. `pages` outlives the call, and lends no reference to its
            // bytes.
            progress(unsafe { bindings::sock_recvmsg(self.raw.as_ptr(), &mut message, flags) })
        })
    }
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
        range.start += transfer(range.clone())?;
    }
    Ok(())
}

fn progress(count: i32) -> Result<usize> {
    to_result(count).map_err(|error| if error == EAGAIN { ETIMEDOUT } else { error })?;
    (count > 0).then_some(count as usize).ok_or(ECONNRESET)
}

impl Drop for Socket {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::fput((*self.raw.as_ptr()).file) }
    }
}
