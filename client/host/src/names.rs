//! The system calls on directories.

use crate::{File, Inode, Mount};
use kinfs_client::ops::change::{change, give_name, refuse_incomplete};
use kinfs_client::ops::driver::{Inode as _, Mount as _};
use kinfs_client::ops::{call::call, grant::GrantRef, lookup, sync::store_if_writing};
use kinfs_client::{Error, Host, Listed, Priority, Result};
use kinfs_proto::meta::{HeldName, NewInode, Outcome, Place, RenameMode, Request};
use kinfs_proto::{Ino, Kind, List, Name, NameHash, PrincipalId};
use std::rc::Rc;

/// What [`Mount::create`] has opened.
pub struct Opened {
    /// The file or the directory.
    pub file: File,
    /// False if the name was taken.
    pub created: bool,
}

impl Inode {
    /// The name `name` in this directory.
    pub fn place<'a>(&self, name: Name<'a>) -> Place<'a> {
        Place { dir: self.ino(), name }
    }
}

impl Mount {
    /// Where `name` leads in `dir`, if anywhere. `rest` is a hint of the path that follows.
    pub async fn lookup(
        &self,
        dir: &Inode,
        name: Name<'_>,
        rest: &[u8],
    ) -> Result<Option<Rc<Inode>>> {
        self.dentries.walk(dir, name, rest).await
    }

    /// Opens `name`, for `write` or not, and first makes it unless it is taken.
    pub async fn create(
        &self,
        dir: &Inode,
        name: Name<'_>,
        kind: Kind,
        write: bool,
    ) -> Result<Opened> {
        let (place, xattrs) = (dir.place(name), List::default());
        if let Some(inode) = lookup::find_before_creating(dir, place).await? {
            return Ok(Opened { file: File::open(inode, write), created: false });
        }
        let (uid, gid) = (PrincipalId::ROOT, PrincipalId::ROOT);
        let inode = NewInode { kind, mode: 0o755, uid, gid, rdev: 0, target: b"", xattrs };
        let request = Request::Create { caller: dir.caller(), place, inode, write };
        // The change keeps the write grant that comes with a new file until that file is open.
        let change = change(dir, &request, Priority::Normal).await?;
        let inode = lookup::obtain(dir, change.outcome()).await?;
        self.dentries.keep(self.client(), place, Some(inode.clone()));
        let created = matches!(change.outcome(), Outcome::Inode { .. });
        Ok(Opened { file: File::open(inode, write), created })
    }

    /// The request that removes `name`, which is expected to lead to `inode`.
    pub fn removal<'a>(dir: &Inode, name: Name<'a>, inode: &Inode) -> Request<'a> {
        let (ino, directory) = (inode.ino(), inode.attrs().kind == Kind::Directory);
        Request::Remove { caller: dir.caller(), place: dir.place(name), ino, directory }
    }

    /// Removes `name`, which is expected to lead to `inode`, and then evicts that.
    pub async fn remove(&self, dir: &Inode, name: Name<'_>, inode: Rc<Inode>) -> Result {
        // A file that has just been closed must not outlive this call for the sake of its grant.
        GrantRef::join(&*inode).await?;
        change(dir, &Self::removal(dir, name, &inode), Priority::Normal).await?;
        self.dentries.remove(self.client(), dir.place(name));
        inode.evict_when_unused();
        Ok(())
    }

    /// Gives `inode` another name.
    pub async fn link(&self, dir: &Inode, name: Name<'_>, inode: &Inode) -> Result {
        store_if_writing(inode).await?;
        let request =
            Request::Link { caller: dir.caller(), place: dir.place(name), ino: inode.ino() };
        give_name(inode, &request).await.map(drop)
    }

    /// Renames `from`, which is expected to lead to `moved`, to `to`, expected to be `replaced`.
    pub async fn rename(
        &self,
        [from, to]: [Place<'_>; 2],
        moved: &Inode,
        replaced: Option<&Inode>,
        mode: RenameMode,
    ) -> Result {
        store_if_writing(moved).await?;
        if let Some(other) = replaced.filter(|_| mode == RenameMode::Exchange) {
            store_if_writing(other).await?;
            refuse_incomplete(other)?;
        }
        let (caller, replaced) = (moved.caller(), replaced.map(Inode::ino));
        let request = Request::Rename { caller, from, to, moved: moved.ino(), replaced, mode };
        give_name(moved, &request).await.map(drop)
    }

    /// Adds the next entries of `dir` to `listing`, in order of hash, and says where to go on. It
    /// takes `most` from the cache, or else one reply's worth.
    pub async fn list(
        &self,
        dir: &Inode,
        from: NameHash,
        most: usize,
        listing: &mut Vec<(Vec<u8>, Ino)>,
    ) -> Result<NameHash> {
        let (client, end, mut declined) = (self.client(), listing.len() + most, from);
        let listed = client.peek(|cache| {
            cache.list(dir.ino(), from, client.now(), |hash, name, target| {
                let fits = listing.len() < end;
                listing.extend(fits.then(|| (name.to_vec(), target.ino)));
                declined = hash;
                fits
            })
        });
        let request = match listed {
            Listed::Paused => return Ok(declined),
            Listed::End => return Ok(NameHash::END),
            Listed::Ask(request) => request,
        };
        let unlisted = listing.len() + most == end;
        if unlisted
            && lookup::prefetch_listing(client, HeldName { dir: dir.ino(), hash: from }).await
        {
            return Ok(from);
        }
        let answer = call(client, &request, Priority::Normal).await?;
        let Outcome::Entries { entries, next, .. } = answer.outcome() else {
            return Err(Error::Protocol);
        };
        listing.extend(entries.iter().map(|e| (e.name.as_bytes().to_vec(), e.target.ino)));
        Ok(next)
    }
}
