//! Every limit of the protocol, and on what a client may do.
//! Each has a row in `docs/limits.md` or `docs/internals/limits.md`.

use core::time::Duration;

/// The version of all messages. It rises with each release that adds to them.
pub const PROTOCOL_VERSION: u32 = 3;
/// The earliest version that this release talks to. It talks to every later one.
pub const MIN_PROTOCOL_VERSION: u32 = 3;
/// Where servers listen unless told otherwise.
pub const DEFAULT_PORT: u16 = 7433;
/// Where a helper listens for peers unless told otherwise.
pub const DEFAULT_PEER_PORT: u16 = 7434;

/// How long a client may trust its cache after a request, unless the server says otherwise.
pub const DEFAULT_LEASE: Duration = Duration::from_secs(10);
/// The shortest lease that a client accepts.
pub const MIN_LEASE: Duration = Duration::from_secs(1);
/// The longest lease that a client accepts.
pub const MAX_LEASE: Duration = Duration::from_secs(300);
/// How long the server remembers a client that is not connected, and keeps its removed files.
pub const SESSION_LINGER: Duration = Duration::from_secs(3600);
/// How long a mount stays connected to a server that answers nothing.
pub const MAX_SILENCE: Duration = Duration::from_secs(30);
/// How long a mount stays connected to a silent server, where another may have taken over.
pub const FAILOVER_SILENCE: Duration = Duration::from_secs(5);
/// The time between two heartbeats of a server on RADOS.
pub const HEARTBEAT: Duration = Duration::from_millis(500);
/// How long a server on RADOS has no heartbeat before another may take over.
pub const LEADER_LEASE: Duration = Duration::from_secs(5);
/// The most that the mount option `timeout` can be.
pub const MAX_TIMEOUT: Duration = Duration::from_secs(86_400);
/// How long the helper tries to resolve, connect and authenticate.
pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(7);
/// Leases for which a client that keeps renewing may ignore a `Recall` or a `RecallDelegation`.
pub const RECALL_LEASES: u32 = 30;
/// TLS records in one direction of one connection. AES-GCM allows twice as many under one key, and
/// the kernel cannot change keys.
pub const MAX_TLS_RECORDS: u64 = 1 << 23;

/// Bytes in a host's name.
pub const MAX_HOST_NAME: usize = 253;
/// Bytes in a credential, a key or a file of settings.
pub const MAX_TEXT: u64 = 64 << 10;
/// How long a host's credential is good for, unless it is made for less.
pub const MAX_VALIDITY: Duration = Duration::from_secs(3653 * 24 * 3600);
/// How long before a credential expires that is warned of, within the last quarter of its life.
pub const EXPIRY_WARNING: Duration = Duration::from_secs(30 * 24 * 3600);
/// Hosts and serials that have been revoked.
pub const MAX_REVOKED: usize = 16_384;

/// Handshakes under way at a helper.
pub const MAX_PEER_HANDSHAKES: usize = 256;
/// Handshakes under way at a helper from one address.
pub const MAX_PEER_ADDRESS_HANDSHAKES: usize = 32;
/// Mounts of one host, unless the server is told otherwise.
pub const MAX_HOST_MOUNTS: usize = 1024;
/// Bytes of one host's requests that wait for other clients, counting only requests of over 1 KiB.
pub const MAX_HOST_PARKED: usize = 64 << 20;
/// Bytes of messages, and as many of replies, that wait for the metadata server's store.
pub const MAX_WAITING: usize = 32 << 20;

/// Bytes in a hello, and in a message to or from an I/O server or a peer, without file contents.
pub const MAX_SHORT_BODY: usize = 1 << 10;
/// Bytes in one message.
pub const MAX_BODY: usize = 256 << 10;
/// Bytes of file contents in one message.
pub const MAX_IO: usize = 1 << 20;
/// Bytes in one object of the I/O server.
pub const OBJECT_SIZE: u64 = 4 << 20;
/// Bytes that one request may copy between files.
pub const MAX_COPY: u64 = 64 << 20;
/// Bytes in one message between module and helper.
pub const MAX_UPCALL: usize = 8 << 10;
/// Questions that a helper is answering, beside one `Accept` for each mount.
pub const MAX_UPCALLS: usize = 256;

/// Requests of one client that await a reply, on one connection.
pub const SLOTS: usize = 256;
/// Slots that may be waiting for another client. The rest are kept for giving way to other clients.
pub const BLOCKING_SLOTS: usize = 192;
/// Unlocks by processes that have ended, which wait for a blocking slot or for a server.
pub const MAX_BACKLOG: usize = 2 * MAX_LOCKS;
/// Items in any list of one message.
pub const MAX_BATCH: usize = 1024;
/// Encoded bytes of entries in one reply to a listing.
pub const MAX_LISTING: usize = 64 << 10;
/// Entries in one fragment of a directory.
pub const MAX_FRAGMENT: usize = 256;
/// Components that one `Walk` resolves.
pub const MAX_WALK: usize = 64;
/// Bytes of a file that the metadata server stores.
pub const MAX_INLINE: usize = 16 << 10;
/// Inline files that one `ReadInline` brings ahead of time.
pub const MAX_AHEAD_FILES: usize = 128;
/// Bytes of inline files that one `ReadInline` brings ahead of time.
pub const MAX_AHEAD_BYTES: usize = 192 << 10;
/// Grants and locks in one explanation, which has to fit an extended attribute.
pub const MAX_CLAIMS: usize = 128;
/// Deferred changes in one client's log.
pub const MAX_LOG_CHANGES: usize = 8192;
/// Encoded bytes of the deferred changes in one client's log.
pub const MAX_LOG_BYTES: usize = 4 << 20;
/// Encoded bytes of the changes in one `Batch`, and so of any deferred change.
pub const MAX_LOG_BATCH: usize = 64 << 10;

/// How long a log may go unanswered before changes wait for it, and are no longer deferred.
pub const MAX_LOG_SILENCE: Duration = Duration::from_secs(1);
/// Bytes of promised space that a mount keeps while it writes nothing.
pub const IDLE_PROMISE: u64 = 256 << 10;
/// Bytes of space that a mount asks to be promised at first.
pub const MIN_PROMISE: u64 = 4 << 20;
/// Bytes of space that a mount asks to be promised at a time, beyond what its dirty pages need.
pub const MAX_PROMISE: u64 = 256 << 20;
/// Writes of one mount that the I/O server has acknowledged and not yet taken to stable storage.
pub const MAX_UNSTABLE: usize = 1024;
/// How often a program's call tries writeback that the server refuses, before it fails.
pub const WRITE_ATTEMPTS: u32 = 3;
/// The pause between two attempts at writeback.
pub const WRITE_RETRY: Duration = Duration::from_millis(250);
/// How long the end of a write grant goes on trying, before the pages are saved in `lost+found`.
pub const WRITE_TIMEOUT: Duration = Duration::from_secs(20);
/// Files with lost writes, and directories above them, that one mount remembers.
pub const MAX_INCOMPLETE: usize = 65_536;
/// How long a write grant is kept after its recall, while a device has pinned a page of the file.
pub const PIN_TIMEOUT: Duration = Duration::from_secs(20);
/// Bytes up to which all of a file's cached pages go to `lost+found`, and not only the refused
/// ones.
pub const MAX_SALVAGED_WHOLE: u64 = 64 << 20;
/// Bytes in a name.
pub const MAX_NAME: usize = 255;
/// Bytes in a path or a symlink's target.
pub const MAX_PATH: usize = 4095;
/// Bytes in the name of a user or a group.
pub const MAX_PRINCIPAL: usize = 255;
/// Bytes in a file.
pub const MAX_FILE_SIZE: u64 = i64::MAX as u64;
/// Hard links to a file.
pub const MAX_LINKS: u32 = 65_000;
/// Bytes in an extended attribute's name.
pub const MAX_XATTR_NAME: usize = 255;
/// Bytes in an extended attribute's value.
pub const MAX_XATTR_VALUE: usize = 64 << 10;
/// Encoded bytes of all the extended attributes of one inode.
pub const MAX_XATTRS: usize = 128 << 10;

/// Active metadata servers.
pub const MAX_RANKS: usize = 16;
/// Shares of the file contents, and so active I/O servers.
pub const MAX_SHARES: usize = 16;
/// Servers that a mount names.
pub const MAX_NAMED: usize = 8;
/// Subtrees that are pinned.
pub const MAX_PINS: usize = 256;
/// Inodes in a subtree when it is pinned.
pub const MAX_PINNED_INODES: usize = 1 << 20;
/// Bytes of the records of a subtree that moves, including its inline files.
pub const MAX_EXPORT_BUNDLE: usize = 512 << 20;
/// Clients of one metadata server.
pub const MAX_CLIENTS: usize = 16_384;
/// Names of users and groups in one file system.
pub const MAX_PRINCIPALS: usize = 1 << 20;
/// Names of users and groups on one page of their listing.
pub const PRINCIPAL_PAGE: u32 = 128;
/// Stored names that renaming can merge into one.
pub const MAX_MERGED_PRINCIPALS: usize = 64;
/// Inodes and names that the engine tracks for all its clients before it asks for some back.
/// `kinfs serve` puts its own number in its place, from `--max-holds` or from its memory.
pub const DEFAULT_HOLDS: usize = 4 << 20;
/// Locked ranges, and waits for them, of one client.
pub const MAX_LOCKS: usize = 65_536;
/// Locked ranges and waits of all clients, beyond which each client has [`MIN_LOCKS`].
pub const MAX_ALL_LOCKS: usize = 1 << 20;
/// Locked ranges and waits that one client may have, however many the others have.
pub const MIN_LOCKS: usize = 256;
/// Names that one mount caches.
pub const MAX_CACHED_NAMES: usize = 2 << 20;
/// Invalidation counters that a mount starts with.
pub const MIN_COUNTERS: usize = 1 << 10;
/// Invalidation counters of one mount, however many inodes and names it caches.
pub const MAX_COUNTERS: usize = 1 << 22;
/// Bytes of free memory and page cache, above the kernel's reserves, that a mount's cache leaves.
pub const MIN_HEADROOM: usize = 16 << 20;
/// Inodes and names that one mount may cache, however short of memory its host is.
pub const MIN_CACHED: usize = 8192;
/// Inodes that one mount has fetched ahead and not yet used.
pub const MAX_SPARE_INODES: usize = 32_768;
/// Bytes of inline files that one mount has fetched ahead and not yet used.
pub const MAX_SPARE_BYTES: usize = 16 << 20;
/// Users and groups whose mapping one mount caches.
pub const MAX_CACHED_IDS: usize = 65_536;
/// Names that one host does not know, and has given stand-in ids of their own.
pub const MAX_STAND_INS: usize = 1 << 17;
/// Times that one change is checked, while other hosts keep changing what it is checked against.
pub const MAX_RECHECKS: usize = 1000;
/// How far ahead of the server's clock a timestamp may be, and still count as one that later
/// timestamps must follow.
pub const MAX_CLOCK_LEAD: Duration = Duration::from_secs(60);

/// Bytes in the unit that peers ask for and count in, whatever their own page size.
pub const PEER_PAGE: usize = 4096;
/// Peer servers that the metadata server remembers for one file.
pub const MAX_HOLDERS: usize = 64;
/// Peer servers that a peer client knows of for one file.
pub const MAX_PEER_HINTS: usize = 4;
/// Files for which one mount knows of peer servers, and of which it has something to report.
pub const MAX_PEER_FILES: usize = 16_384;
/// Bytes from which on a file is worth a report of its own, and an answer to that.
pub const LARGE_FILE: u64 = 1 << 20;
/// Connections of one mount to peer servers, and as many again from peer clients.
pub const MAX_PEERS: usize = 8;
/// How long a peer server may take to connect, and then to answer each request.
pub const PEER_TIMEOUT: Duration = Duration::from_secs(3);
/// How much of [`PEER_TIMEOUT`] a peer server may spend waiting for its own reads.
pub const PEER_WAIT: Duration = Duration::from_secs(1);
/// How long a connection between peers stays open without a request.
pub const PEER_IDLE: Duration = Duration::from_secs(60);
