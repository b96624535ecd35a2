// SPDX-License-Identifier: GPL-2.0

//! The parts of the `kernel` crate that a file system needs. They are safe as they stand.

pub use crate::new_work;
pub use kernel::init::pin_init_array_from_fn;
pub use kernel::page::PAGE_SIZE;
pub use kernel::prelude::*;
pub use kernel::rbtree::RBTree;
pub use kernel::str::CString;
pub use kernel::sync::{new_mutex, new_spinlock, Arc, Mutex, SpinLock, UniqueArc};
pub use kernel::types::ARef;
pub use kernel::uaccess::{UserSliceReader, UserSliceWriter};
pub use kernel::{c_str, fmt, Module};
