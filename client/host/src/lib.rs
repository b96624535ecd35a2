//! A kinfs mount in user space, which drives `kinfs-client` as the kernel module does.
//!
//! It has what the kernel gives the module: copies of inodes and names, a page cache, and ways to wait.
//! It has no socket, clock or executor. System calls are futures on one thread, and whoever owns the
//! connections moves their bytes through the [`Client`].

mod client;
mod dentries;
mod environment;
mod file;
mod inode;
mod mount;
mod names;
mod pages;
mod signal;

pub use client::{next_message, Client};
pub use environment::{Environment, Lost, Options, PeerRead};
pub use file::{File, Writer};
pub use inode::Inode;
pub use mount::Mount;
pub use names::Opened;
pub use signal::Signal;
