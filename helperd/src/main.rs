//! `kinfs-helperd` does for the module what a kernel should not: DNS, TLS handshakes, and the
//! names of users and groups. It is never on the path of a read, a write or a lookup.

mod device;
mod expiry;
mod names;
mod readers;
mod socket;
#[cfg(test)]
mod tests;
mod upcalls;

use anyhow::{bail, Context, Result};
use device::Device;
use kinfs_proto::limits::DEFAULT_PEER_PORT;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;
use tokio::signal::unix::{signal, SignalKind};

const USAGE: &str = "\
Connects, authenticates and maps names for the kinfs module.

Usage: kinfs-helperd [--peer-port PORT | --help | --version]

Runs as root, in the foreground, until SIGTERM. Mounts keep working while it restarts.

  --peer-port PORT  Where other hosts ask for this one's cached pages: 7434, or 0 for any";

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
    let (mut arguments, mut peer_port) = (std::env::args_os().skip(1), DEFAULT_PEER_PORT);
    let print = |text: &str| Ok(writeln!(std::io::stdout(), "{text}")?);
    let port = |text: &str| {
        text.parse().ok().with_context(|| format!("--peer-port takes 0 to 65535, not {text:?}"))
    };
    while let Some(argument) = arguments.next() {
        let word = argument.to_string_lossy();
        peer_port = match (&*word, word.strip_prefix("--peer-port=")) {
            ("-h" | "--help", _) => return print(USAGE),
            ("-V" | "--version", _) => {
                return print(concat!("kinfs-helperd ", env!("CARGO_PKG_VERSION")))
            }
            ("--peer-port", _) => port(&arguments.next().unwrap_or_default().to_string_lossy())?,
            (_, Some(text)) => port(text)?,
            _ => bail!("unexpected argument {argument:?}; it takes only --peer-port"),
        };
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve(peer_port));
    // A thread may be stuck in the resolver or in NSS.
    runtime.shutdown_background();
    result
}

async fn serve(peer_port: u16) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let device = Device::open(Path::new("/dev/kinfs"))?;
    log("ready");
    tokio::spawn(expiry::watch());
    tokio::select! {
        result = upcalls::serve(device, peer_port) => result,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

/// Writes one line. A closed standard error is no reason to stop answering.
fn log(text: &str) {
    let line = format!("kinfs-helperd: {}\n", kinfs_auth::printable(text));
    let _ = std::io::stderr().write_all(line.as_bytes());
}
