//! Advisory locks.

wire_enum! {
    /// The two families of locks, which ignore each other.
    #[derive(Eq)]
    pub enum LockClass {
        /// `fcntl`: POSIX and open file description locks.
        0 => Range,
        /// `flock`, over the whole file.
        1 => Whole,
    }
}

wire_enum! {
    /// What an owner has of a range.
    #[derive(Eq)]
    pub enum LockMode {
        0 => Unlocked,
        1 => Shared,
        2 => Exclusive,
    }
}

wire_struct! {
    /// A lock, held or wanted. It replaces whatever its owner had in that range.
    pub struct Lock: Nested {
        /// The lock's family.
        pub class: LockClass,
        /// The lock's strength.
        pub mode: LockMode,
        /// A number that tells one client's lock owners apart.
        pub owner: u64,
        /// The owning process, or zero if an open file owns it. Only processes can deadlock.
        pub pid: u32,
        /// The first byte.
        pub start: u64,
        /// The last byte.
        pub end: u64,
    }
}
