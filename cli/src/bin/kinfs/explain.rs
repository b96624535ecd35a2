//! `kinfs explain`. It makes no `stat` and opens nothing, since either could recall a grant.

use crate::figures::{self, plural};
use crate::table::{self, Head::*};
use crate::{attribute, screen::Screen};
use anyhow::{Context, Result};
use indicatif::HumanBytes;
use kinfs_proto::explain::{Cached, Claim, ClaimEntry, Explanation, Insight, Reason};
use kinfs_proto::meta::{CacheMode, Grant, Lock, LockClass, LockMode};
use kinfs_proto::{decode, limits::MAX_FILE_SIZE, Kind};
use serde_json::{json, Value};
use std::path::Path;

const EXPLAIN: &str = "kinfs.explain";

pub fn show(path: &Path, json: bool) -> Result<String> {
    let value = attribute::read(path, EXPLAIN, "explanation")?;
    let other = "the kernel module is of another release than this command; upgrade the older one";
    let insight: Insight = decode(&value).context(other)?;
    let path = figures::path(path);
    Ok(match json {
        true => format!("{}\n", as_json(&path, &insight)),
        false => as_text(&path, &insight, Screen::measure()),
    })
}

fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "symlink",
        Kind::Fifo => "fifo",
        Kind::Socket => "socket",
        Kind::CharDevice | Kind::BlockDevice => "device",
    }
}

/// A word for the reason, and a sentence.
fn why(&Explanation { reason, cache_mode, .. }: &Explanation<'_>) -> (&'static str, String) {
    let lately = |reads: u64, misses: u64| {
        format!("lately {}, of which {misses} came first after a change", plural(reads, "read"))
    };
    let name = cache_mode.name();
    match reason {
        Reason::Pinned => ("pinned", format!("{name} is pinned on it; see \"kinfs policy\"")),
        Reason::Configured => {
            ("server", format!("the server's policy is {name}, and none is pinned"))
        }
        Reason::Quiet => {
            ("quiet", "adaptive: no change has had to be told to others lately".into())
        }
        Reason::Watched { reads, misses } => {
            let text = "adaptive: it is being changed, but asking has not proved cheaper";
            ("watched", format!("{text} ({})", lately(reads, misses)))
        }
        Reason::Outpaced { reads, misses } => {
            let text = "adaptive: it is changed about as often as it is read";
            ("outpaced", format!("{text} ({})", lately(reads, misses)))
        }
        Reason::Storm => {
            let text = "adaptive: it is one of many that change before their readers are back";
            ("storm", text.into())
        }
        Reason::Shared { writers } => {
            let writers = plural(writers.into(), "mount");
            ("shared", format!("several mounts use it, and it is open for writing at {writers}"))
        }
    }
}

/// Whether the cached pages have what the server knows the file to have.
fn is_current(Insight { cached, explanation, .. }: &Insight<'_>) -> bool {
    cached.generation == explanation.generation
}

fn grant_name(grant: Grant) -> &'static str {
    match grant {
        Grant::Read => "read",
        Grant::Write => "write",
    }
}

fn lock_names(Lock { class, mode, .. }: Lock) -> (&'static str, &'static str) {
    let class = if class == LockClass::Whole { "flock" } else { "fcntl" };
    (class, if mode == LockMode::Exclusive { "exclusive" } else { "shared" })
}

/// The last byte of `lock`, unless it has none.
fn last_byte(lock: Lock) -> Option<u64> {
    Some(lock.end).filter(|&end| end < MAX_FILE_SIZE)
}

fn as_json(path: &str, insight: &Insight<'_>) -> Value {
    let Insight { ino, client: own, rank, cached, explanation } = *insight;
    let (mut grants, mut locks) = (Vec::new(), Vec::new());
    for ClaimEntry { client, host, claim } in explanation.claims.iter() {
        let (list, mut entry) = match claim {
            Claim::Grant { grant, recalled } => {
                (&mut grants, json!({ "grant": grant_name(grant), "recalled": recalled }))
            }
            Claim::Delegation => (&mut grants, json!({ "grant": "directory", "recalled": false })),
            Claim::Lock { lock, waiting } => {
                let ((class, mode), pid) = (lock_names(lock), Some(lock.pid).filter(|&it| it != 0));
                let entry = json!({
                    "class": class, "mode": mode, "start": lock.start, "end": last_byte(lock),
                    "pid": pid, "waiting": waiting,
                });
                (&mut locks, entry)
            }
        };
        entry["mount"] = format!("{:016x}", client.0).into();
        entry["host"] = host.into();
        entry["here"] = (client == own).into();
        list.push(entry);
    }
    let (reason, why) = why(&explanation);
    json!({
        "path": path,
        "inode": ino.0.to_string(),
        "kind": kind_name(explanation.kind),
        "rank": rank.number(),
        "version": explanation.version.0,
        "generation": explanation.generation.0,
        "policy": explanation.policy.name(),
        "regime": explanation.cache_mode.name(),
        "reason": reason,
        "why": why,
        "cached": {
            "status": cached.status,
            "bytes": cached.bytes,
            "current": is_current(insight),
            "dirty": cached.dirty,
            "mapped": cached.mapped,
        },
        "holders": explanation.holders,
        "notified": explanation.notified,
        "grants": grants,
        "locks": locks,
        "unlisted": explanation.unlisted,
    })
}

fn as_text(path: &str, insight: &Insight<'_>, screen: Screen) -> String {
    let Insight { ino, client: own, rank, explanation, .. } = *insight;
    let Explanation { kind, version, generation, cache_mode, holders, notified, .. } = explanation;
    let (kind, ino, version, generation) = (kind_name(kind), ino.0, version.0, generation.0);
    let meaning = match cache_mode {
        CacheMode::Notify => "those who cache it are told before it changes",
        CacheMode::Revalidate => "each system call asks whether it has changed",
        CacheMode::Shared => "mounts take turns, and bypass their page caches",
    };
    let holders = plural(holders.into(), "mount");
    let lines = [
        ("Path", path.to_owned()),
        ("Inode", format!("{ino}, a {kind} of {rank}: version {version}, generation {generation}")),
        ("Policy", format!("{}: {meaning}", cache_mode.name())),
        ("Why", why(&explanation).1),
        ("Here", here(insight)),
        ("Known to", format!("{holders}, of which {notified} would be told of a change")),
    ];
    let text = String::from_iter(lines.iter().map(|(label, text)| screen.paragraph(label, text)));
    if explanation.claims.is_empty() {
        return text + &screen.paragraph("In use", "nobody has a grant or a lock");
    }
    let row = |ClaimEntry { client, host, claim }: ClaimEntry<'_>| {
        let mount = if client == own { "this one".into() } else { format!("{:016x}", client.0) };
        [host.as_bytes().escape_ascii().to_string(), mount, describe(claim)]
    };
    let heads = [Loose("HOST"), Text("MOUNT"), Loose("HAS")];
    let claims = table::render(screen, heads, explanation.claims.iter().map(row));
    match explanation.unlisted {
        0 => format!("{text}\n{claims}"),
        more => format!("{text}\n{claims}and {more} more\n"),
    }
}

fn here(insight: &Insight<'_>) -> String {
    let Cached { status, bytes, dirty, mapped, .. } = insight.cached;
    let status = if status { "a stat sends no message" } else { "a stat has to ask" };
    let pages = match bytes {
        _ if insight.explanation.kind != Kind::File => return status.into(),
        0 => "no pages are cached".into(),
        _ if is_current(insight) => {
            format!("{} of pages are cached, and current", HumanBytes(bytes))
        }
        _ => format!("{} of pages are cached, but outdated", HumanBytes(bytes)),
    };
    let dirty = if dirty { "; some are not written back yet" } else { "" };
    format!("{status}; {pages}{dirty}{}", if mapped { "; it is mapped" } else { "" })
}

fn describe(claim: Claim) -> String {
    match claim {
        Claim::Grant { grant, recalled } => {
            format!("{} grant{}", grant_name(grant), if recalled { ", recalled" } else { "" })
        }
        Claim::Delegation => "delegation: it defers its changes".into(),
        Claim::Lock { lock, waiting } => {
            let (class, mode) = lock_names(lock);
            let range = match (lock.class, last_byte(lock)) {
                (LockClass::Whole, _) => String::new(),
                (LockClass::Range, Some(last)) => format!(" on {}-{last}", lock.start),
                (LockClass::Range, None) => format!(" from {}", lock.start),
            };
            let pid = if lock.pid == 0 { String::new() } else { format!(", pid {}", lock.pid) };
            format!("{}{mode} {class}{range}{pid}", if waiting { "wait for " } else { "" })
        }
    }
}
