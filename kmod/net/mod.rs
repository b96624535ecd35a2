// SPDX-License-Identifier: GPL-2.0

//! A mount's connections: one for metadata to each rank, and one for file contents to each share,
//! so that renewals and acknowledgements never queue behind bulk data.
//!
//! Each has a thread that sends and a thread that receives. Tasks only queue requests and wait, so
//! a task that is killed cannot leave half a message on a stream. When a connection breaks, its
//! receiving thread makes a new one, and all that is unanswered is sent again. One more thread,
//! the [`watchdog`], finds out when a server has stopped answering.

mod backlog;
mod commit;
mod data;
mod data_io;
mod dial;
mod inbox;
mod job;
mod meta;
mod meta_call;
mod meta_greet;
mod meta_receive;
mod meta_send;
mod outage;
mod slots;
pub(crate) mod watchdog;

pub(crate) use data::Data;
pub(crate) use dial::{Client, Dialed, Endpoint};
pub(crate) use inbox::Inbox;
pub(crate) use job::{Job, Transfers};
pub(crate) use meta::Meta;
pub(crate) use meta_call::{Answer, Priority};
pub(crate) use outage::{gave_up, Outages, Server};
pub(crate) use slots::Slots;

use sys::errno;
use sys::prelude::*;

/// What a program sees of a server's refusal.
pub(crate) fn refusal(error: kinfs_proto::Error) -> Error {
    errno::from_number(error.errno())
}
