// SPDX-License-Identifier: GPL-2.0

//! Running the client's operations.
//!
//! They are futures, so that the simulation can interleave them. In the module every wait sleeps
//! instead, so an operation has ended when it has been polled once.

use core::future::Future;
use core::pin::pin;
use core::task::{Context, Poll, Waker};
use sys::prelude::*;

/// An operation of [`kinfs_client::ops`].
pub(crate) trait Block: Future + Sized {
    /// Runs the operation to its end in the calling task.
    #[inline(always)]
    fn block<T>(self) -> Result<T>
    where
        Self: Future<Output = kinfs_client::Result<T>>,
    {
        match pin!(self).poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => result.map_err(to_errno),
            Poll::Pending => Err(EIO),
        }
    }

    /// Like [`Self::block`], for an operation that cannot fail.
    #[inline(always)]
    fn finish(self)
    where
        Self: Future<Output = ()>,
    {
        let _ = pin!(self).poll(&mut Context::from_waker(Waker::noop()));
    }
}

impl<F: Future> Block for F {}

/// What a program sees of the client's `error`.
pub(crate) fn to_errno(error: kinfs_client::Error) -> Error {
    Error::from_errno(-i32::from(error.errno()))
}

/// The client's form of the kernel's `error`.
pub(crate) fn from_errno(error: Error) -> kinfs_client::Error {
    kinfs_client::Error::from_errno(error.to_errno().unsigned_abs() as u16)
}

/// Whether a wait that has failed with `error` was given up, so that its request may yet take effect.
pub(crate) fn gave_up(error: Error) -> bool {
    from_errno(error).gave_up()
}
