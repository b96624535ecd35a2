//! What clients are asking for, by kind, by mount and by file.

use crate::session::parking::Ticket;
use crate::store::damage::path_of;
use crate::Engine;
use kinfs_proto::busy::{Load, TopTable};
use kinfs_proto::meta::{Deferred, Request};
use kinfs_proto::{ClientId, Ino};

/// No message has it.
const NOBODY: Ticket = Ticket(0);

#[derive(Clone, Copy)]
enum Operation {
    Lookup,
    GetAttr,
    List,
    Create,
    Remove,
    Rename,
    SetAttr,
    Grant,
    Inline,
    Lock,
    Other,
}

/// Their counters, in the same order.
const NAMES: [&str; Operation::Other as usize + 1] = [
    "ops_lookup",
    "ops_getattr",
    "ops_list",
    "ops_create",
    "ops_remove",
    "ops_rename",
    "ops_setattr",
    "ops_grant",
    "ops_inline",
    "ops_lock",
    "ops_other",
];

impl Operation {
    fn of(request: &Request<'_>) -> Self {
        use Request::*;
        match request {
            Lookup { .. } | Walk { .. } | Open { .. } | Locate { .. } => Self::Lookup,
            GetAttrs { .. } | GetXattrs { .. } | ReadLink { .. } => Self::GetAttr,
            List { .. } | Prefetch { .. } => Self::List,
            Create { .. } | CreateUnnamed { .. } | Link { .. } => Self::Create,
            Remove { .. } => Self::Remove,
            Rename { .. } => Self::Rename,
            SetAttrs { .. } | SetXattr { .. } | Publish { .. } | Truncate { .. } => Self::SetAttr,
            Acquire { .. } | Release { .. } => Self::Grant,
            ReadInline { .. } | Spill { .. } => Self::Inline,
            SetLock { .. } | TestLock { .. } => Self::Lock,
            _ => Self::Other,
        }
    }
}

#[derive(Default)]
pub struct Activity {
    counts: [u64; NAMES.len()],
    pub top_table: TopTable,
}

impl Activity {
    /// Renewals are left out, or an idle mount would seem busy. So is what other ranks ask.
    pub fn requested(&mut self, client: ClientId, request: &Request<'_>) {
        if !matches!(request, Request::Renew) && !client.is_of_rank() {
            self.count(client, Operation::of(request), request.subject());
        }
    }

    pub fn logged(&mut self, client: ClientId, change: &Deferred<'_>) {
        let request = crate::delegation::batch::request_for(change);
        let operation = request.as_ref().map_or(Operation::Inline, Operation::of);
        self.count(client, operation, change.inodes().next());
    }

    fn count(&mut self, client: ClientId, operation: Operation, file: Option<Ino>) {
        self.counts[operation as usize] += 1;
        self.top_table.enter(client, file, Load::ONE);
    }

    pub fn stats(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.into_iter().zip(self.counts)
    }
}

impl Engine {
    /// The busiest mounts and files. A change of a name counts for its directory.
    pub fn top_table(&self) -> &TopTable {
        &self.activity.top_table
    }

    /// A path of `ino`, if the cache has all of it. What that lacks is fetched, for the next call.
    pub fn cached_path(&mut self, ino: Ino) -> Option<Vec<u8>> {
        // Or the last request would wait for these fetches too.
        self.db.begin(NOBODY);
        let mut path = None;
        let _ = self.db.without_stalling(|| path = path_of(ino, |ino| self.home_of(ino)));
        path
    }
}
