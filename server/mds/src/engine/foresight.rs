//! What a request is going to read from the store, so that it can wait for that before it starts.
//!
//! A handler cannot give up once it has changed something. So these look first, change nothing,
//! and have every miss fetched. They need not be exact: what they overlook is read in place, which
//! holds everybody up and is counted as a *stall*.

use crate::engine::call::Origin;
use crate::records::keys::Key;
use crate::records::{Inode, Table};
use crate::Engine;
use kinfs_proto::limits::{MAX_AHEAD_BYTES, MAX_AHEAD_FILES, MAX_BATCH, MAX_LISTING, MAX_WALK};
use kinfs_proto::meta::{Deferred, Entry, HeldName, Place, Request};
use kinfs_proto::{Error, Ino, List, Name, NameHash};

/// An error ends a look: at a miss, or where the handler is going to fail.
type Look = Result<(), Error>;

impl Engine {
    /// Whether the cache has all that `look` reads. What it lacks is being fetched.
    pub(crate) fn is_cached(&self, look: impl FnOnce() -> Look) -> bool {
        self.db.without_stalling(|| _ = look()).is_ok()
    }

    pub(crate) fn foresee(&self, from: &Origin, request: &Request<'_>) -> Look {
        let held = |ino| self.holds.held(from.client, ino).ok_or(Error::Stale);
        if self.referral(from, request)?.is_some() {
            return Ok(());
        }
        match *request {
            Request::Attach { path, root } => {
                self.foresee_attach(from, path, root.map(|anchor| anchor.root))
            }
            Request::Lookup { place } => {
                self.foresee_path(held(place.dir)?.ino(), place.name.as_bytes())
            }
            Request::Walk { place, rest } => {
                held(place.dir)?;
                self.occupant(place)?.map_or(Ok(()), |next| self.foresee_path(next.ino(), rest))
            }
            Request::List { dir, from, to } => self.foresee_listing(held(dir)?, from, to),
            Request::Prefetch { dir, at, most } => {
                let mut encoded = Vec::new();
                let count = self.gather(held(dir)?, at, most, &mut encoded)?.count;
                let entries = List::<Entry>::encoded(count as u32, &encoded);
                entries.iter().for_each(|entry| self.foresee_inode(entry.target.ino));
                Ok(())
            }
            Request::ReadInline { ino, ahead } => {
                let (files, mut room) = (MAX_AHEAD_FILES, MAX_AHEAD_BYTES);
                for inode in ahead.iter().take(files).flat_map(held) {
                    if let Some(left) = room.checked_sub(inode.inline_len as usize) {
                        (room, _) = (left, self.inline_bytes(inode));
                    }
                }
                self.inline_bytes(held(ino)?).map(drop)
            }
            Request::Truncate { ino, .. } | Request::Spill { ino } => {
                self.inline_bytes(held(ino)?).map(drop)
            }
            Request::ReadLink { ino } => self.db.bytes(&Table::Targets.key([ino.0])).map(drop),
            Request::GetXattrs { ino } | Request::SetXattr { ino, .. } => {
                self.xattrs(held(ino)?, &mut Vec::new()).map(drop)
            }
            Request::Locate { dir } => {
                let home = held(dir)?.home;
                let _ = self.db.bytes(&Key::entry(home));
                self.is_within(home.dir, Ino::ROOT).map(drop)
            }
            Request::Open { ino } | Request::Explain { ino } => self.foresee_reach(from, ino),
            Request::Keep { inodes } | Request::Trace { inodes } => {
                inodes.iter().for_each(|kept| _ = self.whereabouts(kept.ino));
                inodes.iter().for_each(|kept| _ = self.foresee_reach(from, kept.ino));
                Ok(())
            }
            Request::Ready => {
                let unkept = self.clients.get(&from.client).map(|client| &client.unkept_grants);
                unkept.into_iter().flatten().for_each(|&ino| self.foresee_inode(ino));
                Ok(())
            }
            Request::Intern { realm, name } => self.principals_named(realm, name).map(drop),
            Request::NameOf { realm, principal } => self.principal_name(realm, principal).map(drop),
            Request::ListPrincipals { realm, page } => {
                self.page_of_principals(realm, page).map(drop)
            }
            Request::RenamePrincipal { realm, renaming } => {
                let _ = self.principals_named(realm, renaming.old);
                self.principals_named(realm, renaming.new).map(drop)
            }
            Request::CreateUnnamed { dir, .. } => self.foresee_orphan(held(dir)?.ino()),
            Request::Create { place, .. } | Request::Link { place, .. } => {
                self.foresee_entry(from, place, 1).map(drop)
            }
            Request::Remove { place, .. } => {
                self.foresee_unlink(self.foresee_entry(from, place, -1)?, place.dir)
            }
            Request::Rename { from: old, to, moved, .. } => {
                let _ = self.foresee_entry(from, old, -1);
                let _ = self
                    .foresee_entry(from, to, 1)
                    .map(|victim| self.foresee_unlink(victim, to.dir));
                if old.dir != to.dir && held(moved)?.is_dir() {
                    [old.dir, to.dir]
                        .into_iter()
                        .for_each(|dir| _ = self.is_within(dir, Ino::ROOT));
                }
                Ok(())
            }
            _ => Ok(()),
        }
    }

    pub(crate) fn foresee_logged(&self, from: &Origin, change: &Deferred<'_>) -> Look {
        // A restart has lost the holds, and with them the copies of these inodes.
        if self.restart.owners.contains(&from.client) {
            change.inodes().for_each(|ino| _ = self.foresee_reach(from, ino));
        }
        match (change, crate::delegation::batch::request_for(change)) {
            (_, Some(request)) => self.foresee(from, &request),
            (&Deferred::Fill { ino, .. }, None) => {
                self.holds.inode(ino).map_or(Ok(()), |inode| self.inline_bytes(inode).map(drop))
            }
            _ => Ok(()),
        }
    }

    fn foresee_inode(&self, ino: Ino) {
        if self.holds.inode(ino).is_none() {
            let _ = self.db.bytes(&Table::Inodes.key([ino.0]));
        }
    }

    fn foresee_reach(&self, from: &Origin, ino: Ino) -> Look {
        self.reaches(from.credential.view, &self.find(ino)?.ok_or(Error::Stale)?).map(drop)
    }

    fn foresee_attach(&self, from: &Origin, path: &[u8], root: Option<Ino>) -> Look {
        let subtree = &self.conns.get(&from.conn).ok_or(Error::Invalid)?.host.subtree;
        self.foresee_inode(Ino::ROOT);
        let _ = root.map(|root| self.is_within(root, Ino::ROOT));
        self.foresee_path(Ino::ROOT, &[subtree, &b"/"[..], path].concat())
    }

    fn foresee_path(&self, mut dir: Ino, path: &[u8]) -> Look {
        for name in path.split(|&byte| byte == b'/').flat_map(Name::new).take(MAX_WALK) {
            let target = self.target(Place { dir, name })?.ok_or(Error::NotFound)?;
            self.foresee_inode(target.ino);
            dir = target.ino;
        }
        Ok(())
    }

    fn foresee_listing(&self, dir: &Inode, from: NameHash, to: NameHash) -> Look {
        let key = |hash: NameHash| Table::Entries.key([dir.ino().0, hash.0]);
        let (mut count, mut bytes) = (0, 0);
        self.db.scan(&key(from), &key(to), |entry| {
            (count, bytes) = (count + 1, bytes + entry.len());
            Ok(count <= MAX_BATCH && bytes <= MAX_LISTING)
        })
    }

    /// For a name that is about to be made or removed, which is a `step` in its fragment's count.
    /// Gives the inode that has the name.
    fn foresee_entry(
        &self,
        from: &Origin,
        place: Place<'_>,
        step: i32,
    ) -> Result<Option<Inode>, Error> {
        let held = self.holds.held(from.client, place.dir).is_some()
            || self.restart.owners.contains(&from.client);
        let dir = &held.then(|| self.find(place.dir)).transpose()?.flatten().ok_or(Error::Stale)?;
        if dir.is_dir() {
            let _ = self.foresee_count(dir, self.name_at(place).hash, step);
        }
        self.occupant(place)
    }

    fn foresee_unlink(&self, victim: Option<Inode>, dir: Ino) -> Look {
        let Some(inode) = victim else { return Ok(()) };
        if !inode.is_dir() && inode.attrs.nlink > 1 {
            self.db.some::<HeldName>(&Table::Links.key([inode.ino().0]), 1)?;
        }
        self.foresee_orphan(dir)
    }

    fn foresee_orphan(&self, dir: Ino) -> Look {
        self.orphans.views.iter().try_for_each(|&view| self.reaches_into(view, dir).map(drop))
    }
}
