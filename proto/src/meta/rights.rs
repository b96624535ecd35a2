//! What a client may rely on.

wire_flags! {
    /// Parts of an inode that cannot change before this client has been told.
    pub struct Rights {
        /// Mode, owner, group, flags, policy and extended attributes. This right is given under
        /// every policy.
        ACCESS = 1,
        /// All attributes but the access time, and so the contents. This right is given under
        /// `notify`, and to the holder of the write grant. Whatever invalidates `ACCESS`
        /// invalidates this too.
        STATUS = 2,
        /// Every name in a directory. Each change is told by name, and leaves the right in place.
        LISTING = 4,
    }
}

wire_enum! {
    /// Permission to use a file's contents, which ends only when the client releases it. The server
    /// recalls it when another client needs that, and takes it away if the lease then runs out.
    #[derive(Eq)]
    pub enum Grant {
        /// Nobody writes. This grant is for mappings, and for reads of a write-shared file.
        1 => Read,
        /// Nobody else reads or writes. The client decides size and times, and may buffer.
        /// Each new write grant raises the generation by exactly one.
        2 => Write,
    }
}

wire_enum! {
    /// How an inode's status is kept coherent at present.
    #[derive(Eq)]
    pub enum CacheMode {
        /// The server invalidates what clients have cached.
        0 => Notify,
        /// Clients ask the server.
        1 => Revalidate,
        /// The file is write-shared: several clients use it alternately, and one of them writes.
        /// They should bypass their page caches, and release each grant after one system call.
        2 => Shared,
    }
}

impl CacheMode {
    /// The cache mode's name in commands.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Notify => "notify",
            Self::Revalidate => "revalidate",
            Self::Shared => "shared",
        }
    }
}
