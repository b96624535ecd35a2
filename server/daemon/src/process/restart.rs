//! Starting over in the same process. Ceph takes a blocklisted client back only as a new one, and
//! nothing that a deposed server has in memory is of any use.

use anyhow::{Context, Result};
use std::os::unix::process::CommandExt;
use std::sync::{Mutex, PoisonError};
use std::{env, process, process::Command};

static NEXT: Mutex<Option<Command>> = Mutex::new(None);

/// From now on [`start_over`] runs this program again, with the same arguments.
pub fn arm() -> Result<()> {
    let mut command = Command::new(env::current_exe().context("cannot find its own program")?);
    let mut arguments = env::args_os();
    command.arg0(arguments.next().unwrap_or_default()).args(arguments);
    *NEXT.lock().unwrap_or_else(PoisonError::into_inner) = Some(command);
    Ok(())
}

/// Makes [`start_over`] do nothing, since the server is stopping.
pub fn disarm() {
    *NEXT.lock().unwrap_or_else(PoisonError::into_inner) = None;
}

pub fn start_over() {
    if let Some(command) = &mut *NEXT.lock().unwrap_or_else(PoisonError::into_inner) {
        tracing::warn!("another server has taken this one's place; starting over as a standby");
        tracing::error!("cannot start over: {}", command.exec());
        process::exit(1);
    }
}
