//! The superblock and the inodes: read first, and stored last.

use super::tables::{number, parse, value};
use super::{Area, Checker, Failure, Fault, Node, Verdict};
use crate::records::keys::Key;
use crate::records::{check_features, Inode, Superblock, Table};
use crate::store::path_of;
use kinfs_proto::meta::{inline_cost, HeldName, NewInode, Xattr};
use kinfs_proto::{Generation, Ino, Kind, List, Policy, PrincipalId, Version};
use kinfs_store::maps::Record;
use std::collections::BTreeSet;

/// A number above any version or generation that a client can have seen of a lost inode.
pub const REVIVED: u64 = 1 << 48;
/// How many inode numbers are left out when it is not known which have been given.
pub const MARGIN: u64 = 1 << 32;

impl Checker<'_> {
    pub fn read_superblock(&mut self) -> Result<(), Fault> {
        for problem in self.maps.problems().to_vec() {
            self.problem(Area::Checksums, None, problem);
        }
        match self.get(&Table::Superblock.key([]))?.and_then(|record| parse::<Superblock>(&record))
        {
            Some(superblock) => {
                check_features(superblock.required_features)?;
                self.superblock = superblock;
            }
            None => {
                let text =
                    "the superblock is damaged; after a repair, hosts may have to mount again";
                self.problem(Area::Checksums, None, text);
                self.rekeyed = true;
            }
        }
        Ok(())
    }

    /// Reads the inodes, and returns whether they are all there.
    pub fn read_inodes(&mut self) -> Result<bool, Fault> {
        self.scan(Table::Inodes, |this, record| {
            let ino = Ino(number(record, 0));
            match parse::<Inode>(record).filter(|inode| inode.ino() == ino) {
                Some(inode) => {
                    this.nodes
                        .insert(ino, Node { inode, repaired: this.rekeyed, names: Vec::new() });
                }
                None => {
                    this.problem(Area::Checksums, ino, "its record is damaged");
                    this.remove(record.key());
                }
            }
        })?;
        let (found, counted) = (self.nodes.len() as u64, self.superblock.inodes);
        self.verdict.report.inodes = found;
        if found != counted && !self.rekeyed {
            self.problem(Area::Sizes, None, format!("there are {found} inodes, not {counted}"));
        }
        if !self.nodes.get(&Ino::ROOT).is_some_and(|root| root.inode.is_dir()) {
            self.revive(Ino::ROOT, Kind::Directory);
        }
        Ok(found == counted && !self.rekeyed)
    }

    /// Makes an inode that only root may use.
    pub fn make(&mut self, ino: Ino, kind: Kind) -> &mut Inode {
        let mode = if kind == Kind::Directory { 0o700 } else { 0o600 };
        let (uid, gid, xattrs) = (PrincipalId::ROOT, PrincipalId::ROOT, List::default());
        let new = NewInode { kind, mode, uid, gid, rdev: 0, target: &[], xattrs };
        let mut inode = Inode::new(ino, &new, HeldName::default(), Policy::Adaptive, self.now);
        (inode.attrs.version, inode.attrs.generation) = (Version(REVIVED), Generation(REVIVED));
        self.nodes.insert(ino, Node { inode, repaired: true, names: Vec::new() });
        self.repair(ino)
    }

    /// Makes an inode that only root may use, in place of a lost one of which something is left.
    pub fn revive(&mut self, ino: Ino, kind: Kind) -> &mut Inode {
        self.problem(Area::Orphans, ino, "it has contents but no attributes");
        self.make(ino, kind)
    }

    /// Gives an inode of the model for a repair.
    pub fn repair(&mut self, ino: Ino) -> &mut Inode {
        let node = self.nodes.get_mut(&ino).expect("the caller has found it");
        node.repaired = true;
        &mut node.inode
    }

    pub fn inode(&self, ino: Ino) -> Option<Inode> {
        self.nodes.get(&ino).map(|node| node.inode)
    }

    pub fn inodes_where(&self, wanted: impl Fn(&Inode) -> bool) -> BTreeSet<Ino> {
        self.nodes.iter().filter(|(_, node)| wanted(&node.inode)).map(|(&ino, _)| ino).collect()
    }

    pub fn check_xattrs(&mut self) -> Result<(), Fault> {
        let mut lacking = self.inodes_where(|inode| inode.attrs.xattrs != Version(0));
        self.scan(Table::Xattrs, |this, record| {
            let ino = Ino(number(record, 0));
            if !lacking.contains(&ino) {
                this.problem(Area::Orphans, ino, "it has extended attributes that are not in use");
            } else if parse::<List<Xattr>>(record).is_some() {
                lacking.remove(&ino);
                return;
            }
            this.remove(record.key());
        })?;
        for ino in lacking {
            self.problem(Area::Checksums, ino, "its extended attributes are damaged or missing");
            let attrs = &mut self.repair(ino).attrs;
            // An ACL may have been all that kept somebody out.
            (attrs.xattrs, attrs.mode) = (Version(0), attrs.mode & !0o077);
        }
        Ok(())
    }

    /// A number that no inode has had.
    pub fn new_number(&mut self) -> Ino {
        self.pass_numbers();
        self.superblock.next_ino.0 += 1;
        Ino(self.superblock.next_ino.0 - 1)
    }

    fn pass_numbers(&mut self) {
        // A replica may be younger than all that its rank has been given.
        let own =
            self.nodes.iter().filter(|(_, node)| node.inode.away.is_none()).map(|(&ino, _)| ino);
        let last = own.max_by_key(|ino| ino.serial()).unwrap_or(Ino::ROOT);
        if last.serial() >= self.superblock.next_ino.serial() {
            if !self.rekeyed {
                self.problem(Area::Records, last, "its number is still to be given");
            }
            self.superblock.next_ino = Ino::new(self.part.rank, last.serial() + MARGIN);
        }
    }

    /// Unless the inodes were `complete`, the totals are known to be wrong.
    pub fn finish(mut self, complete: bool) -> Result<Verdict, Failure> {
        self.pass_numbers();
        let inline =
            self.nodes.values().map(|node| inline_cost(node.inode.inline_len.into())).sum();
        let counted = std::mem::replace(&mut self.superblock.inline_bytes, inline);
        if inline != counted && complete {
            self.problem(
                Area::Sizes,
                None,
                format!("inline files take {inline} bytes, not {counted}"),
            );
        }
        self.superblock.inodes = self.nodes.len() as u64;
        let mut verdict = std::mem::take(&mut self.verdict);
        let report = &mut verdict.report;
        let lists = [&mut report.problems, &mut report.unrepairable, &mut report.losses];
        for finding in lists.into_iter().flat_map(|list| &mut list.listed) {
            finding.path = finding.ino.and_then(|ino| self.path(ino));
        }
        if report.problems.count > 0 {
            let changes =
                self.changes.iter().map(|(key, value)| Record::new(key, value.as_deref()));
            let changes = self.maps.changes().chain(changes);
            let repaired = self.nodes.values_mut().filter(|node| node.repaired).map(|node| {
                // No client may go on trusting what it has cached.
                node.inode.attrs.version.0 += 1;
                Table::Inodes.key([node.inode.ino().0]).with(&node.inode)
            });
            let superblock = Table::Superblock.key([]).with(&self.superblock);
            let by_key = changes.chain(repaired).chain([superblock]).map(|r| (r.key().to_vec(), r));
            verdict.changes = std::collections::BTreeMap::from_iter(by_key).into_values().collect();
        }
        Ok(verdict)
    }

    /// A path of `ino` by the stored entries, and so not one in `lost+found` before it is there.
    fn path(&mut self, ino: Ino) -> Option<Vec<u8>> {
        path_of(ino, |ino| {
            let home = self.inode(ino)?.home;
            let record = self.get(&Key::entry(home)).ok()??;
            Some((home.dir, value(&record).to_vec()))
        })
    }
}
