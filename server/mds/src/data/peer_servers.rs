//! Which clients may have a file's pages, and how well each has served them.

use kinfs_proto::limits::{MAX_HOLDERS, PEER_PAGE};
use kinfs_proto::peer::{Opened, PeerStats};
use kinfs_proto::{ClientId, Generation, Ino, Instant};
use std::collections::BTreeMap;

/// Peer servers whose misses differ by less than this part of the file count as equally good.
const TOLERANCE: u64 = 16;
/// How many readers are sent to one peer server before the next gets any. Readers that start
/// together so form a tree, and neither a star nor a chain.
const FAN_OUT: u32 = 2;

#[derive(Clone, Copy)]
pub struct PeerServer {
    pub client: ClientId,
    /// The server's place among all that have entered.
    pub order: u64,
    /// When the server last began to read the file. It is None for the writer.
    pub began: Option<Instant>,
    /// The pages that the server has been asked for, less those that it has sent.
    missed: u64,
    /// How often the server has been named first.
    readers: u32,
}

struct File {
    generation: Generation,
    pages: u64,
    servers: Vec<PeerServer>,
}

impl File {
    /// Puts the best peer server first.
    fn rank(&mut self) {
        let pages = self.pages.max(1);
        self.servers.sort_by_key(|server| {
            (
                server.missed.saturating_mul(TOLERANCE) / pages,
                server.readers / FAN_OUT,
                server.order,
            )
        });
    }
}

#[derive(Default)]
pub struct PeerServers {
    files: BTreeMap<Ino, File>,
    total: usize,
    entered: u64,
}

impl PeerServers {
    pub fn total(&self) -> usize {
        self.total
    }

    fn file(&mut self, opened: Opened) -> Option<&mut File> {
        self.files.get_mut(&opened.ino).filter(|file| file.generation == opened.generation)
    }

    /// Adds a peer server of a file of `size` bytes.
    pub fn enter(&mut self, opened: Opened, size: u64, client: ClientId, began: Option<Instant>) {
        self.outdate(opened.ino, Some(opened.generation));
        let (generation, pages) = (opened.generation, size.div_ceil(PEER_PAGE as u64));
        let new = || File { generation, pages, servers: Vec::with_capacity(1) };
        let file = self.files.entry(opened.ino).or_insert_with(new);
        if let Some(known) = file.servers.iter_mut().find(|known| known.client == client) {
            // The client is fetching again what it had lost.
            (known.began, known.missed) = (began, 0);
            return;
        }
        if file.servers.len() == MAX_HOLDERS {
            file.rank();
            file.servers.pop();
            self.total -= 1;
        }
        (self.entered, self.total) = (self.entered + 1, self.total + 1);
        file.servers.push(PeerServer { client, order: self.entered, began, missed: 0, readers: 0 });
    }

    /// Drops the peer servers of the oldest files but `kept`, until there are at most `most`.
    pub fn shrink_to(&mut self, most: usize, kept: Ino) {
        while self.total > most {
            let Some(&oldest) = self.files.keys().find(|&&ino| ino != kept) else { break };
            self.outdate(oldest, None);
        }
    }

    /// Drops the peer servers of `ino`, unless they have the generation `current`.
    pub fn outdate(&mut self, ino: Ino, current: Option<Generation>) {
        if self.files.get(&ino).is_some_and(|file| Some(file.generation) != current) {
            self.total -= self.files.remove(&ino).map_or(0, |file| file.servers.len());
        }
    }

    pub fn leave(&mut self, ino: Ino, client: ClientId) {
        let Some(File { servers, .. }) = self.files.get_mut(&ino) else { return };
        self.total -= servers.extract_if(.., |server| server.client == client).count();
        if servers.is_empty() {
            self.files.remove(&ino);
        }
    }

    pub fn count_misses(&mut self, stats: PeerStats) {
        if let Some(server) = self.server(stats.file, stats.holder) {
            let missed = stats.asked.saturating_sub(stats.got);
            server.missed = server.missed.saturating_add(missed.into());
        }
    }

    /// Notes that `client` has been named to a reader as the one to ask first.
    pub fn count_reader(&mut self, opened: Opened, client: ClientId) {
        if let Some(server) = self.server(opened, client) {
            server.readers = server.readers.saturating_add(1);
        }
    }

    fn server(&mut self, opened: Opened, client: ClientId) -> Option<&mut PeerServer> {
        self.file(opened)?.servers.iter_mut().find(|server| server.client == client)
    }

    /// The peer servers of a file, the best first.
    pub fn ranked(&mut self, opened: Opened) -> Vec<PeerServer> {
        let Some(file) = self.file(opened) else { return Vec::new() };
        file.rank();
        file.servers.clone()
    }
}
