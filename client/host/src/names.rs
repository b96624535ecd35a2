//! The system calls on directories.

use crate::lookup::place;
use crate::{Answer, Inode, LogEntry, Mount};
use kinfs_client::Listed;
use kinfs_proto::meta::{NewInode, Outcome, RenameMode, Request};
use kinfs_proto::{Error, Ino, Kind, List, Name, NameHash, PrincipalId};
use std::rc::Rc;

impl Mount {
    /// Makes a file or a directory, or finds that the name is taken: the outcome says which. With
    /// `write`, a new file comes with the write grant.
    pub async fn create(
        &self,
        dir: &Inode,
        name: Name<'_>,
        kind: Kind,
        write: bool,
    ) -> Result<(Rc<Inode>, Answer<'_>), Error> {
        let (place, xattrs) = (place(dir, name), List::default());
        self.prepare(place).await;
        let (uid, gid) = (PrincipalId::ROOT, PrincipalId::ROOT);
        let inode = NewInode { kind, mode: 0o755, uid, gid, rdev: 0, target: b"", xattrs };
        let answer =
            self.change(&Request::Create { caller: self.caller(), place, inode, write }).await?;
        let _opened = self.open_pinned(&answer).await?;
        let inode = self.instantiate(place, &answer).expect("a creation ends with an inode");
        Ok((inode, answer))
    }

    /// The request that removes `name`, which is expected to lead to `inode`.
    pub fn removal<'a>(&self, dir: &Inode, name: Name<'a>, inode: &Inode) -> Request<'a> {
        let directory = self.latest(inode).attrs.kind == Kind::Directory;
        Request::Remove {
            caller: self.caller(),
            place: place(dir, name),
            ino: inode.ino,
            directory,
        }
    }

    /// Removes `name`, which is expected to lead to `inode`, and then evicts that. Gives the
    /// change's number in the log, if it was deferred.
    pub async fn remove(
        &self,
        dir: &Inode,
        name: Name<'_>,
        inode: Rc<Inode>,
    ) -> Result<Option<LogEntry>, Error> {
        let logged = self.change(&self.removal(dir, name, &inode)).await?.logged();
        if let Some(names) = self.dentries.borrow_mut().get_mut(&dir.ino) {
            names.remove(name.as_bytes());
        }
        self.edit(|cache| cache.evict_name(place(dir, name), None));
        self.put(inode);
        Ok(logged)
    }

    /// Gives `inode` another name.
    pub async fn link(
        &self,
        dir: &Inode,
        name: Name<'_>,
        inode: &Inode,
    ) -> Result<Answer<'_>, Error> {
        let request =
            Request::Link { caller: self.caller(), place: place(dir, name), ino: inode.ino };
        self.change(&request).await
    }

    /// Renames `from`, which is expected to lead to `moved`, to `to`, expected to be `replaced`.
    pub async fn rename(
        &self,
        [from, to]: [(&Inode, Name<'_>); 2],
        moved: &Inode,
        replaced: Option<&Inode>,
        mode: RenameMode,
    ) -> Result<Answer<'_>, Error> {
        let (from, to) = (place(from.0, from.1), place(to.0, to.1));
        let (moved, replaced) = (moved.ino, replaced.map(|inode| inode.ino));
        let request = Request::Rename { caller: self.caller(), from, to, moved, replaced, mode };
        self.change(&request).await
    }

    /// Adds the next entries of `dir` to `listing`, in order of hash, and says where to go on. It
    /// takes `most` from the cache, or else one reply's worth.
    pub async fn list(
        &self,
        dir: &Inode,
        from: NameHash,
        most: usize,
        listing: &mut Vec<(Vec<u8>, Ino)>,
    ) -> Result<NameHash, Error> {
        let (mut room, mut declined) = (0..most, from);
        let listed = self.peek(|cache| {
            cache.list(dir.ino, from, self.now(), |hash, name, target| {
                declined = hash;
                room.next().inspect(|_| listing.push((name.to_vec(), target.ino))).is_some()
            })
        });
        let answer = match listed {
            Listed::Paused => return Ok(declined),
            Listed::End => return Ok(NameHash::END),
            Listed::Ask(request) => self.call(&request).await?,
        };
        let Outcome::Entries { entries, next, .. } = answer.outcome() else {
            return Err(Error::Invalid);
        };
        listing.extend(entries.iter().map(|e| (e.name.as_bytes().to_vec(), e.target.ino)));
        Ok(next)
    }
}
