//! Adding, removing and moving names.

use super::plan::{Planner, Step};
use crate::namespace::{Edit, Name, Tree};
use crate::records::Inode;
use crate::session::{Credential, STICKY};
use crate::store::require;
use kinfs_proto::limits::MAX_LINKS;
use kinfs_proto::meta::{Caller, Place, RenameMode, Target};
use kinfs_proto::{Error, Ino};

/// Refuses to act on `found` in place of `expected` where the client's own checks depended on it.
fn check_expectation(
    dir: &Inode,
    expected: Option<&Inode>,
    found: Option<&Inode>,
) -> Result<(), Error> {
    let same = expected.map(Inode::ino) == found.map(Inode::ino);
    let matters =
        dir.attrs.mode & STICKY != 0 || expected.into_iter().chain(found).any(Inode::is_dir);
    require(same || !matters, Error::Stale)
}

/// Refuses to remove `victim` as a `directory`, or as something else, if it is not that.
fn check_victim(victim: &Inode, directory: bool) -> Result<(), Error> {
    match (directory, victim.is_dir()) {
        (true, false) => Err(Error::NotDirectory),
        (false, true) => Err(Error::IsDirectory),
        _ => require(!directory || victim.attrs.size == 0, Error::NotEmpty),
    }
}

pub fn link(plan: &Planner<'_>, caller: Caller, place: Place<'_>, ino: Ino) -> Step<Edit> {
    plan.check_same_rank(ino)?;
    let (dir, inode) = (plan.searchable(place.dir)?, plan.held(ino)?);
    require(plan.tree.target(place)?.is_none(), Error::Exists)?;
    let credential = plan.from.credential.to_change(caller)?;
    credential.may_add(&dir)?;
    credential.may_link(&inode.attrs)?;
    require(!inode.is_dir(), Error::NotPermitted)?;
    require(!inode.is_removed() || inode.linkable, Error::NotFound)?;
    require(inode.attrs.nlink < MAX_LINKS, Error::TooManyLinks)?;
    plan.check_room_in_store()?;
    plan.tree.check_vacant(place)?;
    let mut editor = plan.editor(caller.now);
    let name = editor.add_entry(place, &inode)?;
    editor.link(inode, name);
    Ok(editor.finish())
}

pub fn remove(
    plan: &Planner<'_>,
    caller: Caller,
    place: Place<'_>,
    expected: Ino,
    directory: bool,
) -> Step<Edit> {
    let credential = plan.from.credential.to_change(caller)?;
    plan.parts.layout.check_unpinned(expected)?;
    let (dir, expected) = (plan.searchable(place.dir)?, plan.held(expected)?);
    let victim = plan.tree.occupant(place)?.ok_or(Error::NotFound)?;
    check_expectation(&dir, Some(&expected), Some(&victim))?;
    credential.may_remove(&dir, &victim)?;
    check_victim(&victim, directory)?;
    let mut editor = plan.editor(caller.now);
    let name = editor.remove_entry(place, &victim)?;
    editor.unlink(victim, name)?;
    Ok(editor.finish())
}

/// The fields of `Request::Rename`.
pub struct Rename<'a> {
    pub from: Place<'a>,
    pub to: Place<'a>,
    pub moved: Ino,
    pub replaced: Option<Ino>,
    pub mode: RenameMode,
}

pub fn rename(plan: &Planner<'_>, caller: Caller, rename: Rename<'_>) -> Step<Edit> {
    let credential = plan.from.credential.to_change(caller)?;
    let found = Found::read(plan, &rename)?;
    let (Found { source, target, exchange, .. }, mut editor) = (found, plan.editor(caller.now));
    if target.is_some_and(|target| target.ino() == source.ino()) {
        let target = Some(Target { ino: source.ino(), kind: source.attrs.kind });
        for place in [rename.from, rename.to] {
            editor.keep_entry(Name { held: plan.cx.store.name_at(place), target });
        }
        return Ok(editor.finish());
    }
    found.check_ancestry(plan.tree)?;
    found.check_permissions(credential)?;
    let from = editor.remove_entry(rename.from, &source)?;
    match &target {
        Some(target) => _ = editor.remove_entry(rename.to, target)?,
        None => plan.tree.check_vacant(rename.to)?,
    }
    let to = editor.add_entry(rename.to, &source)?;
    editor.relink(source, from, to);
    match target {
        Some(target) if exchange => {
            editor.add_entry(rename.from, &target)?;
            editor.relink(target, to, from);
        }
        Some(target) => editor.unlink(target, to)?,
        None => {}
    }
    Ok(editor.finish())
}

/// The inodes that a rename works on.
#[derive(Clone, Copy)]
struct Found {
    from_dir: Inode,
    to_dir: Inode,
    source: Inode,
    target: Option<Inode>,
    exchange: bool,
}

impl Found {
    fn read(plan: &Planner<'_>, rename: &Rename<'_>) -> Result<Self, Error> {
        let from_dir = plan.searchable(rename.from.dir)?;
        plan.check_same_rank(rename.to.dir)?;
        let to_dir = plan.searchable(rename.to.dir)?;
        for ino in rename.replaced.into_iter().chain([rename.moved]) {
            plan.parts.layout.check_unpinned(ino)?;
        }
        let moved = plan.held(rename.moved)?;
        let replaced = rename.replaced.map(|ino| plan.held(ino)).transpose()?;
        let source = plan.tree.occupant(rename.from)?.ok_or(Error::NotFound)?;
        let target = plan.tree.occupant(rename.to)?;
        check_expectation(&from_dir, Some(&moved), Some(&source))?;
        match rename.mode {
            RenameMode::Replace => {}
            RenameMode::NoReplace => require(target.is_none(), Error::Exists)?,
            RenameMode::Exchange => require(target.is_some(), Error::NotFound)?,
        }
        check_expectation(&to_dir, replaced.as_ref(), target.as_ref())?;
        Ok(Self { from_dir, to_dir, source, target, exchange: rename.mode == RenameMode::Exchange })
    }

    /// Keeps the tree a tree.
    fn check_ancestry(&self, tree: Tree<'_>) -> Result<(), Error> {
        let Self { from_dir, to_dir, source, target, exchange } = self;
        require(!to_dir.is_removed(), Error::NotFound)?;
        if from_dir.ino() == to_dir.ino() {
            return Ok(());
        }
        require(!(source.is_dir() && tree.is_within(to_dir.ino(), source.ino())?), Error::Invalid)?;
        match target.filter(Inode::is_dir) {
            Some(target) if tree.is_within(from_dir.ino(), target.ino())? => {
                Err(if *exchange { Error::Invalid } else { Error::NotEmpty })
            }
            _ => Ok(()),
        }
    }

    fn check_permissions(&self, credential: Credential) -> Result<(), Error> {
        let Self { from_dir, to_dir, source, target, exchange } = self;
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
        let mut reparented =
            moving.filter(|inode| inode.is_dir() && from_dir.ino() != to_dir.ino());
        reparented.try_for_each(|dir| credential.may_write(&dir.attrs))
    }
}
