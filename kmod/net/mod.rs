// SPDX-License-Identifier: GPL-2.0

//! A mount's connections to its servers.
//!
//! [`kinfs_client`] decides what is sent and what a reply means. This folder keeps that under locks,
//! lets tasks wait for it, and carries its bytes. Each connection is one work item, which never waits
//! for the network, and one more item, the watchdog, finds out when a server has stopped answering.
//! So a mount has no thread of its own.

mod client;
mod connection;
mod data;
mod dial;
mod events;
mod inbox;
mod link;
mod meta;
mod outage;
mod watchdog;
mod workers;

pub(crate) use client::{Client, Job};
pub(crate) use dial::Dialer;
pub(crate) use link::{Link, Settings};
pub(crate) use outage::Server;
pub(crate) use workers::{Queues, Worker};
