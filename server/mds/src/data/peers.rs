//! Introducing readers to the clients that may have a file's pages.
//!
//! Nothing here is journalled, and nothing bears on what a client may trust: a wrong hint costs
//! time. What matters is who is named to whom. A reader believes what a peer server sends, so only
//! a host that could have written the file is named, and only to one that may read it.

use super::peer_servers::{PeerServer, PeerServers};
use crate::coherence::Coherence;
use crate::context::Context;
use crate::interface::ConnId;
use crate::records::Inode;
use crate::session::Connection;
use kinfs_load::{Load, TopTable};
use kinfs_proto::limits::{LARGE_FILE, MAX_PEER_HINTS, PEER_PAGE};
use kinfs_proto::meta::{CacheMode, Notice};
use kinfs_proto::peer::{key_in, sign, Opened, Peer, PeerHint, PeerStats};
use kinfs_proto::{data::Ticket, ClientId, HashKey, Ino, Instant, Kind};
use rustc_hash::FxHashMap;
use std::net::IpAddr;
use std::time::Duration;

/// The table of peer servers has room for one entry for this many holds.
const HOLDS_PER_SERVER: usize = 4;
/// For this long after it began, a reader is told of the readers that may overtake it.
const STILL_READING: Duration = Duration::from_secs(10);

/// What a client that uses peers has said on its connection.
#[derive(Clone, Copy)]
pub struct Offer {
    pub key: HashKey,
    pub port: u16,
    /// Whether the client's pages may have come to it unprotected.
    pub clear: bool,
}

fn opened(inode: &Inode) -> Opened {
    Opened { ino: inode.ino(), generation: inode.attrs.generation }
}

/// Whether clients may have pages of `inode` that will not change within this generation.
fn has_pages(inode: &Inode) -> bool {
    let attrs = &inode.attrs;
    attrs.kind == Kind::File && !attrs.inline && attrs.size > 0 && inode.writer.is_none()
}

/// The peer servers that are named to one reader.
#[derive(Default)]
struct Choice {
    /// The servers with their hints, the best last.
    servers: Vec<(PeerServer, PeerHint)>,
    /// The reader's own entry.
    own: Option<PeerServer>,
}

#[derive(Default)]
pub struct Peers {
    offers: FxHashMap<ConnId, Offer>,
    servers: PeerServers,
    /// What tickets between peers are signed under.
    epoch: u64,
}

impl Peers {
    pub fn epoch(&self) -> u64 {
        self.epoch
    }

    /// The number of pairs of a file and a client that may serve it.
    pub fn total(&self) -> usize {
        self.servers.total()
    }

    /// Voids every ticket between peers. A client that is not attached hears of it when it is.
    pub fn enter_epoch(&mut self, cx: &mut Context, epoch: u64) {
        if std::mem::replace(&mut self.epoch, epoch) != epoch {
            for client in cx.sessions.clients() {
                cx.tell(client, Notice::PeerEpoch { epoch });
            }
        }
    }

    pub fn set_offer(&mut self, conn: ConnId, offer: Option<Offer>) {
        match offer {
            Some(offer) => self.offers.insert(conn, offer),
            None => self.offers.remove(&conn),
        };
    }

    /// Forgets the peer servers of `inode` whose pages it no longer has.
    pub fn note_change(&mut self, inode: &Inode) {
        self.servers.outdate(inode.ino(), (!inode.is_removed()).then_some(inode.attrs.generation));
    }

    pub fn leave(&mut self, client: ClientId, ino: Ino) {
        self.servers.leave(ino, client);
    }

    /// The connection and the offer of `client`, if it uses peers and can be expected to answer.
    fn peer<'a>(&self, cx: &'a Context, client: ClientId) -> Option<(&'a Connection, Offer)> {
        let conn = cx.sessions.conn_of(client)?;
        let offer = *self.offers.get(&conn)?;
        cx.lease_end(client).and(cx.sessions.conn(conn)).map(|conn| (conn, offer))
    }

    /// What lets `reader` ask `server` for `inode`, if both may.
    fn hint(
        &self,
        cx: &Context,
        inode: &Inode,
        server: ClientId,
        reader: ClientId,
        earlier: bool,
    ) -> Option<PeerHint> {
        let (conn, Offer { key, port, clear }) = self.peer(cx, server)?;
        let (reader, wanted) = self.peer(cx, reader)?;
        let local = |conn: &Connection| IpAddr::from(conn.host.ip).is_loopback();
        let usable = server != reader.client
            && port != 0
            && (wanted.clear || !clear)
            && (local(reader) || !local(conn))
            && conn.credential.may_rewrite(&inode.attrs).is_ok()
            && reader.credential.may_read(&inode.attrs).is_ok();
        usable.then(|| {
            let file @ Opened { ino, generation } = opened(inode);
            let peer = Peer { client: server, host: conn.host.id, ip: conn.host.ip, port };
            let mac = sign(&key_in(key, self.epoch), &reader.host.id, file);
            PeerHint { peer, ticket: Ticket { ino, generation, mac, stored: false }, earlier }
        })
    }

    fn choose(
        &mut self,
        cx: &mut Context,
        coherence: &Coherence,
        inode: &Inode,
        reader: ClientId,
    ) -> Choice {
        let wanted = has_pages(inode) && self.peer(cx, reader).is_some();
        if !wanted || coherence.modes.of(cx, inode) == CacheMode::Shared {
            return Choice::default();
        }
        let ranked = self.servers.ranked(opened(inode));
        let own = ranked.iter().find(|server| server.client == reader).copied();
        let hint = |server: PeerServer| {
            let earlier = own.is_none_or(|own| server.order < own.order);
            Some((server, self.hint(cx, inode, server.client, reader, earlier)?))
        };
        let mut servers = Vec::from_iter(ranked.into_iter().filter_map(hint).take(MAX_PEER_HINTS));
        if let Some((best, _)) = servers.first() {
            self.servers.count_reader(opened(inode), best.client);
        }
        cx.counters.peer_hints += servers.len() as u64;
        servers.reverse();
        Choice { servers, own }
    }

    /// The hints that go with a description of `inode` to `reader`, the best last.
    pub fn hints(
        &mut self,
        cx: &mut Context,
        coherence: &Coherence,
        inode: &Inode,
        reader: ClientId,
    ) -> impl Iterator<Item = PeerHint> {
        self.choose(cx, coherence, inode, reader).servers.into_iter().map(|(_, hint)| hint)
    }

    /// Notes that `client` has written `inode`, or has `begun` to read it.
    pub fn enter(&mut self, cx: &Context, client: ClientId, inode: &Inode, begun: Option<Instant>) {
        if has_pages(inode) && !inode.is_removed() && self.peer(cx, client).is_some() {
            self.servers.enter(opened(inode), inode.attrs.size, client, begun);
            self.servers.shrink_to(cx.config.max_holds / HOLDS_PER_SERVER, inode.ino());
        }
    }

    /// Takes in what `client` says of the pages that it has asked a peer for.
    pub fn note_stats(
        &mut self,
        cx: &mut Context,
        coherence: &Coherence,
        top_table: &mut TopTable,
        client: ClientId,
        stats: PeerStats,
    ) {
        cx.counters.peer_pages_asked += u64::from(stats.asked);
        cx.counters.peer_pages_got += u64::from(stats.got);
        if coherence.holds.get(client, stats.file.ino).is_some() {
            self.servers.count_misses(stats);
            let borrowed = u64::from(stats.got) * PEER_PAGE as u64;
            top_table.enter(client, Some(stats.file.ino), Load { borrowed, ..Load::default() });
        }
    }

    /// Notes that `client` has begun to read a file. Clients that start on a large file together
    /// have not been told of each other with its attributes, and so are told here.
    pub fn note_opened(
        &mut self,
        cx: &mut Context,
        coherence: &Coherence,
        client: ClientId,
        file: Opened,
    ) {
        let inode = coherence.holds.held(&cx.store, client, file.ino).copied();
        let Some(inode) = inode.filter(|inode| opened(inode) == file) else { return };
        self.enter(cx, client, &inode, Some(cx.now));
        if inode.attrs.size < LARGE_FILE {
            return;
        }
        let Choice { servers, own } = self.choose(cx, coherence, &inode, client);
        for (server, hint) in servers {
            cx.tell(client, Notice::PeerHint { hint });
            let reading = server.began.is_some_and(|began| cx.now.since(began) < STILL_READING);
            let back = || self.hint(cx, &inode, client, server.client, !hint.earlier);
            if let Some(hint) = (own.is_some() && reading).then(back).flatten() {
                cx.tell(server.client, Notice::PeerHint { hint });
            }
        }
    }
}
