//! Moving names.

use crate::coherence::Touch;
use crate::engine::call::{require, Call, Step, Touches};
use crate::namespace::links::{check_expectation, check_victim};
use crate::records::Inode;
use crate::session::access::Credential;
use crate::Engine;
use kinfs_proto::meta::{Caller, Place, RenameMode};
use kinfs_proto::{Error, Ino};

/// The fields of `Request::Rename`.
pub struct Rename<'a> {
    pub from: Place<'a>,
    pub to: Place<'a>,
    pub moved: Ino,
    pub replaced: Option<Ino>,
    pub mode: RenameMode,
}

/// What a rename has found.
struct Parties {
    from_dir: Inode,
    to_dir: Inode,
    source: Inode,
    target: Option<Inode>,
    exchange: bool,
}

impl Engine {
    pub(crate) fn rename(
        &mut self,
        call: &mut Call<'_>,
        caller: Caller,
        rename: Rename<'_>,
    ) -> Step {
        let credential = call.from.credential.to_change(caller)?;
        let parties = self.parties(call, &rename)?;
        let Parties { source, target, exchange, .. } = parties;
        if target.is_some_and(|target| target.ino() == source.ino()) {
            return Ok(());
        }
        self.check_ancestry(&parties)?;
        check_permissions(credential, &parties)?;
        let from = self.name_at(rename.from);
        let to = if target.is_some() { self.name_at(rename.to) } else { self.vacant(rename.to)? };
        let mut touches = Touches::from_iter([from, to].map(Touch::entry));
        touches.extend([source].iter().chain(&target).map(|inode| Touch::status(inode.ino())));
        self.invalidate(call, &touches)?;

        let now = caller.now;
        if let Some(target) = target {
            self.remove_entry(to, &target, now)?;
        }
        self.remove_entry(from, &source, now)?;
        self.add_entry(rename.to, &source, now)?;
        self.relink(source, from, to, now);
        match target {
            Some(target) if exchange => {
                self.add_entry(rename.from, &target, now)?;
                self.relink(target, to, from, now);
            }
            Some(target) => {
                let named = [rename.replaced, Some(rename.moved)].contains(&Some(target.ino()));
                self.unlink(call, target, to, named, now)?;
            }
            None => {}
        }
        Ok(())
    }

    fn parties(&self, call: &Call<'_>, rename: &Rename<'_>) -> Result<Parties, Error> {
        let from_dir = self.searchable(call, rename.from.dir)?;
        self.check_same_rank(call, rename.to.dir)?;
        let to_dir = self.searchable(call, rename.to.dir)?;
        rename
            .replaced
            .into_iter()
            .chain([rename.moved])
            .try_for_each(|ino| self.check_unpinned(ino))?;
        let moved = self.held(call, rename.moved)?;
        let replaced = rename.replaced.map(|ino| self.held(call, ino)).transpose()?;
        let source = self.occupant(rename.from)?.ok_or(Error::NotFound)?;
        let target = self.occupant(rename.to)?;
        check_expectation(&from_dir, Some(&moved), Some(&source))?;
        match rename.mode {
            RenameMode::Replace => {}
            RenameMode::NoReplace => require(target.is_none(), Error::Exists)?,
            RenameMode::Exchange => require(target.is_some(), Error::NotFound)?,
        }
        check_expectation(&to_dir, replaced.as_ref(), target.as_ref())?;
        let exchange = rename.mode == RenameMode::Exchange;
        Ok(Parties { from_dir, to_dir, source, target, exchange })
    }

    /// Keeps the tree a tree.
    fn check_ancestry(&self, parties: &Parties) -> Result<(), Error> {
        let Parties { from_dir, to_dir, source, target, exchange } = parties;
        require(!to_dir.is_removed(), Error::NotFound)?;
        if from_dir.ino() == to_dir.ino() {
            return Ok(());
        }
        if source.is_dir() && self.is_within(to_dir.ino(), source.ino())? {
            return Err(Error::Invalid);
        }
        match target.filter(Inode::is_dir) {
            Some(target) if self.is_within(from_dir.ino(), target.ino())? => {
                Err(if *exchange { Error::Invalid } else { Error::NotEmpty })
            }
            _ => Ok(()),
        }
    }
}

fn check_permissions(credential: Credential, parties: &Parties) -> Result<(), Error> {
    let Parties { from_dir, to_dir, source, target, exchange } = parties;
    credential.may_remove(from_dir, source)?;
    credential.may_add(to_dir)?;
    if let Some(target) = target {
        credential.may_remove(to_dir, target)?;
        if !exchange {
            check_victim(target, source.is_dir())?;
        }
    }
    // A directory that gets a new parent has its `..` rewritten.
    let moving = std::iter::once(source).chain(target.iter().filter(|_| *exchange));
    let mut reparented = moving.filter(|inode| inode.is_dir() && from_dir.ino() != to_dir.ino());
    reparented.try_for_each(|dir| credential.may_write(&dir.attrs))
}
