//! Making inodes.

use crate::coherence::Touch;
use crate::engine::call::{require, Call, Step};
use crate::namespace::attrs::{check_mode, check_xattr, encode_xattrs};
use crate::records::{Inode, Table};
use crate::Engine;
use kinfs_proto::limits::MAX_PATH;
use kinfs_proto::meta::{Caller, HeldName, NewInode, Place};
use kinfs_proto::{Error, Ino, Kind};

/// An inode that has passed every check, and has not been stored.
struct Draft<'a> {
    inode: Inode,
    target: &'a [u8],
    xattrs: Option<Vec<u8>>,
}

impl Engine {
    /// Gives the new inode, or else the one that has the name. A logged one brings its `number`.
    pub(crate) fn create(
        &mut self,
        call: &mut Call<'_>,
        caller: Caller,
        place: Place<'_>,
        new: &NewInode<'_>,
        write: bool,
        number: Option<Ino>,
    ) -> Step<Result<Ino, Ino>> {
        let dir = self.searchable(call, place.dir)?;
        if let Some(target) = self.target(place)? {
            return Ok(Err(target.ino));
        }
        let mut draft = self.draft(call, caller, &dir, new, number)?;
        let name = self.vacant(place)?;
        if write && !call.logged {
            self.await_drain(&dir)?;
        }
        self.invalidate(call, &[Touch::entry(name)])?;

        draft.inode.home = name;
        if write && new.kind == Kind::File {
            self.start_writing(&mut draft.inode, call.from.client);
        }
        self.add_entry(place, &draft.inode, caller.now)?;
        Ok(Ok(self.store_new(draft)))
    }

    pub(crate) fn create_unnamed(
        &mut self,
        call: &mut Call<'_>,
        caller: Caller,
        dir: Ino,
        new: &NewInode<'_>,
    ) -> Step<Ino> {
        let dir = self.searchable(call, dir)?;
        require(new.kind == Kind::File, Error::Invalid)?;
        let mut draft = self.draft(call, caller, &dir, new, None)?;
        self.invalidate(call, &[])?;

        (draft.inode.attrs.nlink, draft.inode.linkable) = (0, true);
        self.orphan(draft.inode.ino(), dir.ino())?;
        Ok(self.store_new(draft))
    }

    fn draft<'a>(
        &self,
        call: &Call<'_>,
        caller: Caller,
        dir: &Inode,
        new: &NewInode<'a>,
        number: Option<Ino>,
    ) -> Result<Draft<'a>, Error> {
        let credential = call.from.credential.to_change(caller)?;
        credential.may_add(dir)?;
        check_mode(new.mode)?;
        self.check_principal(new.uid)?;
        self.check_principal(new.gid)?;
        let device = matches!(new.kind, Kind::CharDevice | Kind::BlockDevice);
        if device {
            credential.privileged()?;
        }
        require(new.target.len() <= MAX_PATH, Error::NameTooLong)?;
        let has_target = !new.target.is_empty();
        require(has_target == (new.kind == Kind::Symlink), Error::Invalid)?;
        require(!new.target.contains(&0), Error::Invalid)?;
        new.xattrs.iter().try_for_each(|xattr| check_xattr(credential, new.kind, xattr))?;
        let xattrs = encode_xattrs(new.xattrs.iter().collect())?;
        self.room_in_store(call)?;
        if !call.logged {
            self.room_for_hold(&call.from, None)?;
        }

        let (uid, gid) = credential.new_owner(new.uid, new.gid);
        let owned = NewInode { uid, gid, ..*new };
        let (ino, policy) = (number.unwrap_or(self.superblock.next_ino), dir.attrs.policy);
        let mut inode = Inode::new(ino, &owned, HeldName::default(), policy, caller.now);
        inode.attrs.inline &= call.logged || self.has_inline_room(call.from.client);
        Ok(Draft { inode, target: new.target, xattrs })
    }

    fn store_new(&mut self, draft: Draft<'_>) -> Ino {
        let ino = draft.inode.ino();
        self.superblock.next_ino = self.superblock.next_ino.max(Ino(ino.0 + 1));
        self.superblock.inodes += 1;
        self.save_superblock();
        self.save(&draft.inode);
        if draft.inode.is_dir() {
            self.db.assume_empty(&Table::Entries.key([ino.0]));
        }
        if !draft.target.is_empty() {
            self.db.put_bytes(Table::Targets.key([ino.0]), draft.target.to_vec());
        }
        if let Some(xattrs) = draft.xattrs {
            self.db.put_bytes(Table::Xattrs.key([ino.0]), xattrs);
        }
        ino
    }
}
