//! Keeping the load and the server on different cores. The scheduler would put them together for
//! seconds at a time, since each wakes the other, and that would decide the figures.

use anyhow::Result;
use nix::sched::{sched_getaffinity, sched_setaffinity, CpuSet};
use nix::unistd::Pid;
use std::sync::OnceLock;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// Runs `start` on all cores but one, for its processes to inherit, and stays on that one afterwards.
pub fn on_the_others<T>(start: impl FnOnce() -> T) -> Result<T> {
    static ALLOWED: OnceLock<nix::Result<CpuSet>> = OnceLock::new();
    let mut others = (*ALLOWED.get_or_init(|| sched_getaffinity(THIS_THREAD)))?;
    let cores: Vec<_> =
        (0..CpuSet::count()).filter(|&core| others.is_set(core) == Ok(true)).collect();
    let [first, _, ..] = cores[..] else { return Ok(start()) };
    let mut own = CpuSet::new();
    own.set(first)?;
    others.unset(first)?;
    sched_setaffinity(THIS_THREAD, &others)?;
    let started = start();
    sched_setaffinity(THIS_THREAD, &own)?;
    Ok(started)
}
