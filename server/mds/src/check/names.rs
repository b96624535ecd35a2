//! Checks the entries, and that they make one tree of all the inodes that have not been removed.

use super::tables::{number, parse, value};
use super::{Area, Checker, Fault};
use crate::records::keys::Key;
use crate::records::{to_value, Table};
use kinfs_proto::meta::{Entry, HeldName, Target};
use kinfs_proto::{Ino, Kind, Name, NameHash};
use std::collections::BTreeSet;

const LOST_AND_FOUND: &str = "lost+found";

impl Checker<'_> {
    pub fn check_names(&mut self) -> Result<(), Fault> {
        self.scan(Table::Entries, |this, record| {
            let dir = Ino(number(record, 0));
            if this.inode(dir).is_none() {
                this.revive(dir, Kind::Directory);
            }
        })?;
        self.read_entries()?;
        self.give_directories_one_name();
        self.break_loops();
        self.adopt_the_nameless();
        for ino in Vec::from_iter(self.nodes.keys().copied()) {
            self.count(ino);
        }
        Ok(())
    }

    pub fn children(&self, dir: Ino) -> impl Iterator<Item = (NameHash, Ino)> + '_ {
        let all = (dir, NameHash(0))..=(dir, NameHash(u64::MAX));
        self.entries.range(all).map(|(&(_, hash), &ino)| (hash, ino))
    }

    fn read_entries(&mut self) -> Result<(), Fault> {
        self.scan(Table::Entries, |this, record| {
            let dir = Ino(number(record, 0));
            let kind = |ino| this.inode(ino).map(|inode| inode.attrs.kind);
            let (area, text) = match parse::<Entry>(record) {
                None => (Area::Checksums, "one of its entries is damaged".into()),
                Some(_) if kind(dir) != Some(Kind::Directory) => {
                    (Area::Links, "it has an entry but is no directory".into())
                }
                Some(Entry { name, target: Target { ino, kind: claimed } })
                    if kind(ino) != Some(claimed) || ino == Ino::ROOT =>
                {
                    (Area::Links, format!("{name:?} leads to inode {}, which is not there", ino.0))
                }
                Some(Entry { name, target }) => {
                    let right = HeldName { dir, hash: this.superblock.key.hash(name) };
                    if Key::entry(right).bytes() != record.key() {
                        if !this.rekeyed {
                            this.problem(Area::Links, dir, format!("{name:?} is out of place"));
                        }
                        this.repair(dir);
                        this.remove(record.key());
                        this.put(Key::entry(right).bytes(), value(record).into());
                    }
                    return this.enter(right, target.ino);
                }
            };
            this.problem(area, dir, text);
            this.repair(dir);
            this.remove(record.key());
        })
    }

    fn enter(&mut self, name: HeldName, ino: Ino) {
        if let Some(replaced) = self.entries.insert((name.dir, name.hash), ino) {
            self.nodes.entry(replaced).and_modify(|node| node.names.retain(|&own| own != name));
        }
        self.nodes.entry(ino).and_modify(|node| node.names.push(name));
    }

    fn drop_name(&mut self, ino: Ino, name: HeldName) {
        self.entries.remove(&(name.dir, name.hash));
        self.nodes.entry(ino).and_modify(|node| node.names.retain(|&own| own != name));
        self.remove(Key::entry(name).bytes());
        self.repair(name.dir);
        self.repair(ino);
    }

    fn give_directories_one_name(&mut self) {
        for ino in self.inodes_where(|inode| inode.is_dir()) {
            let node = &self.nodes[&ino];
            let mut names = node.names.clone();
            names.sort_by_key(|&name| name != node.inode.home);
            for name in names.into_iter().skip(1) {
                self.problem(Area::Links, ino, "it is a directory with more than one name");
                self.drop_name(ino, name);
            }
        }
    }

    fn break_loops(&mut self) {
        let mut sound = BTreeSet::new();
        for mut dir in self.inodes_where(|inode| inode.is_dir()) {
            let mut way = BTreeSet::new();
            while let Some(&name) = self.nodes[&dir].names.first().filter(|_| !sound.contains(&dir))
            {
                if !way.insert(dir) {
                    self.problem(Area::Links, dir, "it is a directory inside itself");
                    self.drop_name(dir, name);
                    break;
                }
                dir = name.dir;
            }
            sound.extend(way);
        }
    }

    fn adopt_the_nameless(&mut self) {
        let nameless = self.nodes.iter().filter(|&(&ino, node)| {
            let wanted = !node.inode.is_removed() || self.children(ino).next().is_some();
            node.names.is_empty() && wanted && ino != Ino::ROOT
        });
        let mut shelter = None;
        for ino in Vec::from_iter(nameless.map(|(&ino, _)| ino)) {
            let (dir, name) = shelter.get_or_insert_with(|| self.lost_and_found());
            let text = format!("it has no name; its place is /{name}/#{}", ino.0);
            self.problem(Area::Orphans, ino, text);
            self.add_name(*dir, format!("#{}", ino.0), ino);
        }
    }

    /// A directory that only root can search, and its name. An orphan may come from a private
    /// directory, so one that is open to others is passed over, such as the one that a mount makes
    /// for the contents that it could not store.
    fn lost_and_found(&mut self) -> (Ino, String) {
        // Another rank has only a replica of the root.
        let top =
            self.pins().find(|pin| pin.rank == self.part.rank).map_or(Ino::ROOT, |pin| pin.top);
        let mut name = LOST_AND_FOUND.to_owned();
        while let Some(&ino) = self.entries.get(&(top, self.hash(&name))) {
            let attrs = self.nodes[&ino].inode.attrs;
            if attrs.kind == Kind::Directory
                && attrs.uid.number() == Some(0)
                && attrs.mode & 0o077 == 0
            {
                return (ino, name);
            }
            name.push('+');
        }
        let ino = self.new_number();
        self.make(ino, Kind::Directory);
        self.add_name(top, name.clone(), ino);
        (ino, name)
    }

    fn hash(&self, name: &str) -> NameHash {
        Name::new(name.as_bytes()).map_or(NameHash::END, |name| self.superblock.key.hash(name))
    }

    fn add_name(&mut self, dir: Ino, mut name: String, ino: Ino) {
        while self.entries.contains_key(&(dir, self.hash(&name))) {
            name.push('+');
        }
        let (held, kind) = (HeldName { dir, hash: self.hash(&name) }, self.repair(ino).attrs.kind);
        // If the name has grown too long, the next check finds the inode nameless again.
        let Ok(name) = Name::new(name.as_bytes()) else { return };
        self.put(Key::entry(held).bytes(), to_value(&Entry { name, target: Target { ino, kind } }));
        self.enter(held, ino);
        self.repair(dir);
    }

    /// Makes an inode agree with the entries.
    fn count(&mut self, ino: Ino) {
        let node = &self.nodes[&ino];
        let (was, known) = (node.inode, node.repaired);
        let (mut nlink, mut size) = (node.names.len() as u32, was.attrs.size);
        if was.is_dir() && (nlink > 0 || ino == Ino::ROOT) {
            let below = self.children(ino).filter(|(_, child)| self.nodes[child].inode.is_dir());
            nlink = 2 + below.count() as u32;
        }
        if was.is_dir() {
            size = self.children(ino).count() as u64;
        }
        let home = node.names.first().filter(|_| !node.names.contains(&was.home)).copied();
        let wrong = [
            (nlink != was.attrs.nlink)
                .then(|| (Area::Links, format!("it has {nlink} links, not {}", was.attrs.nlink))),
            (size != was.attrs.size)
                .then(|| (Area::Sizes, format!("it has {size} entries, not {}", was.attrs.size))),
            home.map(|_| (Area::Links, "the name that it records is not one of its own".into())),
        ];
        for (area, text) in wrong.into_iter().flatten() {
            if !known {
                self.problem(area, ino, text);
            }
            let inode = self.repair(ino);
            (inode.attrs.nlink, inode.attrs.size) = (nlink, size);
            inode.home = home.unwrap_or(inode.home);
        }
    }
}
