//! The real programs, over loopback.

mod administering;
mod backups;
mod client;
mod commands;
mod connecting;
mod contents;
mod disks;
mod doctor;
mod encryption;
mod lifetimes;
mod limits;
mod metadata;
mod missing;
mod rados;
mod rig;
mod storage;
mod supervising;
mod terminal;
mod watching;
