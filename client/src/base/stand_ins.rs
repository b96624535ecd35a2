//! Ids for the users and groups whose names this host does not know.
//!
//! Each such name gets an id of its own, which leads back to that name. The id comes from a hash of
//! the name, so that it is the same in every file system, on every host and in every boot, unless it
//! collides with another name's.

use super::{Map, Memory, OutOfMemory};
use core::ops::Range;
use kinfs_proto::{limits::MAX_STAND_INS, HashKey};

/// The stand-in ids. They lie above those that SSSD maps Windows accounts to, and below those that
/// systemd and subordinate ids use.
pub const STAND_INS: Range<u32> = 0x7740_0000..0x7f40_0000;
/// The stand-in for an owner that can have no id of its own. It leads back to nobody.
pub const NO_OWNER: u32 = STAND_INS.end - 1;

/// The stand-ins that one host has given out. None is ever taken back, since a program may hold it.
pub struct StandIns<M: Memory> {
    names: M::Map<u32, M::Bytes>,
}

impl<M: Memory> Default for StandIns<M> {
    fn default() -> Self {
        Self { names: Default::default() }
    }
}

impl<M: Memory> StandIns<M> {
    /// The stand-in for `name`, or [`NO_OWNER`] once there are [`MAX_STAND_INS`] others.
    pub fn id_of(&mut self, name: &[u8]) -> Result<u32, OutOfMemory> {
        let count = u64::from(NO_OWNER - STAND_INS.start);
        let first = STAND_INS.start + (HashKey::default().digest(name) % count) as u32;
        let mut ids = Iterator::chain(first..NO_OWNER, STAND_INS.start..first);
        let id = ids.find(|&id| self.name_of(id).is_none_or(|taken| taken == name));
        match id {
            Some(id) if self.name_of(id).is_some() => Ok(id),
            Some(id) if self.names.count() < MAX_STAND_INS => {
                self.names.insert(id, M::copy(name)?).map(|()| id)
            }
            _ => Ok(NO_OWNER),
        }
    }

    /// The name that `id` stands in for, if it does for any.
    pub fn name_of(&self, id: u32) -> Option<&[u8]> {
        self.names.get(&id).map(|name| &**name)
    }
}
