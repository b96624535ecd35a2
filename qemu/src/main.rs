//! The test cluster. One program plays every part, chosen by the name that it is started under:
//!
//! ```text
//! kinfs-cluster ─┬─ sweeper                    removes the scratch directory afterwards
//!                └─ init ── supervisor ─┬─ kinfs serve, and Ceph beneath it
//!                  (new namespaces)     ├─ QEMU ── agent ── bash
//!                                       └─ COMMAND ── on, fault
//! ```

mod accel;
mod agent;
mod ceph;
mod cluster;
mod console;
mod delay;
mod disk;
mod fault;
mod flip;
mod frame;
mod guest;
mod layout;
mod limit;
mod link;
mod network;
mod on;
mod options;
mod records;
mod relay;
mod sandbox;
mod server;
mod servers;
mod window;

use std::{env, path::PathBuf, process::ExitCode};

use kinfs_cluster as process;

/// The status of the cluster's own failures, as of ssh's.
const FAILED: u8 = 255;

fn main() -> ExitCode {
    let program = PathBuf::from(env::args_os().next().unwrap_or_default());
    let (name, result) = match program.file_name().and_then(|name| name.to_str()) {
        Some("on") => ("on", on::main()),
        Some("fault") => ("fault", fault::main()),
        Some("kinfs-agent") => ("agent", agent::main()),
        Some(sandbox::SWEEPER) => ("cluster", sandbox::sweep()),
        Some(sandbox::INIT) => ("cluster", sandbox::init()),
        Some(sandbox::SUPERVISOR) => ("cluster", cluster::main()),
        _ => ("cluster", sandbox::enter()),
    };
    ExitCode::from(result.unwrap_or_else(|error| {
        eprintln!("{name}: {error:#}");
        FAILED
    }))
}
