//! `kinfs-helperd` does for the module what a kernel should not: DNS, TLS handshakes, and the
//! names of users and groups. It is never on the path of a read, a write or a lookup.

mod device;
mod expiry;
mod names;
mod peers;
mod socket;
#[cfg(test)]
mod tests;
mod upcalls;

use anyhow::Result;
use clap::Parser;
use device::Device;
use kinfs_program::log::{self, parse_log_format, parse_log_level, LogFormat};
use kinfs_proto::limits::DEFAULT_PEER_PORT;
use sd_notify::NotifyState;
use std::path::Path;
use tokio::signal::unix::{signal, SignalKind};

/// Connects, authenticates and maps names for the kinfs module.
///
/// It runs as root, in the foreground, until SIGTERM. Mounts keep working while it restarts.
#[derive(Parser)]
#[command(name = "kinfs-helperd", version)]
pub struct Arguments {
    /// Where other hosts ask for this one's cached pages; 0 for any
    #[arg(long, value_name = "PORT", value_parser = parse_port, default_value_t = DEFAULT_PEER_PORT)]
    peer_port: u16,
    /// What the lines of the log look like
    #[arg(long, value_name = "text|json", value_parser = parse_log_format, default_value = "text")]
    log_format: LogFormat,
    /// error, warn, info or debug
    #[arg(long, value_name = "LEVEL", value_parser = parse_log_level, default_value = "info")]
    log_level: tracing::Level,
}

fn parse_port(text: &str) -> Result<u16, String> {
    text.parse().map_err(|_| format!("it takes 0 to 65535, not {text:?}"))
}

/// Answers the module until a signal ends that.
pub fn run(arguments: &Arguments) -> Result<()> {
    log::start(arguments.log_format, arguments.log_level);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(serve(arguments.peer_port));
    // A thread may be stuck in the resolver or in NSS.
    runtime.shutdown_background();
    result
}

async fn serve(peer_port: u16) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let device = Device::open(Path::new("/dev/kinfs"))?;
    tracing::info!(peer_port, "ready");
    if let Err(error) = sd_notify::notify(false, &[NotifyState::Ready]) {
        tracing::warn!(%error, "cannot notify systemd");
    }
    tokio::spawn(expiry::watch());
    tokio::select! {
        result = upcalls::serve(device, peer_port) => result,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}
