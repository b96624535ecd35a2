//! The real programs, over loopback.

mod administering;
mod backups;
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
mod monitoring;
mod rados;
mod storage;
mod supervising;
mod support;
