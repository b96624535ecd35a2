// SPDX-License-Identifier: GPL-2.0

//! Users and groups: this host's numbers, and the names that the server stores.

use crate::heap::Tree;
use crate::mount::Mount;
use crate::stats::Count;
use crate::sys::clock;
use crate::sys::errno::{EPROTO, ETIMEDOUT};
use crate::{helper::Answered, transport::Priority};
use core::time::Duration;
use kernel::prelude::*;
use kinfs_cache::Map;
use kinfs_proto::limits::{MAX_CACHED_IDS, MAX_PRINCIPAL};
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::upcall::{Answer, Question, Realm};
use kinfs_proto::{Instant, Who};

/// Who owns a file whose owner's name this host does not know.
pub(crate) const NOBODY: u32 = 65534;

/// How long an answer is used before the helper is asked again. Its tables tell nobody of changes.
const KNOWN_FOR: Duration = Duration::from_secs(600);
/// The same for a user that the host does not have, but may be about to get.
const UNKNOWN_FOR: Duration = Duration::from_secs(30);

/// Answers, each with the time until which it is fresh.
type Table<K, V> = Tree<(Realm, K), (V, Instant)>;

/// The mappings that a mount has learnt.
#[derive(Default)]
pub(crate) struct Ids {
    outward: Table<u32, Who>,
    inward: Table<Who, u32>,
}

fn remember<K: Ord + Copy, V>(table: &mut Table<K, V>, key: (Realm, K), value: V, known: bool) {
    if table.count() >= MAX_CACHED_IDS {
        *table = Table::default();
    }
    // Without memory the helper is asked again.
    let _ = table.insert(key, (value, clock::now() + if known { KNOWN_FOR } else { UNKNOWN_FOR }));
}

impl Mount {
    /// What the server calls this host's user or group `id`.
    pub(crate) fn who(&self, realm: Realm, id: u32) -> Result<Who> {
        if id == 0 {
            return Ok(Who::ROOT);
        }
        let cached = self.ids.lock().outward.get(&(realm, id)).copied();
        self.cached_or(cached, || {
            let who = match self.ask_helper(Question::NameOf { realm, id })?.answer()? {
                Answer::Name { name } if name.len() <= MAX_PRINCIPAL => self.intern(name)?,
                Answer::Name { .. } | Answer::Unknown => Who::numbered(id),
                _ => return Err(EIO),
            };
            let (mut ids, named) = (self.ids.lock(), who.number().is_none());
            remember(&mut ids.outward, (realm, id), who, named);
            if named {
                remember(&mut ids.inward, (realm, who), id, true);
            }
            Ok(who)
        })
    }

    /// This host's number for `who`.
    pub(crate) fn local_id(&self, realm: Realm, who: Who) -> Result<u32> {
        if let Some(id) = who.number() {
            return Ok(if id == u32::MAX { NOBODY } else { id });
        }
        let cached = self.ids.lock().inward.get(&(realm, who)).copied();
        self.cached_or(cached, || {
            let reply = self.meta().call(Request::NameOf { who }, Priority::Urgent)?;
            let Outcome::Bytes { bytes: name } = reply.outcome() else { return Err(EPROTO) };
            let id = match self.ask_helper(Question::IdOf { realm, name })?.answer()? {
                Answer::Id { id } => Some(id),
                Answer::Unknown => None,
                _ => return Err(EIO),
            };
            remember(&mut self.ids.lock().inward, (realm, who), id.unwrap_or(NOBODY), id.is_some());
            Ok(id.unwrap_or(NOBODY))
        })
    }

    /// An old answer is better than none, so that mounts keep working without the helper.
    fn cached_or<T>(
        &self,
        cached: Option<(T, Instant)>,
        ask: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        match cached {
            Some((value, until)) if clock::now() < until || !self.helper().is_running() => {
                Ok(value)
            }
            Some((value, _)) => ask().or(Ok(value)),
            None => ask(),
        }
    }

    fn intern(&self, name: &[u8]) -> Result<Who> {
        match self.meta().call(Request::Intern { name }, Priority::Urgent)?.outcome() {
            Outcome::Who { who } => Ok(who),
            _ => Err(EPROTO),
        }
    }

    fn ask_helper(&self, question: Question<'_>) -> Result<Answered> {
        self.stats().count(Count::Upcalls);
        self.helper().ask(question, &self.client.closed).map_err(|error| {
            if error != ETIMEDOUT {
                return error;
            }
            pr_err!("kinfs-helperd does not answer, so users and groups cannot be mapped\n");
            EIO
        })
    }
}
