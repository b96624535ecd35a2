//! Feature bits, which let the programs of different releases work together.
//!
//! A field in a tail needs no feature if its reader may ignore it. Anything else that is new, such
//! as a tag or a flag, is sent only to a side that has stated the feature's bit. An unknown tag or
//! flag is therefore malformed.

wire_struct! {
    /// The features of one side of a conversation, a bit for each.
    #[derive(Default, Eq)]
    pub struct Features {
        /// The features that this side understands.
        pub supported: u64,
        /// The features without which this side does not talk to the other.
        pub required: u64,
    }
}

impl Features {
    /// This release's features between mounts and servers. No bit has been given out yet.
    pub const WIRE: Self = Self { supported: 0, required: 0 };
    /// This release's features between the module and the helper. No bit has been given out yet.
    pub const UPCALL: Self = Self { supported: 0, required: 0 };

    /// The bits that `other` requires and this side lacks, if there are any.
    pub fn lacking_for(self, other: Self) -> Option<u64> {
        Some(other.required & !self.supported).filter(|&bits| bits != 0)
    }
}
