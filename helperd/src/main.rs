//! `kinfs-helperd` does for the module what a kernel should not: DNS, TLS handshakes, and the
//! names of users and groups. It is never on the path of a read, a write or a lookup.

mod device;
mod names;
mod socket;
#[cfg(test)]
mod tests;
mod upcalls;

use anyhow::{bail, Result};
use device::Device;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use tokio::signal::unix::{signal, SignalKind};

const USAGE: &str = "\
Connects, authenticates and maps names for the kinfs module.

Usage: kinfs-helperd [--help | --version]

Runs as root, in the foreground, until SIGTERM. Mounts keep working while it restarts.";

fn main() -> ExitCode {
    std::panic::set_hook(Box::new(|panic| {
        log(&format!("internal error: {panic}"));
        std::process::exit(1);
    }));
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            log(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}

fn run() -> Result<()> {
    if let Some(argument) = std::env::args_os().nth(1) {
        let text = match argument.to_str() {
            Some("-h" | "--help") => USAGE,
            Some("-V" | "--version") => concat!("kinfs-helperd ", env!("CARGO_PKG_VERSION")),
            _ => bail!("unexpected argument {argument:?}; it takes none"),
        };
        return Ok(writeln!(std::io::stdout(), "{text}")?);
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve());
    // A thread may be stuck in the resolver or in NSS.
    runtime.shutdown_background();
    result
}

async fn serve() -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let device = Device::open(Path::new("/dev/kinfs"))?;
    log("ready");
    tokio::select! {
        result = upcalls::serve(device) => result,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

/// Writes one line. A closed standard error is no reason to stop answering.
fn log(text: &str) {
    let line = format!("kinfs-helperd: {}\n", text.replace(char::is_control, " "));
    let _ = std::io::stderr().write_all(line.as_bytes());
}
