//! Which inodes are delegated to which client, and how delegations end.

use super::runs::Runs;
use crate::context::{Contention, Context};
use crate::data::Granter;
use crate::records::{Log, Table};
use crate::schedule::Timer;
use crate::store::{Reader, Store};
use kinfs_proto::{meta::Notice, ClientId, Error, Ino, Instant};
use rustc_hash::FxHashMap;
use std::collections::BTreeSet;

/// The state of one client's delegation. Every session has one.
#[derive(Default)]
struct State {
    log: Log,
    /// How many delegations the client has had before. A mark from one of those is void.
    serial: u64,
    /// The number of `ReturnDelegation`s on the client's connection.
    term: u32,
    recalled: bool,
    contention: Option<Contention>,
}

/// The mark on a delegated inode. It goes with the delegate's hold.
struct Mark {
    delegate: ClientId,
    serial: u64,
}

#[derive(Default)]
pub struct Delegations {
    clients: FxHashMap<ClientId, State>,
    marks: FxHashMap<Ino, Mark>,
    /// The clients that had a delegation when the server stopped. Nobody knows what it covers.
    unknown: BTreeSet<ClientId>,
    pub(super) runs: Runs,
}

impl Delegations {
    pub fn load(reader: &Reader<'_>, cx: &Context) -> Result<Self, Error> {
        let mut all = Self::default();
        for client in cx.sessions.clients() {
            let log: Log = reader.get(&Table::Logs.key([client.0]))?.unwrap_or_default();
            all.unknown.extend(log.delegated.then_some(client));
            all.clients.insert(client, State { log, ..State::default() });
        }
        Ok(all)
    }

    /// Notes that `client` has attached on a new connection.
    pub fn attach(&mut self, client: ClientId) {
        self.clients.entry(client).or_default().term = 0;
    }

    /// Forgets a client whose session has ended.
    pub fn remove(&mut self, cx: &mut Context, client: ClientId) {
        self.end(cx, client);
        self.clients.remove(&client);
        cx.store.remove(Table::Logs.key([client.0]));
    }

    pub fn log(&self, client: ClientId) -> Log {
        self.clients.get(&client).map(|state| state.log).unwrap_or_default()
    }

    /// Changes a client's [`Log`], and journals it if that made a difference.
    pub fn update_log(
        &mut self,
        store: &mut Store,
        client: ClientId,
        update: impl FnOnce(&mut Log),
    ) {
        let Some(State { log, .. }) = self.clients.get_mut(&client) else { return };
        let before = *log;
        update(log);
        if *log != before {
            store.put(Table::Logs.key([client.0]), log);
        }
    }

    /// The clients that may have a delegation, in order.
    pub fn delegates(&self) -> BTreeSet<ClientId> {
        self.clients.iter().filter(|(_, it)| it.log.delegated).map(|(&client, _)| client).collect()
    }

    /// The clients whose delegation is from before the restart.
    pub fn unknown(&self) -> &BTreeSet<ClientId> {
        &self.unknown
    }

    pub fn delegate_of(&self, ino: Ino) -> Option<ClientId> {
        let &Mark { delegate, serial } = self.marks.get(&ino)?;
        (self.clients.get(&delegate)?.serial == serial).then_some(delegate)
    }

    /// A client other than `client` that `ino` is delegated to, or may have been before the
    /// restart.
    pub fn other_delegate(&self, store: &Store, client: ClientId, ino: Ino) -> Option<ClientId> {
        let unknown = || {
            let other = self.unknown.iter().copied().find(|&other| other != client)?;
            (store.inode(ino).and_then(|inode| inode.writer) != Some(client)).then_some(other)
        };
        self.delegate_of(ino).filter(|&other| other != client).or_else(unknown)
    }

    /// The delegate in whose log an inode with the number `ino` may have been made.
    pub fn maker_of(&self, ino: Ino) -> Option<ClientId> {
        let has = |log: &Log| log.delegated && (log.begun.contains(ino) || log.fresh.contains(ino));
        self.clients.iter().find(|(_, state)| has(&state.log)).map(|(&client, _)| client)
    }

    /// The term under which more may be delegated to `client`, unless it has been recalled.
    pub fn term(&self, client: ClientId) -> Option<u32> {
        self.clients.get(&client).filter(|state| !state.recalled).map(|state| state.term)
    }

    /// Delegates an inode to a client that holds it.
    pub fn delegate(&mut self, store: &mut Store, client: ClientId, ino: Ino) {
        let Some(state) = self.clients.get(&client) else { return };
        self.marks.insert(ino, Mark { delegate: client, serial: state.serial });
        self.update_log(store, client, |log| log.delegated = true);
    }

    /// Notes that `client` has lost its hold on `ino`, which may have been the `last` hold.
    pub fn hold_ended(&mut self, client: ClientId, ino: Ino, last: bool) {
        if self.marks.get(&ino).is_some_and(|mark| mark.delegate == client) {
            self.marks.remove(&ino);
        }
        if last {
            self.runs.forget(ino);
        }
    }

    /// Whether a request of `client` for `ino` would end another client's run of changes.
    pub fn has_other_run(&self, client: ClientId, ino: Ino) -> bool {
        self.runs.runner(ino).is_some_and(|runner| runner != client)
    }

    /// Notes that a request of `client` has come to the gate of `ino`.
    pub fn visited(&mut self, client: ClientId, ino: Ino, now: Instant) {
        let delegate = self.delegate_of(ino).filter(|&delegate| delegate != client);
        let causes_recall = delegate.and_then(|delegate| self.term(delegate)).is_some();
        self.runs.visited(ino, client, causes_recall, now);
    }

    pub fn prefetched(&mut self, dir: Ino) {
        self.runs.prefetched(dir);
    }

    /// Starts to wait for `delegate`. Returns true if its delegation has been revoked at once.
    pub fn await_return(&mut self, granter: &mut Granter<'_>, delegate: ClientId) -> bool {
        let Some(lease_end) = granter.cx.lease_end(delegate) else {
            self.revoke(
                granter,
                delegate,
                "the lease ended while another mount waited for the log",
            );
            return true;
        };
        granter.cx.timers.arm(Timer::Delegate(delegate), lease_end);
        if let Some(state) = self.clients.get_mut(&delegate) {
            state.contention = Some(granter.cx.contend(delegate, state.contention));
        }
        self.recall(granter.cx, delegate);
        false
    }

    pub fn recall(&mut self, cx: &mut Context, delegate: ClientId) {
        let Some(state) = self.clients.get_mut(&delegate) else { return };
        // A client that is not ready returns its delegation by becoming so.
        if !std::mem::replace(&mut state.recalled, true) && cx.sessions.is_ready(delegate) {
            cx.counters.delegation_recalls += 1;
            cx.tell(delegate, Notice::RecallDelegation { term: state.term });
        }
    }

    /// Takes in a `ReturnDelegation`.
    pub fn returned(&mut self, cx: &mut Context, client: ClientId) {
        self.clients.entry(client).and_modify(|state| state.term = state.term.wrapping_add(1));
        self.end(cx, client);
    }

    pub fn end(&mut self, cx: &mut Context, client: ClientId) {
        let Some(state) = self.clients.get_mut(&client) else { return };
        (state.serial, state.recalled, state.contention) = (state.serial + 1, false, None);
        self.update_log(&mut cx.store, client, |log| log.delegated = false);
        self.unknown.remove(&client);
        cx.parking.wake_for_delegate(client);
    }

    /// Ends a client's delegation, and refuses the rest of its log.
    pub fn revoke(&mut self, granter: &mut Granter<'_>, client: ClientId, reason: &'static str) {
        let cx = &mut *granter.cx;
        cx.counters.delegation_revocations += 1;
        // If a crash undid this, the log would be applied under the clients that have read since.
        cx.outbox.barrier();
        self.end(cx, client);
        self.update_log(&mut cx.store, client, |log| log.delegation_revoked = true);
        cx.close_conn_of(client, reason);
        // The bytes of its inline files may be in the log, and must not be published without it.
        for ino in Vec::from_iter(granter.grants.of(client)) {
            let inode = granter.cx.store.inode(ino);
            if inode.is_some_and(|inode| inode.attrs.inline && inode.writer == Some(client)) {
                granter.revoke(client, ino);
            }
        }
    }
}
