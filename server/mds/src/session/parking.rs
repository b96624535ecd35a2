//! Requests that wait, and when to try them again. Each takes up one of its connection's slots.

use super::access::Credential;
use crate::interface::ConnId;
use crate::store::Rounds;
use crate::touch::{TouchSet, Touches};
use kinfs_proto::{limits::MAX_HOST_PARKED, ClientId, Ino, RequestId};
use std::collections::{BTreeMap, BTreeSet};

/// Requests of up to this many bytes are bounded well enough by their slots.
const SMALL: usize = 1 << 10;

/// A message's place in the order of arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Seq(pub u64);

/// Where a request has come from.
#[derive(Clone, Copy)]
pub struct Origin {
    pub conn: ConnId,
    pub id: RequestId,
    pub client: ClientId,
    pub credential: Credential,
    pub seq: Seq,
}

/// What a parked request waits for.
#[derive(Default)]
pub struct Wait {
    /// What the request is going to make untrue, and has told every holder of.
    pub claims: Touches,
    /// The file whose grants or job it waits for.
    pub file: Option<Ino>,
    /// The inode on which it waits for earlier requests.
    pub behind: Option<Ino>,
    /// The client whose `ReturnDelegation` it waits for.
    pub delegate: Option<ClientId>,
    /// Whether it has itself ended what it waited for, and only has to start again.
    pub over: bool,
    /// The request's waits for fetches, since it last waited for anything else.
    pub rounds: Rounds,
}

impl Wait {
    fn inodes(&self) -> impl Iterator<Item = Ino> + '_ {
        self.claims.iter().map(|touch| touch.ino).chain(self.file)
    }
}

/// How a request ranks among those that are woken together.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WakePriority {
    /// A `GetAttrs` goes first. It takes nothing from the others, and would starve behind writers.
    First,
    /// An `Acquire` keeps its place, and later ones for its file queue behind it.
    Queued,
    Normal,
}

pub struct Parked {
    pub from: Origin,
    pub host: [u8; 16],
    pub body: Vec<u8>,
    pub priority: WakePriority,
    pub wait: Wait,
}

fn under<K: Ord + Copy>(index: &BTreeSet<(K, Seq)>, key: K) -> impl Iterator<Item = Seq> + '_ {
    index.range((key, Seq(0))..=(key, Seq(u64::MAX))).map(|&(_, seq)| seq)
}

#[derive(Default)]
pub struct Parking {
    requests: BTreeMap<Seq, Parked>,
    by_slot: BTreeMap<(ConnId, usize), Seq>,
    /// The requests by the inodes of their claims, and by their file.
    watching: BTreeSet<(Ino, Seq)>,
    /// The requests by the inode on which they wait for earlier ones.
    behind: BTreeSet<(Ino, Seq)>,
    by_delegate: BTreeSet<(ClientId, Seq)>,
    claimed: TouchSet,
    woken_first: BTreeSet<Seq>,
    woken: BTreeSet<Seq>,
    /// The bytes of each host's requests that are not small.
    weights: BTreeMap<[u8; 16], usize>,
}

impl Parking {
    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn has(&self, seq: Seq) -> bool {
        self.requests.contains_key(&seq)
    }

    pub fn uses_slot(&self, conn: ConnId, slot: usize) -> bool {
        self.by_slot.contains_key(&(conn, slot))
    }

    /// The parked requests of `conn`.
    pub fn of(&self, conn: ConnId) -> impl Iterator<Item = Seq> + '_ {
        self.by_slot.range((conn, 0)..=(conn, usize::MAX)).map(|(_, &seq)| seq)
    }

    /// What the parked requests are going to make untrue.
    pub fn claimed(&self) -> &TouchSet {
        &self.claimed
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

    pub fn park(&mut self, parked: Parked) {
        let (Origin { conn, id, seq, .. }, wait) = (parked.from, &parked.wait);
        self.by_slot.insert((conn, id.slot()), seq);
        self.by_delegate.extend(wait.delegate.map(|delegate| (delegate, seq)));
        wait.claims.iter().for_each(|&touch| self.claimed.add(touch));
        self.watching.extend(wait.inodes().map(|ino| (ino, seq)));
        self.behind.extend(wait.behind.map(|ino| (ino, seq)));
        self.weigh(&parked, 1);
        let over = wait.over;
        self.requests.insert(seq, parked);
        if over {
            self.wake_each(vec![seq]);
        }
    }

    pub fn unpark(&mut self, seq: Seq) -> Option<Parked> {
        let parked = self.requests.remove(&seq)?;
        self.weigh(&parked, -1);
        self.by_slot.remove(&(parked.from.conn, parked.from.id.slot()));
        if let Some(delegate) = parked.wait.delegate {
            self.by_delegate.remove(&(delegate, seq));
        }
        for &touch in &parked.wait.claims {
            self.claimed.remove(touch);
        }
        for ino in parked.wait.inodes().chain(parked.wait.behind) {
            self.watching.remove(&(ino, seq));
            self.behind.remove(&(ino, seq));
        }
        Some(parked)
    }

    /// Forgets the requests of `conn`. The notices that they have sent are still waited for.
    pub fn abandon(&mut self, conn: ConnId) {
        for seq in Vec::from_iter(self.of(conn)) {
            if let Some(parked) = self.unpark(seq) {
                self.wake_those_behind(&parked.wait);
            }
        }
    }

    /// Whether a request that came before `seq` is going to change `ino` or get a grant on it.
    pub fn has_earlier(&self, ino: Ino, seq: Seq) -> bool {
        let earlier = under(&self.watching, ino).take_while(|&other| other < seq);
        earlier.filter_map(|other| self.requests.get(&other)).any(|parked| {
            parked.priority == WakePriority::Queued
                || parked.wait.claims.iter().any(|touch| touch.ino == ino)
        })
    }

    /// Whether some request is going to change `ino`, or waits for its grants.
    pub fn is_watched(&self, ino: Ino) -> bool {
        under(&self.watching, ino).next().is_some()
    }

    /// Wakes the requests that wait for `delegate` to return its delegation.
    pub fn wake_for_delegate(&mut self, delegate: ClientId) {
        self.wake_each(under(&self.by_delegate, delegate).collect());
    }

    /// Wakes the requests that wait for a notice, a grant or a job on `ino` to end.
    pub fn wake(&mut self, ino: Ino) {
        self.wake_each(under(&self.watching, ino).collect());
    }

    /// Wakes the requests that have queued behind one which no longer has this `wait`.
    pub fn wake_those_behind(&mut self, wait: &Wait) {
        self.wake_each(wait.inodes().flat_map(|ino| under(&self.behind, ino)).collect());
    }

    pub fn wake_all(&mut self) {
        self.wake_each(self.requests.keys().copied().collect());
    }

    fn wake_each(&mut self, requests: Vec<Seq>) {
        for seq in requests {
            match self.requests.get(&seq).map(|parked| parked.priority) {
                Some(WakePriority::First) => self.woken_first.insert(seq),
                _ => self.woken.insert(seq),
            };
        }
    }

    pub fn pop_woken(&mut self) -> Option<Seq> {
        self.woken_first.pop_first().or_else(|| self.woken.pop_first())
    }
}
