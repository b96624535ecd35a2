//! A key and its value in one allocation, which the cache and the journal share.

use std::sync::Arc;

/// The bytes before the key: two for its length, and one that says whether there is a value.
const HEAD: usize = 3;
/// As the last of those bytes, this says that the value has failed its checksum.
const DAMAGED: u8 = 2;
/// The bytes of a record's checksum, which follows the value wherever it is stored.
pub(super) const SUM: usize = 4;

pub(super) fn checksum(key: &[u8], value: &[u8]) -> [u8; SUM] {
    // The checksum does not start from zero, or zeros would pass.
    let mut hasher = crc32fast::Hasher::new_with_initial(!(key.len() as u32) << 1);
    hasher.update(key);
    hasher.update(value);
    hasher.finalize().to_le_bytes()
}

/// Returns the value, if `stored` is a value with the right checksum.
pub(super) fn verified<'a>(key: &[u8], stored: &'a [u8]) -> Option<&'a [u8]> {
    let (value, sum) = stored.split_last_chunk()?;
    (checksum(key, value) == *sum).then_some(value)
}

/// A key with its value, or with none: one that is removed, or is known to be absent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record(Arc<[u8]>);

impl Record {
    /// A key has up to 65,535 bytes.
    pub fn new(key: &[u8], value: Option<&[u8]>) -> Self {
        let [low, high] = u16::try_from(key.len()).expect("keys are short").to_le_bytes();
        Self([&[low, high, value.is_some().into()], key, value.unwrap_or_default()].concat().into())
    }

    /// A record whose stored value has failed its checksum. Its value is empty.
    pub fn damaged(key: &[u8]) -> Self {
        let mut bytes = Self::new(key, None).0.to_vec();
        bytes[HEAD - 1] = DAMAGED;
        Self(bytes.into())
    }

    /// The record for a value that is stored with its checksum.
    pub(super) fn stored(key: &[u8], stored: &[u8]) -> Self {
        verified(key, stored)
            .map_or_else(|| Self::damaged(key), |value| Self::new(key, Some(value)))
    }

    /// Whether the stored value has failed its checksum.
    pub fn is_damaged(&self) -> bool {
        self.0[HEAD - 1] == DAMAGED
    }

    /// The key.
    pub fn key(&self) -> &[u8] {
        self.parts().0
    }

    /// The value.
    pub fn value(&self) -> Option<&[u8]> {
        self.parts().1
    }

    /// What the journal stores.
    pub(super) fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// The key and the value in what [`Self::bytes`] gave.
    pub(super) fn parse(bytes: &[u8]) -> Option<(&[u8], Option<&[u8]>)> {
        let (&[low, high, present], rest) = bytes.split_first_chunk::<HEAD>()?;
        let (key, value) = rest.split_at_checked(u16::from_le_bytes([low, high]).into())?;
        Some((key, (present != 0).then_some(value)))
    }

    fn parts(&self) -> (&[u8], Option<&[u8]>) {
        Self::parse(&self.0).expect("`new` made it")
    }
}
