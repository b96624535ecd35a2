//! What one process has seen on the board, and for how long.

use super::role::{Holder, Office};
use super::{revoked::EPOCH, transfer::TRANSFER, Board, Transfer};
use crate::clock;
use anyhow::{Context, Result};
use kinfs_proto::{limits::MAX_SHARES, Instant};
use kinfs_rados::Pairs;
use std::{collections::BTreeMap, time::Duration};

/// The most that the time between two looks counts for. While Ceph does not answer this process, it
/// may not be answering the holders either.
const STEP: Duration = Duration::from_secs(1);
/// A claim that stands still for this long has been given up.
const CLAIM: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub struct View {
    keys: BTreeMap<String, Sighting>,
    holders: BTreeMap<Office, Holder>,
    at: Instant,
}

#[derive(Clone)]
struct Sighting {
    value: Vec<u8>,
    /// For how long it has had that, at least.
    still: Duration,
}

pub fn claim_key(share: u8) -> String {
    format!("claim.{share}")
}

impl View {
    /// A first look at `board`.
    pub fn of(board: &Board) -> Result<Self> {
        Self::default().next(board)
    }

    /// This, after another look.
    pub fn next(&self, board: &Board) -> Result<Self> {
        let keys = Office::all().map(Office::key).chain((0..MAX_SHARES as u8).map(claim_key));
        let pairs =
            board.read_all(&Vec::from_iter(keys.chain([EPOCH, TRANSFER].map(String::from))));
        self.with(pairs.context("cannot read the board in Ceph")?, clock::now())
    }

    fn with(&self, pairs: Pairs, now: Instant) -> Result<Self> {
        let sighting = |(key, value): (String, Vec<u8>)| {
            let before = self.keys.get(&key).filter(|before| before.value == value);
            let still = before.map(|before| before.still + now.since(self.at).min(STEP));
            (key, Sighting { value, still: still.unwrap_or_default() })
        };
        let keys = pairs.into_iter().filter(|(_, value)| !value.is_empty()).map(sighting).collect();
        let mut view = Self { keys, holders: BTreeMap::new(), at: now };
        for office in Office::all() {
            if let value @ [_, ..] = view.value(&office.key()) {
                let holder = serde_json::from_slice(value);
                let unreadable = || format!("the board's entry for {office} is unreadable");
                view.holders.insert(office, holder.with_context(unreadable)?);
            }
        }
        Ok(view)
    }

    pub fn value(&self, key: &str) -> &[u8] {
        self.keys.get(key).map_or(&[], |sighting| &sighting.value)
    }

    /// Each office that has ever been held, in order, with its last holder.
    pub fn holders(&self) -> impl Iterator<Item = (Office, &Holder)> {
        self.holders.iter().map(|(&office, holder)| (office, holder))
    }

    /// Who holds `office`, alive or not.
    pub fn holder(&self, office: Office) -> Option<&Holder> {
        self.holders.get(&office).filter(|holder| !holder.gone)
    }

    /// For how long it has had no heartbeat, at least.
    pub fn silence(&self, office: Office) -> Duration {
        self.keys.get(&office.key()).map_or(Duration::ZERO, |sighting| sighting.still)
    }

    pub fn transfer(&self) -> Option<Transfer> {
        serde_json::from_slice(self.value(TRANSFER)).ok()
    }

    /// Whether the server whose own `share` it is waits for it.
    pub fn is_claimed(&self, share: u8) -> bool {
        self.keys.get(&claim_key(share)).is_some_and(|sighting| sighting.still < CLAIM)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn silence_counts_from_the_last_heartbeat_and_not_while_ceph_is_out_of_reach() {
        let (office, mut view) = (Office::Rank(0), View::default());
        let silences = [(0, 1), (500, 1), (1000, 2), (1500, 2), (61_500, 2)].map(|(ms, beat)| {
            let entry = (office.key(), Holder { beat, ..Holder::default() }.encode());
            view = view.with(vec![entry], Instant(0) + Duration::from_millis(ms)).unwrap();
            view.silence(office).as_millis()
        });
        assert_eq!(silences, [0, 500, 0, 500, 1500]);
    }
}
