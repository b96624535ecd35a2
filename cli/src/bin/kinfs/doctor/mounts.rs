//! What each mount needs: its credential, its servers, and a clock like theirs.

use super::{Check, Finding};
use anyhow::Result;
use kinfs_auth::{connect_to, expiry, files, Connection, Credential, Failure};
use kinfs_program::mounts::{self, Entry};
use kinfs_proto::{hello::Channel, ClientId};
use rustix::rand::{getrandom, GetRandomFlags};
use std::collections::BTreeSet;
use std::{fs, path::Path, path::PathBuf};

const CREDENTIAL: Check = Check("credential");
const SERVER: Check = Check("server");
const FSTAB: Check = Check("fstab");
/// The seconds between two clocks that `make` may notice, and those that it will.
const SKEW_WARNING: u64 = 3;
const SKEW_PROBLEM: u64 = 60;

#[derive(Default)]
pub struct Wanted {
    /// The servers and the credential of each mount.
    mounts: BTreeSet<(String, PathBuf)>,
    /// Lines of `/etc/fstab`, each with an option that it lacks.
    lacking: Vec<(Entry, &'static str)>,
}

/// The mounts that are to be checked, and whether anything is mounted.
pub fn wanted(named: Option<(String, PathBuf)>) -> (Wanted, bool) {
    let [listed, mounted] = ["/etc/fstab", mounts::MOUNTED]
        .map(|table| mounts::of_kinfs(&fs::read(table).unwrap_or_default()));
    let servers = |source: &str| source.split_once(":/").map_or(source, |it| it.0).to_owned();
    let mut wanted = Wanted::default();
    if let Some((source, credential)) = named {
        wanted.mounts.insert((servers(&source), credential));
        return (wanted, !mounted.is_empty());
    }
    for entry in listed.iter().chain(&mounted) {
        wanted.mounts.extend(entry.credential().map(|path| (servers(&entry.source), path)));
    }
    for entry in listed {
        if entry.credential().is_none() {
            wanted.lacking.push((entry, "credential=FILE"));
        } else if !entry.has("_netdev") {
            wanted.lacking.push((entry, "_netdev"));
        }
    }
    (wanted, !mounted.is_empty())
}

pub fn examine(wanted: &Wanted) -> Result<Vec<Finding>> {
    let lacks = |(entry, option): &(Entry, &str)| {
        let text = format!("the line for {} lacks {option}", entry.point.display());
        FSTAB.problem(&text, "add that to its options in /etc/fstab")
    };
    let mut findings = Vec::from_iter(wanted.lacking.iter().map(lacks));
    if wanted.mounts.is_empty() && findings.is_empty() {
        let fix = "to check a server, run \"kinfs doctor SERVER --credential FILE\"";
        findings.push(FSTAB.warning("no kinfs is mounted, or listed in /etc/fstab", fix));
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    for (servers, path) in &wanted.mounts {
        match Credential::load(path) {
            Ok(credential) => {
                findings.push(judge_credential(path, &credential));
                findings.extend(runtime.block_on(reach(servers, &credential))?);
            }
            Err(failure) => {
                findings.push(failed(CREDENTIAL, &failure, "run this as root, and check the path"));
            }
        }
    }
    // A thread may be stuck in the resolver.
    runtime.shutdown_background();
    Ok(findings)
}

/// Makes a problem of a failure. Most reasons end in their own way out, and `fix` is for the rest.
fn failed(check: Check, Failure { reason, .. }: &Failure, fix: &str) -> Finding {
    let (text, fix) = reason.rsplit_once("; ").unwrap_or((reason, fix));
    check.problem(text, fix)
}

fn judge_credential(path: &Path, credential: &Credential) -> Finding {
    let (shown, terms) = (path.display(), credential.terms());
    let warning = expiry::warning(terms, expiry::now());
    if let Some((text, fix)) = warning.as_ref().and_then(|it| it.split_once("; ")) {
        CREDENTIAL.warning(&format!("{shown} {text}"), fix)
    } else if files::is_exposed(path).unwrap_or(false) {
        let text = format!("{shown} is open to other users, who can pose as this host");
        CREDENTIAL.warning(&text, "run \"chmod 600\" on it")
    } else {
        CREDENTIAL.ok(&format!("{shown}, until {}", expiry::date(terms.expires)))
    }
}

/// Greets the metadata server and each I/O server, as a mount of its own that then does not attach.
async fn reach(servers: &str, credential: &Credential) -> Result<Vec<Finding>> {
    let mut random = [0; 8];
    getrandom(&mut random, GetRandomFlags::empty())?;
    let client = ClientId(u64::from_ne_bytes(random));
    let unreached =
        |it| failed(SERVER, &it, "check its name, its listen setting, the route and any firewall");
    let greeted = connect_to(servers, credential, Channel::Meta, 0, client).await;
    let Connection { iod, shares, clock: theirs, .. } = match greeted {
        Ok(connection) => connection,
        Err(failure) => return Ok(vec![unreached(failure)]),
    };
    let mut findings =
        vec![SERVER.ok(&format!("{servers} accepts this host")), clock(expiry::now(), theirs)];
    let iod = if iod.is_empty() { servers } else { &iod };
    for share in 0..shares.max(1) {
        let greeted = connect_to(iod, credential, Channel::Data, share, client).await;
        findings.extend(greeted.err().map(unreached));
    }
    Ok(findings)
}

/// A file's times come from the server's clock, and programs compare them with this host's.
fn clock(ours: u64, theirs: u64) -> Finding {
    const CLOCK: Check = Check("clock");
    let (skew, way) = (ours.abs_diff(theirs), if ours < theirs { "behind" } else { "ahead of" });
    let text = format!("{skew} s {way} the server's, so files seem older or newer than they are");
    let fix = "run an NTP client on both, as with \"timedatectl set-ntp on\"";
    match skew {
        _ if skew >= SKEW_PROBLEM => CLOCK.problem(&text, fix),
        _ if skew >= SKEW_WARNING => CLOCK.warning(&text, fix),
        _ => CLOCK.ok("agrees with the server's"),
    }
}
