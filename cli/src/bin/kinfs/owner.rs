//! Root works on a cluster as the user who owns its directory. Otherwise it would leave files
//! there that the server cannot use, and follow whatever links and settings that user has planted.

use anyhow::{Context, Result};
use kinfs_server::Cluster;
use nix::unistd::{getegid, geteuid, getgroups, initgroups, setegid, seteuid, setgroups};
use nix::unistd::{getuid, setresgid, setresuid, Gid, Uid, User};
use std::{ffi::CString, fs, os::unix::fs::MetadataExt, path::Path};

/// Does `work` as the owner of `dir`, if this is root.
pub fn as_owner<T>(dir: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let status = fs::metadata(dir).ok().filter(|status| status.uid() != 0 && geteuid().is_root());
    let Some(status) = status else { return work() };
    let (group, groups) = (getegid(), getgroups()?);
    let resume = || seteuid(Uid::from_raw(0)).and(setegid(group)).and(setgroups(&groups));
    assume(status.uid().into(), status.gid().into())
        .with_context(|| format!("cannot act as the owner of {}", dir.display()))?;
    // An owner who cannot get there runs no server there, and has planted nothing.
    if fs::metadata(dir).is_err() {
        resume()?;
    }
    let result = work();
    // The process becomes root again, unless it has given root up for good.
    if getuid().is_root() {
        resume()?;
    }
    result
}

/// Like [`as_owner`], with the cluster that is in `dir`.
pub fn with_cluster<T>(dir: &Path, work: impl FnOnce(Cluster) -> Result<T>) -> Result<T> {
    as_owner(dir, || work(Cluster::open(dir)?))
}

/// Becomes the owner of `dir` for good, with no way back to root.
pub fn become_owner(dir: &Path) -> Result<()> {
    as_owner(dir, || {
        let (user, group) = (geteuid(), getegid());
        if user == getuid() {
            return Ok(());
        }
        let stayed = setresgid(group, group, group).and_then(|()| setresuid(user, user, user));
        stayed.context("cannot give up root's rights")
    })
}

fn assume(uid: Uid, gid: Gid) -> Result<()> {
    let user = User::from_uid(uid)?;
    match &user {
        // One of the user's groups may be what lets it read Ceph's keyring.
        Some(user) => initgroups(&CString::new(&*user.name)?, user.gid)?,
        None => setgroups(&[])?,
    }
    setegid(user.map_or(gid, |user| user.gid))?;
    Ok(seteuid(uid)?)
}
