//! Reading inodes, names and paths.

use crate::records::keys::Key;
use crate::records::{Inode, Scope, Table};
use crate::session::Credential;
use crate::store::{path_of, require, Reader, Store};
use kinfs_proto::meta::{Entry, HeldName, Place, Target};
use kinfs_proto::{Error, Ino, List, Name};

/// The names in `path`. It has no use for symlinks or `..`.
pub fn path_components(path: &[u8]) -> impl Iterator<Item = Result<Name<'_>, Error>> {
    let names = path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
    names.map(|name| Name::new(name).map_err(|_| Error::Invalid))
}

/// The tree as a plan sees it.
#[derive(Clone, Copy)]
pub struct Tree<'a> {
    pub reader: &'a Reader<'a>,
    pub store: &'a Store,
}

impl Tree<'_> {
    /// The inode, if it exists. A resident one costs no read.
    pub fn find(self, ino: Ino) -> Result<Option<Inode>, Error> {
        match self.store.inode(ino) {
            Some(inode) => Ok(Some(*inode)),
            None => self.reader.get(&Table::Inodes.key([ino.0])),
        }
    }

    /// The inode, if it exists and is this rank's.
    pub fn find_own(self, ino: Ino) -> Result<Option<Inode>, Error> {
        Ok(self.find(ino)?.filter(|inode| inode.away.is_none()))
    }

    /// An inode that some record refers to.
    pub fn load(self, ino: Ino) -> Result<Inode, Error> {
        self.find(ino)?.ok_or_else(|| self.reader.lacks(ino, "its attributes"))
    }

    /// Like [`Self::load`], for an inode that `place` leads to. Damage is reported with that name.
    pub fn load_at(self, place: Place<'_>, ino: Ino) -> Result<Inode, Error> {
        self.load(ino).inspect_err(|_| self.reader.place_damage(ino, place))
    }

    /// Where a name leads.
    pub fn target(self, place: Place<'_>) -> Result<Option<Target>, Error> {
        let key = Key::entry(self.store.name_at(place));
        let Some(bytes) = self.reader.bytes(&key)? else { return Ok(None) };
        let entry: Entry = self.reader.parse(&bytes)?;
        Ok((entry.name == place.name).then_some(entry.target))
    }

    /// The inode that has a name.
    pub fn occupant(self, place: Place<'_>) -> Result<Option<Inode>, Error> {
        self.target(place)?.map(|target| self.load_at(place, target.ino)).transpose()
    }

    /// Refuses an absent name if another name has its hash.
    pub fn check_vacant(self, place: Place<'_>) -> Result<(), Error> {
        require(
            self.reader.bytes(&Key::entry(self.store.name_at(place)))?.is_none(),
            Error::NoSpace,
        )
    }

    /// Whether `path` leads anywhere from this rank's root.
    pub fn has_path(self, path: &[u8]) -> Result<bool, Error> {
        let mut dir = Ino::ROOT;
        for name in path_components(path) {
            let found = name.map_or(Ok(None), |name| self.target(Place { dir, name }))?;
            let Some(target) = found else { return Ok(false) };
            dir = target.ino;
        }
        Ok(true)
    }

    /// A path of `ino`, unless a record is lacking or the path is too long.
    pub fn path_of(self, ino: Ino) -> Option<Vec<u8>> {
        path_of(ino, |ino| {
            let home = self.find(ino).ok()??.home;
            Some((home.dir, self.reader.bytes(&Key::entry(home)).ok()??.to_vec()))
        })
    }

    /// Whether `scope` has a path to some link of `inode`, or had one to its last link.
    pub fn reaches(self, scope: Scope, inode: &Inode) -> Result<bool, Error> {
        let ino = inode.ino();
        if scope == Scope::WHOLE || ino == scope.top {
            return Ok(true);
        }
        if inode.is_removed() {
            let Some(bytes) = self.reader.bytes(&Table::Orphans.key([ino.0]))? else {
                return Ok(false);
            };
            return Ok(self
                .reader
                .parse::<List<Scope>>(&bytes)?
                .iter()
                .any(|other| other == scope));
        }
        let links: Vec<HeldName> = self.reader.all(Table::Links.key([ino.0]))?;
        for link in std::iter::once(inode.home).chain(links) {
            if self.reaches_into(scope, link.dir)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether `scope` has a path into `dir`, which is not removed.
    pub fn reaches_into(self, scope: Scope, mut dir: Ino) -> Result<bool, Error> {
        let credential = Credential::new(scope, true);
        while let Some(inode) = self.find(dir)? {
            let open = credential.may_search(&inode.attrs).is_ok();
            if dir == scope.top || dir == Ino::ROOT || !open {
                return Ok(open && dir == scope.top);
            }
            dir = inode.home.dir;
        }
        Ok(false)
    }

    /// Whether `dir` is `top`, or somewhere below it.
    pub fn is_within(self, dir: Ino, top: Ino) -> Result<bool, Error> {
        self.reaches_into(Scope { top, squashed: false }, dir)
    }
}
