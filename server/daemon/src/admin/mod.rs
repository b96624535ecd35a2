//! What `kinfs status` and `kinfs top` learn of a running cluster.
//!
//! Each process gives a [`Report`] of the offices that it holds. A [`Watcher`] collects those in a
//! [`Survey`], which also says who has not answered, and a [`Status`] is the judgement of that.

pub(crate) mod answers;
pub(crate) mod cluster;
pub(crate) mod contact;
pub(crate) mod control;
mod health;
pub(crate) mod mounts;
mod report;
mod survey;

pub use health::{Problem, Severity, Space, Station, Status};
pub use report::{Busy, Counters, Detail, Names, Post, Report, State};
pub use survey::{Absence, Survey, Watcher};
