//! What tells one credential from another of the same host.

use crate::limits::EXPIRY_WARNING;

wire_struct! {
    /// A credential's number and its life. Times are in seconds since 1970.
    #[derive(Default, Eq)]
    pub struct Terms {
        /// Drawn at random.
        pub serial: u64,
        /// When its host's name had last been revoked before it was made, or zero.
        pub era: u64,
        /// When it was made.
        pub issued: u64,
        /// From then on it is refused.
        pub expires: u64,
    }
}

impl Terms {
    /// From when on its holder and the servers warn that it is going to expire.
    pub fn warn_from(&self) -> u64 {
        let life = self.expires.saturating_sub(self.issued);
        self.expires.saturating_sub((life / 4).min(EXPIRY_WARNING.as_secs()))
    }
}
