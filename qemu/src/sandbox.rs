//! The namespaces around a cluster, and its end.
//!
//! Everything runs in a PID namespace, whose first process dies with the one that the user
//! started. The kernel then kills the rest, so not even SIGKILL leaves a process behind.

use std::{
    env,
    fs::{self, File},
    io,
    os::unix::process::CommandExt,
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{ensure, Context, Result};
use clap::Parser;
use nix::{
    mount::{mount, MsFlags},
    sched::{unshare, CloneFlags},
    sys::{
        prctl::set_pdeathsig,
        signal::Signal,
        wait::{wait, WaitStatus},
    },
    unistd::{getegid, geteuid, mkdtemp, Pid},
};

use crate::{
    layout::State,
    options::Options,
    process::{shell_status, wait_until},
};

pub const SWEEPER: &str = "kinfs-cluster-sweeper";
pub const INIT: &str = "kinfs-cluster-init";
pub const SUPERVISOR: &str = "kinfs-cluster-supervisor";

/// This file is locked for as long as the outermost process lives.
const ALIVE: &str = "alive";
/// How long the sweeper keeps trying while killed processes finish their last writes.
const SWEEP_LIMIT: Duration = Duration::from_secs(5);

fn myself_as(part: &str, state: &State) -> Command {
    let mut command = Command::new("/proc/self/exe");
    command.arg0(part).env(State::VARIABLE, &state.0);
    command
}

/// The outermost process: makes the scratch directory and the namespaces, and waits.
pub fn enter() -> Result<u8> {
    Options::parse().check()?;
    // /var/tmp is on a disk, unlike many a /tmp, and short enough for the names of sockets.
    let state =
        State(mkdtemp("/var/tmp/kinfs-XXXXXX").context("cannot make a directory in /var/tmp")?);
    let alive = File::create(state.file(ALIVE))?;
    alive.lock()?;
    // The sweeper is in a process group of its own, so that a signal to ours spares it.
    let mut sweeper = myself_as(SWEEPER, &state)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .process_group(0)
        .spawn()?;

    let status = unshare_all()
        .and_then(|()| Ok(myself_as(INIT, &state).args(env::args_os().skip(1)).status()?));
    sweeper.wait()?;
    status.map(shell_status)
}

fn unshare_all() -> Result<()> {
    let (user, group) = (geteuid(), getegid());
    if !user.is_root() {
        unshare(CloneFlags::CLONE_NEWUSER).context("cannot make a user namespace; run as root")?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
    }
    unshare(
        CloneFlags::CLONE_NEWNET
            | CloneFlags::CLONE_NEWNS
            | CloneFlags::CLONE_NEWUTS
            | CloneFlags::CLONE_NEWPID,
    )
    .context("cannot make namespaces; a container must be privileged")
}

/// Removes the scratch directory once the outermost process has closed our input, or died.
pub fn sweep() -> Result<u8> {
    let state = State::from_env()?;
    io::copy(&mut io::stdin(), &mut io::sink())?;
    if env::var_os("KINFS_KEEP").is_some_and(|keep| keep != "0") {
        eprintln!("cluster: kept {}", state.0.display());
        return Ok(0);
    }
    let gone =
        wait_until(SWEEP_LIMIT, || Ok(fs::remove_dir_all(&state.0).is_ok() || !state.0.exists()))?;
    ensure!(gone, "cannot remove {}", state.0.display());
    Ok(0)
}

/// The first process of the PID namespace: reaps orphans until the supervisor ends.
pub fn init() -> Result<u8> {
    let state = State::from_env()?;
    set_pdeathsig(Signal::SIGKILL)?;
    // A parent that died before the line above sent no signal.
    ensure!(File::open(state.file(ALIVE))?.try_lock().is_err(), "killed while starting");

    let none = None::<&str>;
    mount(none, "/", none, MsFlags::MS_REC | MsFlags::MS_PRIVATE, none)
        .context("cannot make mounts private")?;
    let flags = MsFlags::MS_NOSUID | MsFlags::MS_NODEV | MsFlags::MS_NOEXEC;
    mount(Some("proc"), "/proc", Some("proc"), flags, none).context("cannot mount /proc")?;

    let supervisor = Pid::from_raw(
        myself_as(SUPERVISOR, &state).args(env::args_os().skip(1)).spawn()?.id() as i32,
    );
    loop {
        match wait()? {
            WaitStatus::Exited(pid, status) if pid == supervisor => return Ok(status as u8),
            WaitStatus::Signaled(pid, signal, _) if pid == supervisor => {
                return Ok(128 + signal as u8)
            }
            _ => {}
        }
    }
}
