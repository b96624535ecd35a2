//! Messages on a stream: a header, the encoded message, then any file contents as they are.

use crate::limits::{MAX_BODY, MAX_IO};
use crate::{decode, encode, encoded_len, Malformed, RequestId, Wire};

wire_struct! {
    /// What precedes every message.
    pub struct Header {
        /// The size of the message, at most [`MAX_BODY`].
        pub body: u32,
        /// The size of the file contents that follow the message, at most [`MAX_IO`].
        pub payload: u32,
        /// The id that pairs a reply with its request. Other messages have [`RequestId::NONE`].
        pub id: RequestId,
    }
}

impl Header {
    /// The encoded size.
    pub const LEN: usize = 16;

    /// Decodes a header and checks its sizes.
    pub fn parse(bytes: &[u8; Self::LEN]) -> Result<Self, Malformed> {
        decode::<Self>(bytes)?.checked()
    }

    fn checked(self) -> Result<Self, Malformed> {
        let fits = self.body as usize <= MAX_BODY && self.payload as usize <= MAX_IO;
        fits.then_some(self).ok_or(Malformed)
    }
}

/// The size of `message` with its header.
pub fn frame_len<'a>(message: &impl Wire<'a>) -> usize {
    Header::LEN.saturating_add(encoded_len(message))
}

/// Encodes a header and `message`, and returns their size. `payload` bytes are to follow.
pub fn encode_frame<'a>(
    id: RequestId,
    message: &impl Wire<'a>,
    payload: usize,
    buffer: &mut [u8],
) -> Result<usize, Malformed> {
    let (head, rest) = buffer.split_at_mut_checked(Header::LEN).ok_or(Malformed)?;
    let body = encode(message, rest)?;
    let narrow = |len: usize| u32::try_from(len).map_err(|_| Malformed);
    encode(&Header { body: narrow(body)?, payload: narrow(payload)?, id }.checked()?, head)?;
    Ok(Header::LEN + body)
}

/// Encodes `value` with no header.
#[cfg(feature = "alloc")]
pub fn to_vec<'a>(value: &impl Wire<'a>) -> alloc::vec::Vec<u8> {
    let mut bytes = alloc::vec::Vec::new();
    append(value, &mut bytes);
    bytes
}

/// Encodes `value` at the end of `bytes`.
#[cfg(feature = "alloc")]
pub fn append<'a>(value: &impl Wire<'a>, bytes: &mut alloc::vec::Vec<u8>) {
    let start = bytes.len();
    bytes.resize(start + encoded_len(value), 0);
    let fitted = encode(value, bytes.get_mut(start..).unwrap_or_default());
    debug_assert!(fitted.is_ok());
}

/// Like [`encode_frame`], into a new vector.
#[cfg(feature = "alloc")]
pub fn to_frame<'a>(
    id: RequestId,
    message: &impl Wire<'a>,
    payload: usize,
) -> Result<alloc::vec::Vec<u8>, Malformed> {
    let mut bytes = alloc::vec![0; frame_len(message)];
    encode_frame(id, message, payload, &mut bytes)?;
    Ok(bytes)
}
