//! What tells one credential from another of the same host.

use crate::limits::EXPIRY_WARNING;

/// A credential's number and its period of validity. Times are in seconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Terms {
    /// The serial number, which is drawn at random.
    pub serial: u64,
    /// When the host's name had last been revoked before the credential was made, or zero.
    pub era: u64,
    /// When the credential was made.
    pub issued: u64,
    /// From when on the credential is refused.
    pub expires: u64,
}

impl Terms {
    /// From when on the credential's host and the servers warn that it is going to expire.
    pub fn warn_from(&self) -> u64 {
        let life = self.expires.saturating_sub(self.issued);
        self.expires.saturating_sub((life / 4).min(EXPIRY_WARNING.as_secs()))
    }
}
