//! The credentials that the servers refuse although the CA has signed them.
//!
//! A credential carries the *era* that its host's name had here when it was made, and revoking the
//! name raises that. So a revocation covers every earlier credential and no later one, whatever the
//! clocks say. The list only grows, and so two copies can be merged in any order.

use crate::identity::check_name;
use crate::{expiry, files};
use anyhow::{bail, ensure, Context, Result};
use kinfs_proto::limits::{MAX_HOST_NAME, MAX_REVOKED};
use kinfs_proto::Terms;
use ring::digest::{digest, SHA256};
use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::{fmt, io::ErrorKind, path::Path};

const FILE: &str = "revoked";
const DRAFT: &str = "revoked.new";
/// The last line, so that a list which is cut short is not taken for a shorter one.
const END: &str = "end";

/// A host or a credential that can be revoked.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Subject {
    /// Every credential that has been made for this name so far.
    Host(String),
    /// One credential.
    Serial(u64),
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Host(name) => write!(f, "host {name}"),
            Self::Serial(serial) => write!(f, "serial {serial:016x}"),
        }
    }
}

/// The list of what is revoked.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Revoked {
    eras: BTreeMap<String, u64>,
    serials: BTreeSet<u64>,
}

impl Revoked {
    /// The most bytes in the list's text.
    pub const MAX_LEN: usize = (MAX_REVOKED + 1) * (MAX_HOST_NAME + 32);

    /// The list in the directory of keys `dir`. Without a file, nothing is revoked.
    pub fn load(dir: &Path) -> Result<Self> {
        let path = dir.join(FILE);
        let shown = path.display();
        match files::read_up_to(&path, Self::MAX_LEN as u64) {
            Ok(text) => Self::parse(&text).with_context(|| {
                format!("{shown} is damaged; repair it, or restore it from a backup")
            }),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::default()),
            Err(error) => bail!("cannot read {shown}: {error}"),
        }
    }

    /// Applies `change` to the list in `dir`, and gives the result once it is on stable storage.
    pub fn update(dir: &Path, change: impl FnOnce(&mut Self) -> Result<()>) -> Result<Self> {
        let cannot = || format!("cannot change {}", dir.join(FILE).display());
        let directory = File::open(dir).with_context(cannot)?;
        directory.lock().with_context(cannot)?;
        let before = Self::load(dir)?;
        let mut list = before.clone();
        change(&mut list)?;
        if list != before {
            // A crash may have left a draft. If it stays, creating the new one reports the error.
            let _ = fs::remove_file(dir.join(DRAFT));
            files::create_private(&dir.join(DRAFT), list.to_string().as_bytes())?;
            fs::rename(dir.join(DRAFT), dir.join(FILE)).with_context(cannot)?;
        }
        directory.sync_all().with_context(cannot)?;
        Ok(list)
    }

    /// Parses what `to_string` gives.
    pub fn parse(text: &[u8]) -> Result<Self> {
        let (mut list, text) = (Self::default(), String::from_utf8_lossy(text));
        let entries = text.trim_end().strip_suffix(END).context("its last line is missing")?;
        for (number, line) in (1..).zip(entries.lines()) {
            list.parse_line(line).with_context(|| format!("line {number} is unreadable"))?;
        }
        list.check_len().map(|()| list)
    }

    fn parse_line(&mut self, line: &str) -> Option<()> {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["host", name, era] => {
                check_name(name).ok()?;
                self.raise(name, era.parse().ok()?);
            }
            ["serial", serial] => _ = self.serials.insert(u64::from_str_radix(serial, 16).ok()?),
            [] => {}
            _ => return None,
        }
        Some(())
    }

    /// Revokes `subject`.
    pub fn add(&mut self, subject: &Subject) -> Result<()> {
        match subject {
            Subject::Host(name) => {
                check_name(name)?;
                // The era is taken from the time, so that it rises even if the list has been
                // restored from a backup.
                self.raise(name, expiry::now().max(self.era(name).saturating_add(1)));
            }
            Subject::Serial(serial) => _ = self.serials.insert(*serial),
        }
        self.check_len()
    }

    /// Revokes all that `other` does.
    pub fn merge(&mut self, other: &Self) -> Result<()> {
        other.eras.iter().for_each(|(name, &era)| self.raise(name, era));
        self.serials.extend(&other.serials);
        self.check_len()
    }

    fn raise(&mut self, name: &str, era: u64) {
        self.eras.insert(name.into(), era.max(self.era(name)));
    }

    fn check_len(&self) -> Result<()> {
        let len = self.eras.len() + self.serials.len();
        ensure!(len <= MAX_REVOKED, "no more than {MAX_REVOKED} hosts and serials can be revoked");
        Ok(())
    }

    /// The era that a new credential for `name` has to carry.
    pub fn era(&self, name: &str) -> u64 {
        self.eras.get(name).copied().unwrap_or(0)
    }

    /// Whether the host `name` has been revoked since it got the credential with these `terms`.
    pub fn covers_host(&self, name: &str, terms: &Terms) -> bool {
        terms.era < self.era(name)
    }

    /// Whether the credential with these `terms` is revoked, with its host or by itself.
    pub fn covers(&self, name: &str, terms: &Terms) -> bool {
        self.covers_host(name, terms) || self.serials.contains(&terms.serial)
    }

    /// A number that changes with the list, and is zero while that is empty.
    pub fn epoch(&self) -> u64 {
        if *self == Self::default() {
            return 0;
        }
        let hash = digest(&SHA256, self.to_string().as_bytes());
        u64::from_le_bytes(std::array::from_fn(|index| hash.as_ref()[index])).max(1)
    }
}

impl fmt::Display for Revoked {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.eras.iter().try_for_each(|(name, era)| writeln!(f, "host {name} {era}"))?;
        self.serials.iter().try_for_each(|serial| writeln!(f, "serial {serial:016x}"))?;
        writeln!(f, "{END}")
    }
}
