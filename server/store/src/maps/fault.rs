//! Why a store cannot be used.

use crate::space::is_full;
use std::path::{Path, PathBuf};
use std::{error::Error, fmt};

/// Why a store cannot be used. Nothing that was committed is lost by stopping.
#[derive(Debug)]
pub enum Fault {
    /// There is no store in this directory.
    Missing(PathBuf),
    /// This directory has a store already.
    Exists(PathBuf),
    /// Another process has the store open.
    InUse(PathBuf),
    /// The store was written in a later format.
    Newer {
        /// The store's format.
        found: u32,
        /// The latest format that this program reads.
        known: u32,
    },
    /// This program cannot use the store, for the reason that these words give.
    Unsupported(String),
    /// This part of the store is not what was written.
    Damaged(String),
    /// This file could not be read or written.
    Io(PathBuf, Box<dyn Error + Send + Sync>),
}

impl Fault {
    /// The fault for a failure at `path`.
    pub fn io(path: &Path, cause: impl Error + Send + Sync + 'static) -> Self {
        Self::Io(path.to_owned(), Box::new(cause))
    }

    /// Whether the cause is a lack of space.
    pub fn is_full(&self) -> bool {
        matches!(self, Self::Io(_, cause) if cause.downcast_ref().is_some_and(is_full))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing(dir) => {
                write!(
                    f,
                    "{} holds no metadata; create a cluster with \"kinfs init\"",
                    dir.display()
                )
            }
            Self::Exists(dir) => {
                write!(f, "{} already holds metadata; choose an empty directory", dir.display())
            }
            Self::InUse(dir) => {
                write!(f, "{} is in use by another server; stop that one first", dir.display())
            }
            Self::Newer { found, known } => write!(
                f,
                "the metadata has format {found}, and this kinfs reads up to {known}; upgrade kinfs"
            ),
            Self::Unsupported(words) => f.write_str(words),
            Self::Damaged(what) => {
                write!(f, "the metadata is damaged ({what}); run \"kinfs check\"")
            }
            Self::Io(path, cause) => write!(f, "{}: {cause}", path.display()),
        }
    }
}

impl Error for Fault {}
