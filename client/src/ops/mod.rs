//! The operations of a mount, each as a sequence of steps on the cache, the servers and the pages.
//!
//! They are written once, over the traits in [`driver`]. The kernel module implements those by
//! sleeping, so there no future is ever pending, and `.await` only marks where a task may sleep. The
//! simulation implements them with futures, and may run any other task at each `.await`.

pub mod call;
pub mod change;
pub mod driver;
pub mod flush;
pub mod grant;
pub mod grant_return;
pub mod inode;
pub mod io;
pub mod lock;
pub mod lookup;
pub mod read;
pub mod space;
pub mod sync;
pub mod tokens;
pub mod write;
pub mod writeback;
