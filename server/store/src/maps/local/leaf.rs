//! The layout of redb's leaves, as far as it takes to tell their keys from their values.
//!
//! ```text
//! type: u8, padding: u8, count: u16, the end of each key: u32, of each value: u32, keys, values
//! ```

use crate::maps::record::verified;

const LEAF: u8 = 1;
const BRANCH: u8 = 2;
const HEAD: usize = 4;

/// A key, and its value with the checksum.
type Pair<'a> = (&'a [u8], &'a [u8]);

fn count(page: &[u8]) -> usize {
    page.first_chunk::<HEAD>().map_or(0, |head| u16::from_le_bytes([head[2], head[3]]).into())
}

/// Where a part starts. The keys are the first `count` parts, and the values the next.
fn start(page: &[u8], part: usize) -> Option<usize> {
    let Some(before) = part.checked_sub(1) else { return Some(HEAD + 8 * count(page)) };
    Some(u32::from_le_bytes(*page.get(HEAD + 4 * before..)?.first_chunk()?) as usize)
}

/// The records that pass their own checksums. Only a leaf of the maps has any.
fn intact(page: &[u8]) -> impl Iterator<Item = Pair<'_>> {
    let part = move |part| page.get(start(page, part)?..start(page, part + 1)?);
    let pairs = (0..count(page)).filter_map(move |at| part(at).zip(part(count(page) + at)));
    pairs.filter(|(key, stored)| verified(key, stored).is_some())
}

/// All of a leaf but its values.
pub fn outline(page: &[u8]) -> Option<&[u8]> {
    page.get(..start(page, count(page))?).filter(|_| page.first() == Some(&LEAF))
}

pub fn has_records(page: &[u8]) -> bool {
    page.first() == Some(&LEAF) && intact(page).next().is_some()
}

/// Whether it is a leaf with no record of the maps.
pub fn is_foreign(page: &[u8]) -> bool {
    page.first() == Some(&LEAF) && !has_records(page)
}

/// Makes a damaged page a leaf of its intact records, unless it is a branch. A leaf cannot be empty,
/// so with none it gets an empty key.
pub fn salvage(page: &mut [u8]) {
    if page.first() == Some(&BRANCH) {
        return;
    }
    let old = page.to_vec();
    let mut room = page.len() - HEAD;
    let fits = |(key, stored): &Pair<'_>| {
        room.checked_sub(8 + key.len() + stored.len()).map(|left| room = left).is_some()
    };
    let mut pairs = Vec::from_iter(intact(&old).filter(fits));
    if pairs.is_empty() {
        pairs.push((&[], &[]));
    }
    page[..2].copy_from_slice(&[LEAF, 0]);
    page[2..HEAD].copy_from_slice(&(pairs.len() as u16).to_le_bytes());
    let parts = pairs.iter().map(|pair| pair.0).chain(pairs.iter().map(|pair| pair.1));
    let mut end = HEAD + 8 * pairs.len();
    for (at, part) in parts.enumerate() {
        page[end..][..part.len()].copy_from_slice(part);
        end += part.len();
        page[HEAD + 4 * at..][..4].copy_from_slice(&(end as u32).to_le_bytes());
    }
}
