//! The loop around the engine: take all that waits, handle it, and carry out the effects that
//! may leave. It never waits for the store.

use super::{damage::DamageLog, outbox::Outbox, QUEUE};
use crate::{clock, link::Job};
use kinfs_mds::{ConnId, Damage, Effect, Engine, Fault, Host, Input};
use kinfs_proto::{ClientId, Ino, Instant};
use std::collections::HashMap;
use std::{pin::pin, sync::Arc, time::Duration};
use tokio::sync::{mpsc, oneshot, Notify};
use tracing::{info, warn};

/// What the engine's thread is told.
pub enum Event {
    Opened {
        conn: ConnId,
        client: ClientId,
        host: Host,
        outbox: Arc<Outbox>,
    },
    Input(Input),
    /// The I/O server has found this file damaged.
    Damaged(Ino),
    /// The cache of entries may have this many bytes.
    Trim(usize),
    Stats(oneshot::Sender<Vec<(&'static str, u64)>>),
}

struct Peer {
    name: String,
    outbox: Arc<Outbox>,
}

pub struct Driver {
    engine: Engine,
    /// The connections whose messages still count.
    peers: HashMap<u64, Peer>,
    jobs: mpsc::UnboundedSender<Job>,
    /// How many of those the I/O server has yet to answer.
    unanswered: usize,
    damage: DamageLog,
}

impl Driver {
    pub fn new(engine: Engine, jobs: mpsc::UnboundedSender<Job>) -> Self {
        Self { engine, peers: HashMap::new(), jobs, unanswered: 0, damage: DamageLog::default() }
    }

    /// Runs until the store fails, and gives the fault and the number of unanswered jobs. Nothing
    /// that depends on a failed write is ever sent.
    pub async fn run(
        mut self,
        inbox: &mut mpsc::Receiver<Event>,
        progress: &Notify,
    ) -> Option<(Fault, usize)> {
        let mut events = Vec::new();
        let mut timer = pin!(tokio::time::sleep(Duration::ZERO));
        // Moving a timer can cost a system call, so it is only ever moved closer.
        let mut armed: Option<Instant> = None;
        loop {
            let now = clock::now();
            events.drain(..).for_each(|event| self.take(now, event));
            self.engine.handle(now, Input::Tick);
            let polled = self.engine.poll();
            for damage in self.engine.take_damage() {
                self.damage.log(&self.engine, &damage, now);
            }
            match polled {
                Ok(effects) => effects.into_iter().for_each(|effect| self.carry_out(effect)),
                Err(fault) => {
                    self.peers.values().for_each(|peer| peer.outbox.close());
                    return Some((fault, self.unanswered));
                }
            }

            if let Some(deadline) = self.engine.next_deadline() {
                if armed.is_none_or(|armed| deadline < armed) {
                    timer
                        .as_mut()
                        .reset(tokio::time::Instant::now() + deadline.since(clock::now()));
                    armed = Some(deadline);
                }
            }
            tokio::select! {
                biased;
                count = inbox.recv_many(&mut events, QUEUE), if !self.engine.is_full() => if count == 0 {
                    return None;
                },
                () = progress.notified() => {}
                () = &mut timer, if armed.is_some() => armed = None,
            }
        }
    }

    fn take(&mut self, now: Instant, event: Event) {
        match event {
            Event::Opened { conn, client, host, outbox } => {
                info!(host = host.name, "mount {:016x} connected", client.0);
                self.peers.insert(conn.0, Peer { name: host.name.clone(), outbox });
                self.engine.handle(now, Input::Connected { conn, client, host });
            }
            Event::Input(Input::Message { conn, .. }) if !self.peers.contains_key(&conn.0) => {}
            Event::Input(Input::Disconnected { conn }) => {
                self.peers.remove(&conn.0);
                self.engine.handle(now, Input::Disconnected { conn });
            }
            Event::Input(input) => {
                self.unanswered -= usize::from(matches!(input, Input::Stored { .. }));
                self.engine.handle(now, input)
            }
            Event::Damaged(ino) => self.damage.log(&self.engine, &Damage::of_contents(ino), now),
            Event::Trim(budget) => self.engine.trim_cache(budget),
            Event::Stats(reply) => drop(reply.send(self.engine.stats())),
        }
    }

    fn carry_out(&mut self, effect: Effect) {
        match effect {
            Effect::Send { conn, frame } => {
                let Some(peer) = self.peers.get(&conn.0) else { return };
                if peer.outbox.push(frame).is_err() {
                    warn!(host = peer.name, "closing a connection: it does not read its replies");
                    self.peers.remove(&conn.0);
                }
            }
            Effect::Close { conn, reason } => {
                let Some(peer) = self.peers.remove(&conn.0) else { return };
                info!(host = peer.name, "closing a connection: {reason}");
                peer.outbox.close();
            }
            // It fails only while the process is ending, and the engine asks again after a restart.
            Effect::Store { job, request, payload } => {
                self.unanswered += 1;
                self.jobs.send(Job { job, request, payload }).unwrap_or(())
            }
        }
    }
}
