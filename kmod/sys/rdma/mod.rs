// SPDX-License-Identifier: GPL-2.0

//! RDMA beside a TCP connection: between the same two addresses, and for pages alone.
//!
//! One end [exposes](Connection::expose) pages, and the other [writes](Connection::write) to them.
//! Each call waits for its own completion, so one task at a time uses a connection.

/// Calls a function of the table in `verbs.h`. It needs an `unsafe` block, as the function does.
macro_rules! verb {
    ($verbs:expr, $name:ident($($argument:expr),*)) => {
        // The table has every entry.
        $verbs.table().$name.unwrap_unchecked()($($argument),*)
    };
}

mod connection;
mod endpoint;
mod scatter;

pub use connection::Connection;
pub use endpoint::Endpoint;

use core::ptr::NonNull;
use kernel::{bindings, c_str, prelude::*};

const SYMBOL: &CStr = c_str!(concat!(module_name!(), "_verbs"));

/// The functions of the RDMA stack.
///
/// # Invariants
///
/// It owns a reference to the companion module, and points to that module's table.
struct Verbs(NonNull<bindings::rdma_verbs>);

impl Verbs {
    /// Takes a reference to the companion module. Fails with `ENODEV` unless that is loaded.
    fn get() -> Result<Self> {
        // SAFETY: The name is a string.
        let table = unsafe { bindings::__symbol_get(SYMBOL.as_char_ptr()) };
        NonNull::new(table.cast()).map(Self).ok_or(ENODEV)
    }

    fn table(&self) -> &bindings::rdma_verbs {
        // SAFETY: By the invariant, and the table is constant.
        unsafe { self.0.as_ref() }
    }
}

impl Drop for Verbs {
    fn drop(&mut self) {
        // SAFETY: By the invariant.
        unsafe { bindings::__symbol_put(SYMBOL.as_char_ptr()) }
    }
}

/// Has the companion module loaded if it is not, and returns whether it is loaded then.
pub fn load() -> bool {
    if Verbs::get().is_err() {
        // SAFETY: The format takes no argument.
        unsafe {
            bindings::__request_module(true, c_str!(concat!(module_name!(), "-rdma")).as_char_ptr())
        };
    }
    Verbs::get().is_ok()
}

/// The most bytes that one window exposes, or one write sends.
pub const MAX_TRANSFER: usize = 1 << 20;
