//! A planned change to names and attributes.
//!
//! An [`Edit`] is the only way to make such a change. Each step that builds it notes what it makes
//! untrue, so a handler lists no invalidations, and cannot forget one.

use super::fragments::{Heat, Recount};
use super::orphans::Orphans;
use super::tree::Tree;
use crate::coherence::{Change, Cleared};
use crate::context::Context;
use crate::records::keys::{link_key, Key};
use crate::records::{to_value, Inode, Table};
use crate::touch::{Touch, Touches};
use arrayvec::ArrayVec;
use kinfs_proto::meta::{Entry, HeldName, Place, Rights, Target};
use kinfs_proto::{Error, Ino, Instant, List, Time};

/// A name, and where it leads.
#[derive(Clone, Copy)]
pub struct Name {
    pub held: HeldName,
    pub target: Option<Target>,
}

/// What has come of an edit.
#[derive(Default)]
pub struct Edited {
    /// The names that the edit has set, in the order of their first steps.
    pub names: ArrayVec<Name, 2>,
    pub made: Option<Inode>,
    /// The inode that has lost its last link, or was made with none.
    pub orphaned: Option<Ino>,
    /// The inode whose attributes were set.
    pub updated: Option<Inode>,
}

#[derive(Default)]
pub struct Edit {
    touches: Touches,
    /// The inodes that change. A rename has the most: two directories and two others.
    inodes: ArrayVec<Inode, 4>,
    records: Vec<(Key, Option<Vec<u8>>)>,
    recount: Recount,
    result: Edited,
}

impl Change for Edit {
    fn touches(&self) -> &[Touch] {
        &self.touches
    }
}

/// Builds an [`Edit`]. Each step sees the directories as the earlier steps have left them.
pub struct Editor<'a> {
    tree: Tree<'a>,
    heat: &'a Heat,
    orphans: &'a Orphans,
    /// The time that the timestamps get.
    time: Time,
    edit: Edit,
}

impl<'a> Editor<'a> {
    pub fn new(
        tree: Tree<'a>,
        heat: &'a Heat,
        orphans: &'a Orphans,
        time: Time,
        now: Instant,
    ) -> Self {
        Self {
            tree,
            heat,
            orphans,
            time,
            edit: Edit { recount: Recount::at(now), ..Edit::default() },
        }
    }

    pub fn finish(self) -> Edit {
        self.edit
    }

    /// Has the result report a name that stays as it is.
    pub fn keep_entry(&mut self, name: Name) {
        self.edit.result.names.push(name);
    }

    fn touch(&mut self, touch: Touch) {
        if !self.edit.touches.contains(&touch) {
            self.edit.touches.push(touch);
        }
    }

    fn stage(&mut self, inode: Inode) {
        match self.edit.inodes.iter_mut().find(|staged| staged.ino() == inode.ino()) {
            Some(staged) => *staged = inode,
            None => self.edit.inodes.push(inode),
        }
    }

    /// Replaces an inode, in a way that makes `rights` on it untrue.
    fn update(&mut self, inode: Inode, rights: Rights) {
        self.touch(Touch::inode(inode.ino(), rights));
        self.stage(inode);
    }

    /// Replaces the attributes of an inode, in a way that makes `rights` on it untrue.
    pub fn set_attrs(&mut self, inode: Inode, rights: Rights) {
        self.edit.result.updated = Some(inode);
        self.update(inode, rights);
    }

    /// Replaces an inode, and its encoded extended attributes.
    pub fn set_xattrs(&mut self, inode: Inode, encoded: Option<Vec<u8>>) {
        self.edit.records.push((Table::Xattrs.key([inode.ino().0]), encoded));
        self.set_attrs(inode, Rights::ACCESS | Rights::STATUS);
    }

    /// Adds a new inode, with a symlink's `target` and its encoded `xattrs`.
    pub fn create(&mut self, inode: Inode, target: &[u8], xattrs: Option<Vec<u8>>) {
        let ino = inode.ino();
        if !target.is_empty() {
            self.edit.records.push((Table::Targets.key([ino.0]), Some(target.to_vec())));
        }
        if xattrs.is_some() {
            self.edit.records.push((Table::Xattrs.key([ino.0]), xattrs));
        }
        self.edit.result.made = Some(inode);
    }

    pub fn add_entry(&mut self, place: Place<'_>, child: &Inode) -> Result<HeldName, Error> {
        let (held, target) =
            (self.tree.store.name_at(place), Target { ino: child.ino(), kind: child.attrs.kind });
        self.edit
            .records
            .push((Key::entry(held), Some(to_value(&Entry { name: place.name, target }))));
        self.count_entry(Name { held, target: Some(target) }, child)
    }

    pub fn remove_entry(&mut self, place: Place<'_>, child: &Inode) -> Result<HeldName, Error> {
        let held = self.tree.store.name_at(place);
        self.edit.records.push((Key::entry(held), None));
        self.count_entry(Name { held, target: None }, child)
    }

    fn count_entry(&mut self, name: Name, child: &Inode) -> Result<HeldName, Error> {
        let (held, step) = (name.held, if name.target.is_some() { 1 } else { -1 });
        self.touch(Touch::entry(held));
        match self.edit.result.names.iter_mut().find(|earlier| earlier.held == held) {
            Some(earlier) => *earlier = name,
            None => self.edit.result.names.push(name),
        }
        let staged = self.edit.inodes.iter().find(|dir| dir.ino() == held.dir).copied();
        let mut dir = staged.map_or_else(|| self.tree.load(held.dir), Ok)?;
        self.edit.recount.count(self.tree.reader, self.heat, &mut dir, held.hash, step)?;
        dir.attrs.count_entry(child.attrs.kind, step, self.time);
        self.stage(dir);
        Ok(held)
    }

    /// Records in `inode` that it has got the link `name`.
    pub fn link(&mut self, mut inode: Inode, name: HeldName) {
        if inode.is_removed() {
            (inode.home, inode.linkable) = (name, false);
            self.edit.records.push((Table::Orphans.key([inode.ino().0]), None));
        } else {
            self.edit.records.push((link_key(inode.ino(), name), Some(to_value(&name))));
        }
        inode.attrs.linked(self.time);
        self.update(inode, Rights::STATUS);
    }

    /// Records in `inode` that one of its links has moved.
    pub fn relink(&mut self, mut inode: Inode, from: HeldName, to: HeldName) {
        if inode.home == from {
            inode.home = to;
        } else {
            self.edit.records.push((link_key(inode.ino(), from), None));
            self.edit.records.push((link_key(inode.ino(), to), Some(to_value(&to))));
        }
        inode.attrs.changed(self.time);
        self.update(inode, Rights::STATUS);
    }

    /// Records in `inode` that the link `name` has gone.
    pub fn unlink(&mut self, mut inode: Inode, name: HeldName) -> Result<(), Error> {
        let ino = inode.ino();
        inode.attrs.unlinked(self.time);
        if inode.is_removed() {
            self.orphan(ino, name.dir)?;
        } else if inode.home == name {
            let other = self.tree.reader.some(&Table::Links.key([ino.0]).range(), 1)?.pop();
            inode.home = other.ok_or_else(|| self.tree.reader.missing("a file's other link"))?;
            self.edit.records.push((link_key(ino, inode.home), None));
        } else {
            self.edit.records.push((link_key(ino, name), None));
        }
        self.update(inode, Rights::STATUS);
        Ok(())
    }

    /// Records that `ino` has no link, having last been in `dir`.
    pub fn orphan(&mut self, ino: Ino, dir: Ino) -> Result<(), Error> {
        // The directory may be gone by the time that a client wants to keep the inode.
        let scopes = self.orphans.scopes_that_reach(self.tree, dir)?;
        self.edit.records.push((Table::Orphans.key([ino.0]), Some(to_value(&List::new(&scopes)))));
        self.edit.result.orphaned = Some(ino);
        Ok(())
    }
}

impl Edit {
    pub fn apply(cleared: Cleared<Self>, cx: &mut Context, heat: &mut Heat) -> Edited {
        let Self { inodes, records, recount, result, .. } = cleared.into_change();
        for (key, value) in records {
            cx.store.set(key, value);
        }
        recount.apply(cx, heat);
        for inode in inodes.iter().chain(&result.made) {
            cx.store.save(inode);
            cx.review_orphan(inode);
        }
        if let Some(made) = &result.made {
            let superblock = cx.store.superblock_mut();
            superblock.next_ino = superblock.next_ino.max(Ino(made.ino().0 + 1));
            superblock.inodes += 1;
            if made.is_dir() {
                cx.store.assume_empty(Table::Entries.key([made.ino().0]));
            }
        }
        result
    }
}
