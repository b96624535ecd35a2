//! Leave to use a file's contents: one writer, or any number of readers.
//!
//! The writer is journalled in the inode. Readers are not: after a restart a reader may keep its
//! grant if the generation shows that there has been no writer since.

use crate::context::{Contention, Context};
use crate::records::{Inode, Table};
use crate::session::Origin;
use crate::store::{Reader, Store};
use kinfs_proto::explain::Claim;
use kinfs_proto::meta::{Grant, Kept};
use kinfs_proto::{ClientId, Error, Ino, Position};
use rustc_hash::FxHashMap;
use std::collections::{BTreeMap, BTreeSet};

/// Makes the sender of a request the writer of `inode`, which has yet to be saved.
pub fn set_writer(inode: &mut Inode, from: &Origin) {
    inode.writer = Some(from.client);
    // The writer gets a ticket unless the file is inline.
    inode.written |= !inode.attrs.inline;
    inode.exposed |= !inode.attrs.inline && from.credential.scope.squashed;
}

/// What is not journalled of one file's grants.
#[derive(Default)]
pub(super) struct FileGrants {
    /// The readers, each with the message that gave its grant.
    pub readers: BTreeMap<ClientId, Position>,
    /// The holders that have been sent a recall on their present connection.
    pub recalled: BTreeSet<ClientId>,
    /// The holders that some request has waited for, on whichever connection.
    pub contention: BTreeMap<ClientId, Contention>,
    /// Whether the writer was recalled for a client that wants the contents.
    pub contents_wanted: bool,
}

#[derive(Default)]
pub struct Grants {
    files: FxHashMap<Ino, FileGrants>,
    by_client: FxHashMap<ClientId, BTreeSet<Ino>>,
}

impl Grants {
    /// Reads the write grants, and makes their files resident. A damaged file has no grant.
    pub fn load(reader: &Reader<'_>, cx: &mut Context) -> Result<Self, Error> {
        let mut grants = Self::default();
        for client in cx.sessions.clients() {
            for ino in reader.all::<Ino>(Table::WriteGrants.key([client.0]))? {
                let inode = reader.get::<Inode>(&Table::Inodes.key([ino.0])).unwrap_or_default();
                if let Some(inode) = inode.filter(|inode| inode.writer == Some(client)) {
                    cx.store.restore(inode);
                    grants.by_client.entry(client).or_default().insert(ino);
                }
            }
        }
        Ok(grants)
    }

    /// The files on which `client` has a grant, in order.
    pub fn of(&self, client: ClientId) -> impl Iterator<Item = Ino> + '_ {
        self.by_client.get(&client).into_iter().flatten().copied()
    }

    /// The files on which any client has a grant, in no particular order.
    pub fn all(&self) -> impl Iterator<Item = Ino> + '_ {
        self.by_client.values().flatten().copied()
    }

    pub fn has(&self, client: ClientId, ino: Ino) -> bool {
        self.by_client.get(&client).is_some_and(|files| files.contains(&ino))
    }

    pub fn readers(&self, ino: Ino) -> impl Iterator<Item = ClientId> + '_ {
        self.files.get(&ino).into_iter().flat_map(|file| file.readers.keys().copied())
    }

    /// The message that gave `client` its read grant.
    pub fn read_grant(&self, client: ClientId, ino: Ino) -> Option<Position> {
        self.files.get(&ino)?.readers.get(&client).copied()
    }

    /// Which client has which grant on `inode`.
    pub fn claims<'a>(&'a self, inode: &Inode) -> impl Iterator<Item = (ClientId, Claim)> + 'a {
        let file = self.files.get(&inode.ino());
        let writer = inode.writer.map(|writer| (writer, Grant::Write));
        let readers = self.readers(inode.ino()).map(|reader| (reader, Grant::Read));
        writer.into_iter().chain(readers).map(move |(client, grant)| {
            let recalled = file.is_some_and(|file| file.contention.contains_key(&client));
            (client, Claim::Grant { grant, recalled })
        })
    }

    pub(super) fn file(&mut self, ino: Ino) -> &mut FileGrants {
        self.files.entry(ino).or_default()
    }

    pub(super) fn are_contents_wanted(&self, ino: Ino) -> bool {
        self.files.get(&ino).is_some_and(|file| file.contents_wanted)
    }

    pub(super) fn add_reader(&mut self, client: ClientId, ino: Ino, given: Position) {
        self.file(ino).readers.insert(client, given);
        self.by_client.entry(client).or_default().insert(ino);
    }

    /// Lists the write grant of `inode`, if it has a writer.
    pub fn add_writer(&mut self, store: &mut Store, inode: &Inode) {
        let Some(client) = inode.writer else { return };
        store.put(Table::WriteGrants.key([client.0, inode.ino().0]), &inode.ino());
        self.by_client.entry(client).or_default().insert(inode.ino());
    }

    /// Ends the grant of `client` on `ino`, if it has one. If that was the write grant, it returns
    /// the inode without its writer, for the caller to save.
    pub(super) fn end(&mut self, cx: &mut Context, client: ClientId, ino: Ino) -> Option<Inode> {
        let inode = cx.store.inode(ino).copied();
        let written = inode.filter(|inode| inode.writer == Some(client));
        if written.is_some() {
            cx.store.remove(Table::WriteGrants.key([client.0, ino.0]));
        }
        if let Some(file) = self.files.get_mut(&ino) {
            file.readers.remove(&client);
            file.recalled.remove(&client);
            file.contention.remove(&client);
            let other_writer = inode.and_then(|inode| inode.writer).is_some_and(|it| it != client);
            if file.readers.is_empty() && !other_writer {
                self.files.remove(&ino);
            }
        }
        if self.by_client.get_mut(&client).is_some_and(|files| files.remove(&ino)) {
            cx.parking.wake(ino);
        }
        written.map(|inode| Inode { writer: None, ..inode })
    }

    /// Forgets a client that has no grant left.
    pub fn forget(&mut self, client: ClientId) {
        self.by_client.remove(&client);
    }

    /// Has recalls sent again to a client that may have lost them with its connection.
    pub fn renew_recalls(&mut self, cx: &mut Context, client: ClientId) {
        for &ino in self.by_client.get(&client).into_iter().flatten() {
            if let Some(file) = self.files.get_mut(&ino) {
                file.recalled.remove(&client);
                cx.parking.wake(ino);
            }
        }
    }

    /// Whether a client that has attached again still has the grant that it believes it has.
    pub fn keep(&mut self, client: ClientId, kept: Kept, inode: &Inode) -> bool {
        let unchanged = inode.attrs.generation == kept.generation;
        match kept.grant {
            Some(Grant::Write) => unchanged && inode.writer == Some(client),
            Some(Grant::Read) if unchanged && inode.writer.is_none() => {
                self.add_reader(client, kept.ino, Position(0));
                true
            }
            Some(Grant::Read) | None => false,
        }
    }
}
