//! The parts of the engine, side by side.

use crate::coherence::{has_room_for_hold, Coherence, Followers, Trimmer};
use crate::context::Context;
use crate::data::{Granter, Grants, Jobs, Peers, Promises, Space};
use crate::delegation::{top_up, Delegations};
use crate::locks::Locks;
use crate::namespace::{Heat, Orphans};
use crate::ranks::{Exporter, Layout, Upstream};
use crate::records::Inode;
use crate::session::Origin;
use crate::store::Reader;
use kinfs_proto::{ClientId, Error, Ino};

/// Everything that a handler can work on. Each part keeps its own state, and is given the other
/// parts that it needs as arguments.
pub struct Parts {
    pub cx: Context,
    pub coherence: Coherence,
    pub followers: Followers,
    pub trimmer: Trimmer,
    pub heat: Heat,
    pub orphans: Orphans,
    pub grants: Grants,
    pub jobs: Jobs,
    pub space: Space,
    pub promises: Promises,
    pub peers: Peers,
    pub delegations: Delegations,
    pub locks: Locks,
    pub layout: Layout,
    pub exporter: Exporter,
    pub upstream: Upstream,
}

impl Parts {
    /// Reads all that earlier clients may still be counting on, and the work that is unfinished.
    pub fn load(reader: &Reader<'_>, mut cx: Context) -> Result<Self, Error> {
        let mut promises = Promises::default();
        if cx.restart.in_grace() {
            promises.doubt();
        }
        Ok(Self {
            coherence: Coherence::default(),
            followers: Followers::default(),
            trimmer: Trimmer::default(),
            heat: Heat::default(),
            orphans: Orphans::load(reader, &mut cx)?,
            grants: Grants::load(reader, &mut cx)?,
            jobs: Jobs::load(reader, &mut cx)?,
            space: Space::default(),
            promises,
            peers: Peers::default(),
            delegations: Delegations::load(reader, &cx)?,
            locks: Locks::load(reader)?,
            layout: Layout::load(reader, &mut cx.store, cx.config.rank)?,
            exporter: Exporter::default(),
            upstream: Upstream::default(),
            cx,
        })
    }

    pub fn granter(&mut self) -> Granter<'_> {
        self.split().0
    }

    /// The two parts that the end of a delegation works on.
    pub fn split(&mut self) -> (Granter<'_>, &mut Delegations) {
        let Self { cx, coherence, grants, jobs, delegations, .. } = self;
        (Granter { cx, coherence, grants, jobs }, delegations)
    }

    /// The inode, if `client` holds it.
    pub fn held(&self, client: ClientId, ino: Ino) -> Option<&Inode> {
        self.coherence.holds.held(&self.cx.store, client, ino)
    }

    /// Whether `client` may get a hold on `ino`, or on an inode that is to be made.
    pub fn has_room_for_hold(&self, client: ClientId, ino: Option<Ino>) -> bool {
        has_room_for_hold(&self.cx, &self.coherence.holds, client, ino)
    }

    /// Whether `ino` is, or may be, delegated to a client other than `client`.
    pub fn is_delegated_away(&self, client: ClientId, ino: Ino) -> bool {
        self.delegations.other_delegate(&self.cx.store, client, ino).is_some()
    }

    /// Whether the sender of a request could ever defer a change to the namespace, and has room to.
    pub fn may_defer(&self, from: &Origin) -> bool {
        self.cx.config.directory_grants
            && !from.credential.read_only
            && !from.credential.scope.squashed
            && self.has_room_for_hold(from.client, None)
            && !self.cx.store.is_short()
            && !self.exporter.is_draining()
    }

    /// Tops up what is reserved for the sender of a request, whose reply must have no fact yet.
    pub fn top_up(&mut self, from: &Origin) {
        // Each number may become an inode and a name, which are held whether there is room or not.
        let room = self.cx.config.max_holds.saturating_sub(self.coherence.holds.total()) / 4;
        let numbers = if self.may_defer(from) { room } else { 0 };
        if !from.credential.read_only {
            top_up(&mut self.cx, &mut self.delegations, &mut self.space, from.client, numbers);
        }
    }
}
