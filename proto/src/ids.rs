//! Numbers that must not be mistaken for each other.

use crate::{limits::SLOTS, Rank};

wire_newtype! {
    /// An inode's number. It is never reused, and never zero.
    pub struct Ino(u64);
}

impl Ino {
    /// The root of the whole file system.
    pub const ROOT: Self = Self(1);

    const SERIAL_BITS: u32 = 56;

    /// The number that `rank` gives out at `serial`. An inode keeps its number when it moves.
    pub const fn new(rank: Rank, serial: u64) -> Self {
        Self(((rank.number() as u64) << Self::SERIAL_BITS) | Self(serial).serial())
    }

    /// The rank that gave the number out.
    pub const fn origin(self) -> Rank {
        Rank::from_bits(self.0 >> Self::SERIAL_BITS)
    }

    /// The number without its rank. A server's next number has a higher serial than any inode that
    /// it has had.
    pub const fn serial(self) -> u64 {
        self.0 % (1 << Self::SERIAL_BITS)
    }
}

wire_newtype! {
    /// An inode's version. It starts at one, and every change raises it, except a change of the
    /// access time.
    pub struct Version(u64);
}

wire_newtype! {
    /// The generation of a file's contents. It starts at one, and rises whenever they may change.
    pub struct Generation(u64);
}

wire_newtype! {
    /// A mount's id. The mount draws it at random, and the server ties it to the host's credential.
    pub struct ClientId(u64);
}

impl ClientId {
    /// The id with which the server of `rank` is a client of the root's rank, for its replicas.
    pub const fn of_rank(rank: Rank) -> Self {
        Self(!(rank.number() as u64))
    }

    /// Whether this is the id of a rank's server.
    pub const fn is_of_rank(self) -> bool {
        self.0 == Self::of_rank(Rank::from_bits(!self.0)).0
    }
}

wire_newtype! {
    /// How many messages the metadata server has sent on a connection, [`crate::hello`] aside.
    /// The first message has position one.
    pub struct Position(u64);
}

wire_newtype! {
    /// A request's id: a slot in the low byte, a rising sequence number above it.
    ///
    /// A client reuses a slot only after the reply, so the server can do each change exactly once
    /// by remembering one outcome per slot.
    pub struct RequestId(u64);
}

impl RequestId {
    /// The id of a notice, and of a message that expects no reply.
    pub const NONE: Self = Self(0);

    /// The request with the given `sequence`, which starts at one, in `slot`.
    pub const fn new(sequence: u64, slot: usize) -> Self {
        Self(sequence.wrapping_mul(SLOTS as u64) | (slot % SLOTS) as u64)
    }

    /// The slot, below [`SLOTS`].
    pub const fn slot(self) -> usize {
        (self.0 % SLOTS as u64) as usize
    }
}

wire_newtype! {
    /// A user or a group: either a name in the server's table, or a number that had no name on
    /// its host. Root is always the number zero.
    pub struct PrincipalId(u64);
}

impl PrincipalId {
    /// The superuser, and its group.
    pub const ROOT: Self = Self(0);
    /// The user that a squashed root acts as.
    pub const NOBODY: Self = Self(65534);

    const FIRST_NAME: u64 = 1 << 32;

    /// An id that has no name.
    pub const fn numbered(id: u32) -> Self {
        Self(id as u64)
    }

    /// The name at `index` in the server's table.
    pub const fn named(index: u32) -> Self {
        Self(Self::FIRST_NAME | index as u64)
    }

    /// The id, unless this is a name.
    pub fn number(self) -> Option<u32> {
        u32::try_from(self.0).ok()
    }
}
