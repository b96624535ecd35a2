//! `kinfs pin`, through an extended attribute that the module answers itself.

use crate::attribute;
use anyhow::{anyhow, Context, Result};
use kinfs_proto::limits::{MAX_EXPORT_BUNDLE, MAX_PINNED_INODES, MAX_PINS};
use kinfs_proto::Rank;
use rustix::fs::{setxattr, XattrFlags};
use rustix::io::Errno;
use std::path::Path;

const RANK: &str = "kinfs.rank";

pub fn show_or_pin(path: &Path, pin: Option<Rank>, json: bool) -> Result<String> {
    // The attribute is read first, since another file system's refusal to set it could be any
    // error.
    let mut number = read(path)?;
    if let Some(rank) = pin {
        let set = setxattr(path, RANK, rank.number().to_string().as_bytes(), XattrFlags::empty());
        set.map_err(|errno| anyhow!("cannot pin {}: {}", path.display(), explain(errno, rank)))?;
        number = rank.number();
    }
    Ok(if json { format!("{{\"rank\":{number}}}\n") } else { format!("rank  {number}\n") })
}

fn read(path: &Path) -> Result<u8> {
    let number = String::from_utf8_lossy(&attribute::read(path, RANK, "rank")?).parse().ok();
    number.with_context(|| format!("{} is not on a kinfs mount", path.display()))
}

fn explain(errno: Errno, rank: Rank) -> String {
    match errno {
        Errno::BUSY => {
            "pins cannot be nested; pin the one above or below it to rank 0 first".into()
        }
        Errno::XDEV => {
            "a file in it has a hard link outside it; remove that, or replace it by a copy".into()
        }
        Errno::NODEV => format!(
            "no server has {rank}; start one with \"kinfs serve --role mds --rank {}\"",
            rank.number()
        ),
        Errno::NFILE => format!(
            "a subtree can move with up to {MAX_PINNED_INODES} inodes in {} MiB, and there can be \
             {MAX_PINS} pins; pin a smaller one, or undo another",
            MAX_EXPORT_BUNDLE >> 20
        ),
        Errno::NOSPC => "the store is full".into(),
        Errno::INVAL => "the root of the file system stays with rank 0".into(),
        Errno::PERM => {
            "only root may pin, with a credential for the whole tree and no squashing".into()
        }
        Errno::NOTDIR => "only a directory can be pinned".into(),
        _ => errno.to_string(),
    }
}
