//! Messages that wait for the store, and that later ones must not overtake.
//!
//! Most requests that wait are parked, and hold up nothing. An ordered one heads its connection's
//! *backlog* instead, which is to the client as if the network were slow.

use crate::interface::ConnId;
use crate::session::Seq;
use crate::store::Rounds;
use kinfs_proto::RequestId;
use rustc_hash::FxHashMap;
use std::collections::VecDeque;

/// What has come of a message's waits for fetches.
#[derive(Default)]
pub struct Progress {
    pub rounds: Rounds,
    /// How often the rest of a batch has been fetched ahead.
    pub looks_ahead: u8,
}

pub struct Message {
    pub id: RequestId,
    pub body: Vec<u8>,
}

impl Message {
    fn cost(&self) -> usize {
        size_of::<Self>() + self.body.len()
    }
}

/// A message that has been given its place in the order of arrival.
pub struct Arrival {
    pub conn: ConnId,
    pub message: Message,
    pub seq: Seq,
    pub progress: Progress,
}

struct Backlog {
    head: Seq,
    behind: VecDeque<Message>,
}

#[derive(Default)]
pub struct InputQueue {
    heads: FxHashMap<Seq, Arrival>,
    backlogs: FxHashMap<ConnId, Backlog>,
    bytes: usize,
}

impl InputQueue {
    /// The size of the messages behind heads.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn has_backlog(&self, conn: ConnId) -> bool {
        self.backlogs.contains_key(&conn)
    }

    /// Adds `message` to the backlog of `conn`, or returns it if there is none.
    pub fn push(&mut self, conn: ConnId, message: Message) -> Option<Message> {
        let Some(backlog) = self.backlogs.get_mut(&conn) else { return Some(message) };
        self.bytes += message.cost();
        backlog.behind.push_back(message);
        None
    }

    /// Takes the next message from the backlog of `conn`, whose head has been handled.
    pub fn pop(&mut self, conn: ConnId) -> Option<Message> {
        let message = self.backlogs.get_mut(&conn)?.behind.pop_front()?;
        self.bytes -= message.cost();
        Some(message)
    }

    pub fn set_head(&mut self, head: Arrival) {
        let new = || Backlog { head: head.seq, behind: VecDeque::new() };
        self.backlogs.entry(head.conn).or_insert_with(new).head = head.seq;
        self.heads.insert(head.seq, head);
    }

    pub fn take_head(&mut self, seq: Seq) -> Option<Arrival> {
        self.heads.remove(&seq)
    }

    /// Drops the backlog of `conn`, and returns whether there was one.
    pub fn remove(&mut self, conn: ConnId) -> bool {
        let Some(Backlog { head, behind }) = self.backlogs.remove(&conn) else { return false };
        self.heads.remove(&head);
        self.bytes -= behind.iter().map(Message::cost).sum::<usize>();
        true
    }
}
