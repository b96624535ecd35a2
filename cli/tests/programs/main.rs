//! The real programs, over loopback.

mod client;
mod commands;
mod connecting;
mod contents;
mod disks;
mod metadata;
mod rig;
mod storage;
