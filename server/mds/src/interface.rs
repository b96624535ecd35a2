//! What passes between the engine and whatever drives it.

use kinfs_proto::data::{self, Mac};
use kinfs_proto::limits::{DEFAULT_HOLDS, DEFAULT_LEASE, MAX_HOST_MOUNTS};
use kinfs_proto::{
    hello::Boot, peer::Ip, ClientId, Error, Generation, Ino, Policy, Rank, Ranks, RequestId, Terms,
};
use std::time::Duration;

/// The number of one connection. It is never reused within a process.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ConnId(pub u64);

/// What a host's credential says, and where it is.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Host {
    /// The name that the host was enrolled under.
    pub name: String,
    /// The identity in the host's certificate. Tickets are signed for it.
    pub id: [u8; 16],
    /// The path of the directory that the host may use. It is empty for the root.
    pub subtree: Vec<u8>,
    /// Whether the host may change nothing.
    pub read_only: bool,
    /// Whether the host's root user is not trusted.
    pub root_squash: bool,
    /// The address that the host has connected from.
    pub ip: Ip,
    /// The terms of the credential that the host has connected with.
    pub terms: Terms,
    /// The boot that the host's hello has stated.
    pub boot: Option<Boot>,
}

/// Signs tickets for the I/O server.
pub trait Signer: Send {
    /// The signature on `host`'s ticket for `ino`. Generation zero only reads.
    fn sign(&self, host: &[u8; 16], ino: Ino, generation: Generation) -> Mac;
}

/// A server's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// Which of the metadata servers this is.
    pub rank: Rank,
    /// The policy of inodes that have none pinned.
    pub policy: Policy,
    /// How long a client may trust its cache after a request.
    pub lease: Duration,
    /// How many inodes and names are tracked before clients are asked to give some back.
    pub max_holds: usize,
    /// Whether a sole user of a directory may defer its changes.
    pub directory_grants: bool,
    /// Whether small files are stored with their metadata. Existing inline files stay readable.
    pub inline_files: bool,
    /// How many mounts one host may have.
    pub max_host_mounts: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            rank: Rank::ROOT,
            policy: Policy::Adaptive,
            lease: DEFAULT_LEASE,
            max_holds: DEFAULT_HOLDS,
            directory_grants: true,
            inline_files: true,
            max_host_mounts: MAX_HOST_MOUNTS,
        }
    }
}

/// Something that has happened.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)] // A variant's comment covers its fields.
pub enum Input {
    /// A client has authenticated and said hello.
    Connected { conn: ConnId, client: ClientId, host: Host },
    /// A client has sent an encoded [`kinfs_proto::meta::Request`].
    Message { conn: ConnId, id: RequestId, body: Vec<u8> },
    /// A connection has ended.
    Disconnected { conn: ConnId },
    /// The I/O server has answered an [`Effect::Store`].
    Stored { job: u64, reply: data::Reply },
    /// A separate I/O server is out of reach, so that no client can be writing back.
    IoServerAway,
    /// An administrator wants a mount's session ended.
    Evict { client: ClientId },
    /// What is revoked has changed, or has been read at the start. The `epoch` stands for it.
    Revoked { epoch: u64 },
    /// There is a connection to the root's rank, on which this one is `ClientId::of_rank`. Its
    /// messages and its end come and go like a client's.
    Upstream { conn: ConnId },
    /// These ranks have a server, and so can be given subtrees.
    Served { ranks: Ranks },
    /// The subtree that the last engine had made ready to leave has stayed, for this reason.
    ExportFailed { top: Ino, error: Error },
    /// The engine's next deadline has come, or its store has finished something.
    Tick,
}

/// Something to be done.
#[derive(Clone, Debug, PartialEq)]
#[allow(missing_docs)] // A variant's comment covers its fields.
pub enum Effect {
    /// Send this message, which has its header.
    Send { conn: ConnId, frame: Vec<u8> },
    /// End the connection. The engine has already forgotten it.
    Close { conn: ConnId, reason: &'static str },
    /// Ask the I/O server for this, again and again until it answers. Only a `Put` has a payload.
    Store { job: u64, request: data::Request, payload: Vec<u8> },
}
