//! The tests. `a` is a process in guest 1, and `b` one in guest 2.

pub mod access;
pub mod bad_input;
pub mod basics;
pub mod coherence;
pub mod conformance;
pub mod contents;
pub mod crash;
pub mod deferred;
pub mod endurance;
pub mod faults;
pub mod holds;
pub mod inline;
pub mod lifecycle;
pub mod locks;
pub mod mounts;
pub mod pages;
pub mod peer_faults;
pub mod peers;
pub mod policy;
pub mod posix;
pub mod prefetch;
pub mod sharing;
pub mod storage;
pub mod traffic;
pub mod walks;
pub mod work;
