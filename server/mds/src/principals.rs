//! The table of users' and groups' names, each of which is stored in inodes as a number.

use crate::call::{require, Answer, Call};
use crate::records::Table;
use crate::Engine;
use kinfs_proto::limits::{MAX_PRINCIPAL, MAX_PRINCIPALS};
use kinfs_proto::meta::Outcome;
use kinfs_proto::{Error, Who};

impl Engine {
    pub(crate) fn intern<'a>(&mut self, call: &Call<'a>, name: &[u8]) -> Answer<'a> {
        require(self.is_root_rank() && !name.is_empty() && !name.contains(&0), Error::Invalid)?;
        require(name.len() <= MAX_PRINCIPAL, Error::NameTooLong)?;
        // As a name, it would be root on every other host, and nobody here would notice.
        if name == b"root" {
            return Ok(Outcome::Who { who: Who::ROOT });
        }
        if let Some(who) = self.db.get(&Table::Principals.named(name))? {
            return Ok(Outcome::Who { who });
        }
        require(!call.from.credential.read_only, Error::ReadOnly)?;
        require((self.superblock.principals as usize) < MAX_PRINCIPALS, Error::NoSpace)?;
        let who = Who::named(self.superblock.principals);
        self.superblock.principals += 1;
        self.save_superblock();
        self.db.put(Table::Principals.named(name), &who);
        self.db.put_bytes(Table::PrincipalNames.key([who.0]), name.to_vec());
        Ok(Outcome::Who { who })
    }

    pub(crate) fn name_of<'a>(&self, who: Who, scratch: &'a mut Vec<u8>) -> Answer<'a> {
        *scratch =
            self.db.bytes(&Table::PrincipalNames.key([who.0]))?.ok_or(Error::NotFound)?.to_vec();
        Ok(Outcome::Bytes { bytes: scratch })
    }

    /// Refuses a name that has not been entered in the table, which only the root's rank has.
    pub(crate) fn check_principal(&self, who: Who) -> Result<(), Error> {
        let count =
            if self.is_root_rank() { self.superblock.principals } else { MAX_PRINCIPALS as u32 };
        require(who < Who::named(count), Error::Invalid)
    }
}
