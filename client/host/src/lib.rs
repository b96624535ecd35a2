//! A kinfs mount in user space, which uses `kinfs-client` as the kernel module does.
//!
//! It has no socket, clock or executor. System calls are futures on one thread, and whoever owns
//! the connection moves frames with [`Mount::receive`] and [`Mount::outgoing`].

mod call;
mod defer;
mod inode;
mod link;
mod lookup;
mod mount;
mod names;
mod signal;

pub use call::{Answer, Call};
pub use inode::Inode;
pub use link::{next_frame, LogEntry, Traffic};
pub use mount::{Features, Host, Mount};
pub use signal::Signal;
