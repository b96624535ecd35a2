//! The administrator's commands, at both ends.
//!
//! A command opens a [`Cluster`], which sends a `Command` to each running server. The `Responder` of
//! that process answers. For `kinfs status` and `kinfs top`, each process gives a [`Report`] of the
//! roles that it holds. A [`Monitor`] collects the reports in a [`Survey`], which also says who has
//! not answered, and a [`Status`] lists the problems in that.

mod cluster;
mod contact;
pub(crate) mod control;
mod health;
mod mounts;
mod protocol;
mod report;
mod responder;
mod survey;

pub use cluster::{Cluster, Revocation};
pub use health::{Problem, RoleStatus, Severity, Space, Status};
pub use mounts::Mount;
pub use report::{Busy, Counters, Detail, Names, Report, RoleReport, State};
pub(crate) use responder::Responder;
pub use survey::{MissingRole, Monitor, Survey};
