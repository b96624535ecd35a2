//! Trying again: once the helper has been started, and while a server may be booting too.

use crate::{context::Refusal, PROGRAM};
use anyhow::{ensure, Context, Result};
use kinfs_program::report;
use rustix::io::Errno;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{path::Path, thread};

const PAUSE: Duration = Duration::from_secs(1);
const UNREACHED: [Errno; 7] = [
    Errno::CONNREFUSED,
    Errno::CONNRESET,
    Errno::HOSTUNREACH,
    Errno::NETDOWN,
    Errno::NETUNREACH,
    Errno::PIPE,
    Errno::TIMEDOUT,
];

/// Calls `attempt` until it succeeds, or there is nothing more to try within `retry`.
pub fn persist(retry: Duration, attempt: impl Fn() -> Result<()>) -> Result<()> {
    let (began, mut warned) = (Instant::now(), false);
    let mut may_start = Path::new("/run/systemd/system").exists();
    while let Err(error) = attempt() {
        match error.downcast_ref::<Refusal>().map(|refusal| refusal.errno) {
            Some(Errno::NOTCONN) if std::mem::take(&mut may_start) => start_helper()?,
            Some(errno) if UNREACHED.contains(&errno) && began.elapsed() < retry => {
                if !std::mem::replace(&mut warned, true) {
                    let seconds = retry.as_secs();
                    report::warn(PROGRAM, &format!("{error}; trying again for {seconds} s"));
                }
                thread::sleep(PAUSE);
            }
            _ => return Err(error),
        }
    }
    Ok(())
}

/// Starts the helper, and returns once it is ready.
fn start_helper() -> Result<()> {
    const FAILED: &str = "kinfs-helperd is not running, and systemd cannot start it";
    let mut start = Command::new("/bin/systemctl");
    start.args(["start", "--no-ask-password", "kinfs-helperd.service"]).stdin(Stdio::null());
    let end = start.output().context(FAILED)?;
    let said = String::from_utf8_lossy(&end.stderr);
    ensure!(end.status.success(), "{FAILED}: {}", said.trim().replace('\n', " "));
    Ok(())
}
