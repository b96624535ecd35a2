//! Introducing readers to the clients that may have a file's pages.
//!
//! Nothing here is journalled, and nothing bears on what a client may trust: a wrong lead costs
//! time. What matters is who is named to whom. A reader believes what a holder sends, so only a host
//! that could have written the file is named, and only to one that may read it.

use crate::data::holders::Holder;
use crate::engine::call::{Call, Origin};
use crate::records::Inode;
use crate::session::client::Conn;
use crate::Engine;
use kinfs_proto::limits::{LARGE_FILE, MAX_BODY, MAX_PEER_HINTS, PEER_PAGE};
use kinfs_proto::meta::{CacheMode, Fact, Notice};
use kinfs_proto::peer::{key_in, sign, Opened, Peer, PeerHint, PeerStats};
use kinfs_proto::{busy::Load, data::Ticket};
use kinfs_proto::{ClientId, HashKey, Instant, Kind, List};
use std::net::IpAddr;
use std::time::Duration;

/// The table of holders has room for this part of the table of holds.
const SHARE: usize = 4;
/// For this long after it began, a reader is told of those who may overtake it.
const STILL_READING: Duration = Duration::from_secs(10);
/// Leads are added to a reply while that stays below this size, which leaves room for them.
const ROOM: usize = MAX_BODY - (4 << 10);

/// What a client that uses peers has said on its connection.
#[derive(Clone, Copy)]
pub struct Offer {
    pub key: HashKey,
    pub port: u16,
    /// Whether its pages may have come to it unprotected.
    pub clear: bool,
}

impl Inode {
    fn opened(&self) -> Opened {
        Opened { ino: self.ino(), generation: self.attrs.generation }
    }

    /// Whether clients may have pages of it that will not change within this generation.
    fn has_pages(&self) -> bool {
        let attrs = &self.attrs;
        attrs.kind == Kind::File && !attrs.inline && attrs.size > 0 && self.writer.is_none()
    }
}

impl Engine {
    /// The connection of `client`, if that uses peers and can be expected to answer.
    fn peering(&self, client: ClientId) -> Option<&Conn> {
        self.lease_end(client)?;
        self.conns.get(&self.clients.get(&client)?.conn?).filter(|conn| conn.offer.is_some())
    }

    /// What lets `reader` ask `holder` for `inode`, if both may.
    fn hint(
        &self,
        inode: &Inode,
        holder: &Holder,
        reader: &Conn,
        earlier: bool,
    ) -> Option<PeerHint> {
        let conn = self.peering(holder.client).filter(|conn| conn.client != reader.client)?;
        let Offer { key, port, clear } = conn.offer.filter(|offer| offer.port != 0)?;
        reader.offer.filter(|offer| offer.clear || !clear)?;
        conn.credential.may_rewrite(&inode.attrs).ok()?;
        reader.credential.may_read(&inode.attrs).ok()?;
        let local = |conn: &Conn| IpAddr::from(conn.host.ip).is_loopback();
        if local(conn) && !local(reader) {
            return None;
        }
        let file @ Opened { ino, generation } = inode.opened();
        let peer = Peer { client: holder.client, host: conn.host.id, ip: conn.host.ip, port };
        let mac = sign(&key_in(key, self.peer_epoch), &reader.host.id, file);
        let ticket = Ticket { ino, generation, mac, stored: false };
        Some(PeerHint { peer, ticket, earlier })
    }

    /// The best holders of `inode` for `client`, the best last, and that client's own entry.
    fn choose(
        &mut self,
        inode: &Inode,
        client: ClientId,
    ) -> (Vec<(Holder, PeerHint)>, Option<Holder>) {
        let wanted = inode.has_pages() && self.peering(client).is_some();
        let holders = if wanted { self.holders.ranked(inode.opened()) } else { Vec::new() };
        let own = holders.iter().find(|holder| holder.client == client).copied();
        let reader = holders.first().and_then(|_| self.peering(client));
        let Some(reader) = reader.filter(|_| self.cache_mode(inode) != CacheMode::Shared) else {
            return (Vec::new(), own);
        };
        let hint = |holder: &Holder| {
            let earlier = own.is_none_or(|own| holder.order < own.order);
            Some((*holder, self.hint(inode, holder, reader, earlier)?))
        };
        let mut chosen = Vec::from_iter(holders.iter().filter_map(hint).take(MAX_PEER_HINTS));
        if let Some((best, _)) = chosen.first() {
            self.holders.count_reader(inode.opened(), best.client);
        }
        self.counters.leads += chosen.len() as u64;
        chosen.reverse();
        (chosen, own)
    }

    /// Adds the holders of `inode`, which has just been described, to a reply that is going to have
    /// up to `more` other bytes.
    pub(crate) fn describe_holders(&mut self, call: &mut Call<'_>, inode: &Inode, more: usize) {
        if call.facts.bytes() + more < ROOM {
            let (chosen, _) = self.choose(inode, call.from.client);
            chosen.into_iter().for_each(|(_, hint)| call.facts.push(Fact::PeerHint { hint }));
        }
    }

    /// `client` has written `inode`, or has `begun` to read it.
    pub(crate) fn enter_holder(&mut self, client: ClientId, inode: &Inode, begun: Option<Instant>) {
        if inode.has_pages() && !inode.is_removed() && self.peering(client).is_some() {
            let most = self.config.max_holds / SHARE;
            self.holders.enter((inode.opened(), inode.attrs.size), client, begun, most);
        }
    }

    pub(crate) fn reported(
        &mut self,
        from: &Origin,
        opened: List<'_, Opened>,
        peer_stats: List<'_, PeerStats>,
    ) {
        for tally in peer_stats.iter() {
            self.counters.peer_pages_asked += u64::from(tally.asked);
            self.counters.peer_pages_got += u64::from(tally.got);
            if self.holds.held(from.client, tally.file.ino).is_some() {
                self.holders.tally(tally);
                let load =
                    Load { borrowed: u64::from(tally.got) * PEER_PAGE as u64, ..Load::default() };
                self.activity.top_table.enter(from.client, Some(tally.file.ino), load);
            }
        }
        for opened in opened.iter() {
            let inode = self.holds.held(from.client, opened.ino).copied();
            let Some(inode) = inode.filter(|inode| inode.opened() == opened) else { continue };
            self.enter_holder(from.client, &inode, Some(self.now));
            if inode.attrs.size >= LARGE_FILE {
                self.introduce(from.client, &inode);
            }
        }
    }

    /// Those who start on a file together have not been told of each other with its attributes.
    fn introduce(&mut self, client: ClientId, inode: &Inode) {
        let (chosen, own) = self.choose(inode, client);
        for (holder, hint) in chosen {
            self.tell(client, Notice::PeerHint { hint });
            let reading = holder.began.is_some_and(|began| self.now.since(began) < STILL_READING);
            let both = own.zip(self.peering(holder.client)).filter(|_| reading);
            let back = both.and_then(|(own, reader)| self.hint(inode, &own, reader, !hint.earlier));
            back.and_then(|hint| self.tell(holder.client, Notice::PeerHint { hint }));
        }
    }
}
