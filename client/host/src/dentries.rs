//! The copies of names.

use crate::{Client, Inode};
use kinfs_client::ops::driver::{Inode as _, Mount as _};
use kinfs_client::ops::lookup;
use kinfs_client::{Heat, Host, Need, Result, Token};
use kinfs_proto::{meta::Place, Ino, Name};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

/// The kernel's directory entry.
struct Dentry {
    target: Option<Rc<Inode>>,
    token: Token,
    heat: Heat,
}

type Directory = BTreeMap<Box<[u8]>, Rc<Dentry>>;

/// A mount's directory entries, by directory and then by name.
#[derive(Default)]
pub(crate) struct Dentries(RefCell<BTreeMap<Ino, Directory>>);

impl Dentries {
    /// Where `name` leads in `dir`, if anywhere. `rest` is a hint of the path that follows.
    pub(crate) async fn walk(
        &self,
        dir: &Inode,
        name: Name<'_>,
        rest: &[u8],
    ) -> Result<Option<Rc<Inode>>> {
        let (client, place) = (dir.mount(), Place { dir: dir.ino(), name });
        let Some(dentry) = self.trusted(client, place) else {
            let found =
                lookup::find(dir, place, || (!rest.is_empty()).then(|| rest.into())).await?;
            self.keep(client, place, found.clone());
            return Ok(found);
        };
        let is_hot =
            || client.prefetches() && dentry.heat.touch(|| client.now()) && dentry.heat.take();
        if let Some(inode) = dentry.target.as_ref().filter(|_| is_hot()) {
            lookup::prefetch_around(client, place, inode.ino()).await;
        }
        Ok(dentry.target.clone())
    }

    fn trusted(&self, client: &Client, place: Place<'_>) -> Option<Rc<Dentry>> {
        let dentry = self.0.borrow().get(&place.dir)?.get(place.name.as_bytes())?.clone();
        let trusted = client.shared().is_valid(dentry.token, client.now())
            && dentry.target.as_ref().is_none_or(|inode| inode.meets(Need::Access));
        trusted.then_some(dentry)
    }

    /// Copies a name. The copy is trusted only if the cache agrees with it.
    pub(crate) fn keep(&self, client: &Client, place: Place<'_>, target: Option<Rc<Inode>>) {
        let ino = target.as_ref().map(|inode| inode.ino());
        let known = lookup::resolve(client, place).filter(|it| it.target.map(|to| to.ino) == ino);
        let token = known.map_or(Token::NONE, |known| known.token);
        let dentry = Rc::new(Dentry { target, token, heat: Heat::default() });
        self.0
            .borrow_mut()
            .entry(place.dir)
            .or_default()
            .insert(place.name.as_bytes().into(), dentry);
    }

    /// Drops the copy of a name that has been removed.
    pub(crate) fn remove(&self, client: &Client, place: Place<'_>) {
        if let Some(names) = self.0.borrow_mut().get_mut(&place.dir) {
            names.remove(place.name.as_bytes());
        }
        client.update(|cache| cache.evict_name(place, None));
    }

    /// Drops the names that lead to `ino`, or are in it.
    pub(crate) fn evict(&self, client: &Client, ino: Ino) {
        self.0.borrow_mut().retain(|&dir, names| {
            names.retain(|name, dentry| {
                let target = dentry.target.as_ref().map(|inode| inode.ino());
                let evicted = dir == ino || target == Some(ino);
                if evicted {
                    let name = Name::new(name).expect("it came from a name");
                    client.update(|cache| cache.evict_name(Place { dir, name }, target));
                }
                !evicted
            });
            !names.is_empty()
        });
    }
}
