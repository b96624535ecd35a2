//! The copies of names, and the system calls on directories.

use crate::inode::CALLER;
use crate::{Answer, Inode, Mount};
use kinfs_cache::{Listed, Stamp};
use kinfs_proto::meta::{NewInode, Outcome, Place, RenameMode, Request};
use kinfs_proto::{Error, Ino, Kind, List, Name, NameHash, Who};
use std::collections::BTreeMap;
use std::rc::Rc;

/// The kernel's directory entry.
pub(crate) struct Dentry {
    target: Option<Rc<Inode>>,
    stamp: Stamp,
}

/// By directory, then by name.
pub(crate) type Dentries = BTreeMap<Ino, BTreeMap<Box<[u8]>, Dentry>>;

fn place<'a>(dir: &Inode, name: Name<'a>) -> Place<'a> {
    Place { dir: dir.ino, name }
}

impl Mount {
    /// Where `name` leads in `dir`, if anywhere.
    pub async fn lookup(&self, dir: &Inode, name: Name<'_>) -> Result<Option<Rc<Inode>>, Error> {
        let place = place(dir, name);
        if let Some(target) = self.lookup_copy(place).or_else(|| self.lookup_cache(place)) {
            return Ok(target);
        }
        let answer = self.call(&Request::Lookup { place }).await?;
        Ok(self.instantiate(place, &answer))
    }

    fn lookup_copy(&self, place: Place<'_>) -> Option<Option<Rc<Inode>>> {
        let dentries = self.dentries.borrow();
        let dentry = dentries.get(&place.dir)?.get(place.name.as_bytes())?;
        self.intact(dentry.stamp).then(|| dentry.target.clone())
    }

    fn lookup_cache(&self, place: Place<'_>) -> Option<Option<Rc<Inode>>> {
        let resolved = self.peek(|cache| cache.resolve(place, self.now()))?;
        let target = match resolved.target {
            Some(target) => Some(self.inode(target.ino)?),
            None => None,
        };
        self.keep(place, Dentry { target: target.clone(), stamp: resolved.stamp });
        Some(target)
    }

    /// Copies the name that `answer` is about. The copy is trusted only if the cache still agrees.
    fn instantiate(&self, place: Place<'_>, answer: &Answer<'_>) -> Option<Rc<Inode>> {
        let ino = match answer.outcome() {
            Outcome::Inode { ino } | Outcome::Exists { ino } => Some(ino),
            _ => None,
        };
        let target = ino.map(|ino| self.inode(ino).expect("a fact describes the outcome's inode"));
        let resolved = self.peek(|cache| cache.resolve(place, self.now()));
        let stamp = resolved
            .filter(|resolved| resolved.target.map(|target| target.ino) == ino)
            .map_or(Stamp::NONE, |resolved| resolved.stamp);
        self.keep(place, Dentry { target: target.clone(), stamp });
        target
    }

    fn keep(&self, place: Place<'_>, dentry: Dentry) {
        let mut dentries = self.dentries.borrow_mut();
        dentries.entry(place.dir).or_default().insert(place.name.as_bytes().into(), dentry);
    }

    /// Drops the copies of the names whose directory and target `doomed` picks.
    pub fn evict_names(&self, mut doomed: impl FnMut(Ino, Option<Ino>) -> bool) {
        self.dentries.borrow_mut().retain(|&dir, names| {
            names.retain(|name, dentry| {
                let target = dentry.target.as_ref().map(|inode| inode.ino);
                let evicted = doomed(dir, target);
                if evicted {
                    let name = Name::new(name).expect("it came from a name");
                    self.edit(|cache| cache.evict_name(Place { dir, name }, target));
                }
                !evicted
            });
            !names.is_empty()
        });
    }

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
        let (uid, gid) = (Who::ROOT, Who::ROOT);
        let inode = NewInode { kind, mode: 0o755, uid, gid, rdev: 0, target: b"", xattrs };
        let answer = self.call(&Request::Create { caller: CALLER, place, inode, write }).await?;
        let inode = self.instantiate(place, &answer).expect("a creation ends with an inode");
        Ok((inode, answer))
    }

    /// The request that removes `name`, which is expected to lead to `inode`.
    pub fn removal<'a>(&self, dir: &Inode, name: Name<'a>, inode: &Inode) -> Request<'a> {
        let directory = self.latest(inode).attrs.kind == Kind::Directory;
        Request::Remove { caller: CALLER, place: place(dir, name), ino: inode.ino, directory }
    }

    /// Removes `name`, which is expected to lead to `inode`, and then evicts that.
    pub async fn remove(&self, dir: &Inode, name: Name<'_>, inode: Rc<Inode>) -> Result<(), Error> {
        self.call(&self.removal(dir, name, &inode)).await?;
        if let Some(names) = self.dentries.borrow_mut().get_mut(&dir.ino) {
            names.remove(name.as_bytes());
        }
        self.edit(|cache| cache.evict_name(place(dir, name), None));
        self.put(inode);
        Ok(())
    }

    /// Gives `inode` another name.
    pub async fn link(&self, dir: &Inode, name: Name<'_>, inode: &Inode) -> Result<(), Error> {
        let request = Request::Link { caller: CALLER, place: place(dir, name), ino: inode.ino };
        self.call(&request).await.map(drop)
    }

    /// Renames `from`, which is expected to lead to `moved`, to `to`, expected to be `replaced`.
    pub async fn rename(
        &self,
        [from, to]: [(&Inode, Name<'_>); 2],
        moved: &Inode,
        replaced: Option<&Inode>,
        mode: RenameMode,
    ) -> Result<(), Error> {
        let (from, to) = (place(from.0, from.1), place(to.0, to.1));
        let (moved, replaced) = (moved.ino, replaced.map(|inode| inode.ino));
        let request = Request::Rename { caller: CALLER, from, to, moved, replaced, mode };
        self.call(&request).await.map(drop)
    }

    /// The entries of `dir`, in order of hash.
    pub async fn list(&self, dir: &Inode) -> Result<Vec<(Vec<u8>, Ino)>, Error> {
        let (mut listing, mut from) = (Vec::new(), NameHash::FIRST);
        while from < NameHash::END {
            let listed = self.peek(|cache| {
                cache.list(dir.ino, from, self.now(), |_, name, target| {
                    listing.push((name.to_vec(), target.ino));
                    true
                })
            });
            let Listed::Ask(request) = listed else { break };
            let answer = self.call(&request).await?;
            let Outcome::Entries { entries, next, .. } = answer.outcome() else {
                return Err(Error::Invalid);
            };
            listing.extend(entries.iter().map(|e| (e.name.as_bytes().to_vec(), e.target.ino)));
            from = next;
        }
        Ok(listing)
    }
}
