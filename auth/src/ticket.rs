//! The signature on a ticket: HMAC-SHA-256, cut to 128 bits.

use crate::HostId;
use kinfs_proto::data::{Mac, Ticket};
use kinfs_proto::{Generation, Ino};
use ring::hmac;
use subtle::ConstantTimeEq;

/// The secret that a cluster's metadata and I/O servers share.
#[derive(Clone)]
pub struct TicketKey(hmac::Key);

impl TicketKey {
    pub(crate) const LEN: usize = 32;

    pub(crate) fn new(secret: &[u8; Self::LEN]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    /// Lets `host` read `ino`, and write it too unless `generation` is zero.
    pub fn sign(&self, host: &HostId, ino: Ino, generation: Generation) -> Mac {
        let mut message = [0; 32];
        message[..16].copy_from_slice(host);
        message[16..24].copy_from_slice(&ino.0.to_le_bytes());
        message[24..].copy_from_slice(&generation.0.to_le_bytes());
        let tag = hmac::sign(&self.0, &message);
        Mac(std::array::from_fn(|index| tag.as_ref()[index]))
    }

    /// Tells this key from others, and gives nothing of it away.
    pub fn fingerprint(&self) -> Vec<u8> {
        // This text is shorter than what `sign` signs, and so never a ticket.
        hmac::sign(&self.0, b"kinfs fingerprint").as_ref().into()
    }

    /// Whether `ticket` was signed for `host`.
    pub fn verify(&self, host: &HostId, ticket: &Ticket) -> bool {
        self.sign(host, ticket.ino, ticket.generation).0.ct_eq(&ticket.mac.0).into()
    }
}
