//! The first exchange on a connection, inside TLS and before the kernel gets the socket.
//!
//! The client sends one framed [`Hello`], the server answers one framed [`Welcome`] and then stays
//! silent until it is spoken to, so that no byte is left behind in the helper's buffers.

use crate::ClientId;

/// The first bytes of a [`Hello`].
pub const MAGIC: [u8; 4] = *b"kinf";

wire_enum! {
    /// What a connection is for.
    #[derive(Eq)]
    pub enum Channel {
        /// [`crate::meta`], encrypted.
        0 => Meta,
        /// [`crate::data`], encrypted.
        1 => Data,
        /// [`crate::data`]. After the welcome both ends leave TLS, with no alert.
        2 => ClearData,
    }
}

wire_struct! {
    /// A client's opening. Every version of the protocol starts with the magic and the version.
    pub struct Hello {
        /// [`MAGIC`].
        pub magic: [u8; 4],
        /// The client's [`crate::limits::PROTOCOL_VERSION`].
        pub version: u32,
        /// What it wants.
        pub channel: Channel,
        /// The mount. The server closes that mount's earlier connection of this kind, and is done
        /// with all that came on it, before it reads from the new one.
        pub client: ClientId,
    }
}

wire_enum! {
    /// A server's answer. `Refused` has this encoding in every version.
    pub enum Welcome<'a> {
        0 => Refused { reason: &'a str },
        /// `iod` is the I/O server's `HOST:PORT`, or empty if it is at this same address.
        1 => Accepted { iod: &'a str },
        /// From a holder's helper, for [`crate::peer`]. It is in the `clear` if both ends allow that.
        2 => Peer { clear: bool },
    }
}
