//! The messages of kinfs.
