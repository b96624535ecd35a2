//! What clients are asking for, by kind, by mount and by file.

use crate::handlers::profile::Operation;
use kinfs_load::{Load, TopTable};
use kinfs_proto::{meta::Request, ClientId, Ino};

/// The names of the counters, in the order of [`Operation`].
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

#[derive(Default)]
pub struct Activity {
    counts: [u64; NAMES.len()],
    top_table: TopTable,
}

impl Activity {
    /// Renewals are left out, or an idle mount would seem busy. So is what other ranks ask.
    pub fn requested(&mut self, client: ClientId, request: &Request<'_>, operation: Operation) {
        if *request != Request::Renew && !client.is_of_rank() {
            self.count(client, operation, request.subject());
        }
    }

    pub fn count(&mut self, client: ClientId, operation: Operation, file: Option<Ino>) {
        self.counts[operation as usize] += 1;
        self.top_table.enter(client, file, Load::ONE);
    }

    pub fn top_table(&self) -> &TopTable {
        &self.top_table
    }

    pub fn top_table_mut(&mut self) -> &mut TopTable {
        &mut self.top_table
    }

    pub fn stats(&self) -> impl Iterator<Item = (&'static str, u64)> {
        NAMES.into_iter().zip(self.counts)
    }
}
