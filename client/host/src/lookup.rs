//! The copies of names, and finding those that have none.

use crate::{Answer, Inode, Mount};
use kinfs_client::{Heat, Token};
use kinfs_proto::meta::{Outcome, Place, Request};
use kinfs_proto::{Error, Ino, Name};
use std::collections::BTreeMap;
use std::rc::Rc;

/// The kernel's directory entry.
pub(crate) struct Dentry {
    target: Option<Rc<Inode>>,
    token: Token,
    heat: Heat,
}

/// By directory, then by name.
pub(crate) type Dentries = BTreeMap<Ino, BTreeMap<Box<[u8]>, Dentry>>;

pub(crate) fn place<'a>(dir: &Inode, name: Name<'a>) -> Place<'a> {
    Place { dir: dir.ino, name }
}

impl Mount {
    /// Where `name` leads in `dir`, if anywhere.
    pub async fn lookup(&self, dir: &Inode, name: Name<'_>) -> Result<Option<Rc<Inode>>, Error> {
        self.walk(dir, name, b"").await
    }

    /// Like [`Self::lookup`], with a hint of the path that follows.
    pub async fn walk(
        &self,
        dir: &Inode,
        name: Name<'_>,
        rest: &[u8],
    ) -> Result<Option<Rc<Inode>>, Error> {
        let place = place(dir, name);
        if let Some(target) = self.lookup_copy(place).or_else(|| self.lookup_cache(place)) {
            return Ok(target);
        }
        if let Some(_answer) = self.prefetch(place).await {
            if let Some(target) = self.lookup_cache(place) {
                return Ok(target);
            }
        }
        let request = match self.features.prefetch && !rest.is_empty() {
            true => Request::Walk { place, rest },
            false => Request::Lookup { place },
        };
        let answer = self.call(&request).await?;
        let _opened = self.open_pinned(&answer).await?;
        Ok(self.instantiate(place, &answer))
    }

    /// If `answer` names the top of another rank's subtree, has that rank describe it.
    pub(crate) async fn open_pinned(
        &self,
        answer: &Answer<'_>,
    ) -> Result<Option<Answer<'_>>, Error> {
        let Outcome::Pinned { ino, rank } = answer.outcome() else { return Ok(None) };
        self.start_at(rank, &Request::Open { ino }).answer().await.map(Some)
    }

    fn lookup_copy(&self, place: Place<'_>) -> Option<Option<Rc<Inode>>> {
        let dentries = self.dentries.borrow();
        let dentry = dentries.get(&place.dir)?.get(place.name.as_bytes());
        let Dentry { target, heat, .. } = dentry.filter(|dentry| self.is_valid(dentry.token))?;
        let counted = target.as_ref().filter(|_| self.features.prefetch);
        if let Some(inode) = counted.filter(|_| heat.touch(|| self.now()) && heat.take()) {
            let requests = self.peek(|cache| cache.hot(place, inode.ino, self.now()));
            requests.iter().flatten().for_each(|request| drop(self.start(request)));
        }
        Some(target.clone())
    }

    fn lookup_cache(&self, place: Place<'_>) -> Option<Option<Rc<Inode>>> {
        let resolved = self.peek(|cache| cache.resolve(place, self.now()))?;
        let target = match resolved.target {
            Some(target) => Some(self.inode(target.ino)?),
            None => {
                self.peek(|cache| cache.prefetch.saved_a_request(place.dir));
                None
            }
        };
        self.keep(place, target.clone(), resolved.token);
        Some(target)
    }

    /// Counts a miss of `place`, and fetches its fragment if that is due.
    async fn prefetch(&self, place: Place<'_>) -> Option<Answer<'_>> {
        let missed = || self.peek(|cache| cache.missed(place, self.now()));
        self.call(&self.features.prefetch.then(missed)??).await.ok()
    }

    /// `place` is about to be created, which can be deferred only if it is known to be absent.
    pub(crate) async fn prepare(&self, place: Place<'_>) {
        if self.peek(|cache| cache.resolve(place, self.now())).is_some() {
            self.peek(|cache| cache.prefetch.saved_a_request(place.dir));
        } else if self.peek(|cache| cache.is_delegated(place.dir)) {
            self.prefetch(place).await;
        }
    }

    /// Copies the name that `answer` is about. The copy is trusted only if the cache still agrees.
    pub(crate) fn instantiate(&self, place: Place<'_>, answer: &Answer<'_>) -> Option<Rc<Inode>> {
        let ino = match answer.outcome() {
            Outcome::Inode { ino } | Outcome::Exists { ino } | Outcome::Pinned { ino, .. } => {
                Some(ino)
            }
            _ => None,
        };
        let target = ino.map(|ino| self.inode(ino).expect("a fact describes the outcome's inode"));
        let resolved = self.peek(|cache| cache.resolve(place, self.now()));
        let token = resolved
            .filter(|resolved| resolved.target.map(|target| target.ino) == ino)
            .map_or(Token::NONE, |resolved| resolved.token);
        self.keep(place, target.clone(), token);
        target
    }

    fn keep(&self, place: Place<'_>, target: Option<Rc<Inode>>, token: Token) {
        let dentry = Dentry { target, token, heat: Heat::default() };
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
}
