//! Requests that wait, and when to try them again. Each takes up one of its client's slots.

use crate::engine::call::{Origin, Wait};
use crate::session::client::Phase;
use crate::Engine;
use kinfs_proto::{limits::MAX_HOST_PARKED, ClientId, Ino};
use std::collections::{BTreeMap, BTreeSet};

/// Requests of up to this many bytes are bounded well enough by their slots.
const SMALL: usize = 1 << 10;

/// A request's place in the order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Ticket(pub u64);

/// Who goes first among those that are woken together.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Turn {
    /// A `GetAttrs`. It takes nothing from the others, and behind the next writer it would starve.
    Question,
    /// An `Acquire`, which later ones for its file queue behind.
    Acquire,
    Other,
}

pub struct Parked {
    pub from: Origin,
    pub host: [u8; 16],
    pub body: Vec<u8>,
    pub turn: Turn,
    pub wait: Wait,
}

impl Wait {
    fn inodes(&self) -> impl Iterator<Item = Ino> + '_ {
        self.claims.iter().map(|touch| touch.ino).chain(self.file)
    }
}

type Index = BTreeSet<(Ino, Ticket)>;

fn under(index: &Index, ino: Ino) -> impl Iterator<Item = Ticket> + '_ {
    index.range((ino, Ticket(0))..=(ino, Ticket(u64::MAX))).map(|&(_, ticket)| ticket)
}

#[derive(Default)]
pub struct Parking {
    requests: BTreeMap<Ticket, Parked>,
    /// By their claims and their file.
    watching: Index,
    /// By the inode on which they wait for earlier ones.
    behind: Index,
    /// By the owner that they wait for.
    rivals: BTreeSet<(ClientId, Ticket)>,
    /// Each with whether it can wait for the questions.
    woken: BTreeSet<(bool, Ticket)>,
    /// The bytes of each host's requests that are not small.
    weights: BTreeMap<[u8; 16], usize>,
}

impl Parking {
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn has(&self, ticket: Ticket) -> bool {
        self.requests.contains_key(&ticket)
    }

    pub fn has_room(&self, host: &[u8; 16], body: &[u8]) -> bool {
        body.len() <= SMALL || self.weights.get(host).unwrap_or(&0) + body.len() <= MAX_HOST_PARKED
    }

    fn weigh(&mut self, parked: &Parked, sign: isize) {
        if parked.body.len() > SMALL {
            let weight = self.weights.entry(parked.host).or_default();
            *weight = weight.saturating_add_signed(sign * parked.body.len() as isize);
            if *weight == 0 {
                self.weights.remove(&parked.host);
            }
        }
    }

    /// Whether a request that came before `ticket` is going to change `ino` or get a grant on it.
    pub fn has_earlier(&self, ino: Ino, ticket: Ticket) -> bool {
        let earlier = under(&self.watching, ino).take_while(|&other| other < ticket);
        earlier.filter_map(|other| self.requests.get(&other)).any(|parked| {
            parked.turn == Turn::Acquire || parked.wait.claims.iter().any(|touch| touch.ino == ino)
        })
    }

    /// Whether some request is going to change `ino`, or waits for its grants.
    pub fn is_watched(&self, ino: Ino) -> bool {
        under(&self.watching, ino).next().is_some()
    }

    /// `owner` owns nothing any more, or its lease may have ended.
    pub fn wake_rivals_of(&mut self, owner: ClientId) {
        let rivals = self.rivals.range((owner, Ticket(0))..=(owner, Ticket(u64::MAX)));
        self.wake_each(rivals.map(|&(_, ticket)| ticket).collect());
    }

    /// A notice, a grant or a cut on `ino` has ended.
    pub fn wake(&mut self, ino: Ino) {
        let tickets: Vec<_> = under(&self.watching, ino).collect();
        self.wake_each(tickets);
    }

    /// A request is no longer waiting for this.
    pub fn wake_those_behind(&mut self, wait: &Wait) {
        let tickets: Vec<_> = wait.inodes().flat_map(|ino| under(&self.behind, ino)).collect();
        self.wake_each(tickets);
    }

    pub fn wake_all(&mut self) {
        self.wake_each(self.requests.keys().copied().collect());
    }

    fn wake_each(&mut self, tickets: Vec<Ticket>) {
        for ticket in tickets {
            let question = self.requests.get(&ticket).is_some_and(|p| p.turn == Turn::Question);
            self.woken.insert((!question, ticket));
        }
    }

    pub fn pop_woken(&mut self) -> Option<Ticket> {
        self.woken.pop_first().map(|(_, ticket)| ticket)
    }
}

impl Engine {
    pub(crate) fn park(&mut self, parked: Parked) {
        let Origin { conn, client, id, ticket, .. } = parked.from;
        match (self.conns.get_mut(&conn), self.clients.get_mut(&client)) {
            (Some(conn), _) if conn.phase == Phase::New => conn.attaching = Some(ticket),
            (Some(_), Some(client)) => _ = client.parked.insert(id.slot(), ticket),
            _ => return,
        }
        self.parking.rivals.extend(parked.wait.owner.map(|owner| (owner, ticket)));
        parked.wait.claims.iter().for_each(|&touch| self.unsettled.claimed.add(touch));
        self.parking.watching.extend(parked.wait.inodes().map(|ino| (ino, ticket)));
        self.parking.behind.extend(parked.wait.behind.map(|ino| (ino, ticket)));
        self.parking.weigh(&parked, 1);
        let over = parked.wait.over;
        self.parking.requests.insert(ticket, parked);
        if over {
            self.parking.wake_each(vec![ticket]);
        }
    }

    pub(crate) fn unpark(&mut self, ticket: Ticket) -> Option<Parked> {
        let parked = self.parking.requests.remove(&ticket)?;
        self.parking.weigh(&parked, -1);
        let Origin { conn, client, id, .. } = parked.from;
        if let Some(conn) = self.conns.get_mut(&conn) {
            conn.attaching = None;
        }
        let slots = self.clients.get_mut(&client).map(|client| &mut client.parked);
        if let Some(slots) = slots.filter(|slots| slots.get(&id.slot()) == Some(&ticket)) {
            slots.remove(&id.slot());
        }
        if let Some(owner) = parked.wait.owner {
            self.parking.rivals.remove(&(owner, ticket));
        }
        for &touch in &parked.wait.claims {
            self.unsettled.claimed.remove(touch);
        }
        for ino in parked.wait.inodes().chain(parked.wait.behind) {
            self.parking.watching.remove(&(ino, ticket));
            self.parking.behind.remove(&(ino, ticket));
        }
        Some(parked)
    }

    /// Forgets a client's waiting requests. The notices that they sent are still waited for.
    pub(crate) fn abandon_requests(&mut self, client: ClientId) {
        let Some(client) = self.clients.get_mut(&client) else { return };
        for ticket in std::mem::take(&mut client.parked).into_values() {
            if let Some(parked) = self.unpark(ticket) {
                self.parking.wake_those_behind(&parked.wait);
            }
        }
    }
}
