// SPDX-License-Identifier: GPL-2.0

//! Users and groups: this host's numbers, and the names that the server stores.
//!
//! A name that this host does not know gets a [stand-in](kinfs_client::StandIns) id, which leads back to
//! that name. While the name service is out, the last answer is used, and without one the call fails:
//! a guess could give a file to somebody else, or let in a user whom an ACL keeps out.

use crate::clock;
use crate::heap::Tree;
use crate::helper::Answered;
use crate::mount::Mount;
use crate::stats::Count;
use core::time::Duration;
use kinfs_client::Priority;
use kinfs_client::{Map, NO_OWNER, STAND_INS};
use kinfs_proto::limits::{MAX_CACHED_IDS, MAX_PRINCIPAL};
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::upcall::{Answer, Question, Realm};
use kinfs_proto::{Instant, PrincipalId};
use sys::errno::{EPROTO, ETIMEDOUT};
use sys::memory::{self, Bytes};
use sys::prelude::*;

/// How long an answer is used before the helper is asked again. Its tables tell nobody of changes.
const KNOWN_FOR: Duration = Duration::from_secs(600);
/// How long an answer is used if the host may be about to get the account, or could not be asked.
const RETRY_AFTER: Duration = Duration::from_secs(15);
/// How long an account is remembered after the host has stopped knowing both its name and its number.
/// Some name services report an outage that way.
const REMEMBERED_FOR: Duration = Duration::from_secs(24 * 60 * 60);

/// Whether an answer is about an account of this host's.
#[derive(Clone, Copy)]
enum Account {
    None,
    Present,
    /// The host has had it, and was first found to lack it at this time.
    Vanished(Instant),
}

/// An answer of the host's name service.
#[derive(Clone, Copy)]
struct Cached<V> {
    value: V,
    /// When to ask again.
    until: Instant,
    account: Account,
    /// The [`principal_epoch`](kinfs_client::Shared::principal_epoch) at which the server was asked.
    epoch: u32,
}

impl<V: Copy> Cached<V> {
    fn known(value: V, epoch: u32) -> Self {
        Self { value, until: clock::now() + KNOWN_FOR, account: Account::Present, epoch }
    }

    fn unknown(value: V, epoch: u32) -> Self {
        Self { value, until: clock::now() + RETRY_AFTER, account: Account::None, epoch }
    }

    /// Keeps this answer for a little longer, for want of a better one.
    fn kept(self, epoch: u32) -> Self {
        Self { until: clock::now() + RETRY_AFTER, epoch, ..self }
    }

    fn is_fresh(&self, epoch: u32) -> bool {
        self.epoch == epoch && clock::now() < self.until
    }

    /// The answer to keep now that the host lacks the account, unless it has done so for too long.
    fn vanished(self, epoch: u32) -> Option<Self> {
        let since = match self.account {
            Account::None => return None,
            Account::Present => clock::now(),
            Account::Vanished(since) => since,
        };
        let kept = Self { account: Account::Vanished(since), ..self.kept(epoch) };
        (clock::now() < since + REMEMBERED_FOR).then_some(kept)
    }
}

/// This host's number for a stored user or group.
#[derive(Clone, Copy)]
pub(crate) struct LocalId {
    pub(crate) id: u32,
    /// When it is to be looked up again.
    pub(crate) until: Instant,
}

/// The mappings that a mount has learnt.
#[derive(Default)]
pub(crate) struct Ids {
    outward: Tree<(Realm, u32), Cached<PrincipalId>>,
    /// Each with its name, so that asking the host again takes no message to the server.
    inward: Tree<(Realm, PrincipalId), (Cached<u32>, Bytes)>,
    /// Until when the kernel's log gets no further line about the name service.
    quiet_until: Instant,
}

/// Enters `value`. A full table gives up the entry that follows it, or else its first.
fn remember<K: Ord + Copy + Default, V>(
    table: &mut Tree<(Realm, K), V>,
    key: (Realm, K),
    value: V,
) {
    if table.count() >= MAX_CACHED_IDS {
        let victim =
            table.first_from(&key).or_else(|| table.first_from(&(Realm::User, K::default())));
        victim.and_then(|victim| table.remove(&victim));
    }
    // Without memory the helper is asked again.
    let _ = table.insert(key, value);
}

/// The `last` answer in place of a failure of the name service.
fn or_last<V: Copy>(
    asked: Result<Cached<V>>,
    last: Option<Cached<V>>,
    epoch: u32,
) -> Result<Cached<V>> {
    asked.or_else(|error| last.filter(|_| error == EIO).map(|last| last.kept(epoch)).ok_or(error))
}

impl Mount {
    /// What the server calls this host's user or group `id`. `EINVAL` for a stand-in of nobody's.
    pub(crate) fn principal(&self, realm: Realm, id: u32) -> Result<PrincipalId> {
        if id == 0 || (self.options.stores_numbers() && !STAND_INS.contains(&id)) {
            return Ok(PrincipalId::numbered(id));
        }
        let epoch = self.shared.principal_epoch();
        let last = self.ids.lock().outward.get(&(realm, id)).copied();
        if let Some(fresh) = last.filter(|last| last.is_fresh(epoch)) {
            return Ok(fresh.value);
        }
        let cached = if STAND_INS.contains(&id) {
            let name = self.stand_ins.lock().name_of(id).map(memory::copied).ok_or(EINVAL)??;
            Cached::known(self.intern(realm, &name)?, epoch)
        } else {
            or_last(self.look_up_id(realm, id, last, epoch), last, epoch)?
        };
        remember(&mut self.ids.lock().outward, (realm, id), cached);
        Ok(cached.value)
    }

    fn look_up_id(
        &self,
        realm: Realm,
        id: u32,
        last: Option<Cached<PrincipalId>>,
        epoch: u32,
    ) -> Result<Cached<PrincipalId>> {
        let Some(name) = self.name_of(realm, id, last.is_some())? else {
            let remembered = last.and_then(|last| last.vanished(epoch));
            return Ok(remembered.unwrap_or(Cached::unknown(PrincipalId::numbered(id), epoch)));
        };
        let principal = self.intern(realm, &name)?;
        remember(&mut self.ids.lock().inward, (realm, principal), (Cached::known(id, epoch), name));
        Ok(Cached::known(principal, epoch))
    }

    /// This host's number for `principal`.
    pub(crate) fn local_id(&self, realm: Realm, principal: PrincipalId) -> Result<LocalId> {
        if let Some(id) = principal.number() {
            let id = if id == u32::MAX || STAND_INS.contains(&id) { NO_OWNER } else { id };
            return Ok(LocalId { id, until: Instant(u64::MAX) });
        }
        let epoch = self.shared.principal_epoch();
        let known = match self.ids.lock().inward.get(&(realm, principal)) {
            Some((cached, _)) if cached.is_fresh(epoch) => {
                return Ok(LocalId { id: cached.value, until: cached.until })
            }
            Some((cached, name)) => Some((*cached, memory::copied(name)?)),
            None => None,
        };
        let name = match &known {
            Some((cached, name)) if cached.epoch == epoch => memory::copied(name)?,
            _ => self.stored_name(realm, principal)?,
        };
        let last = match known {
            // What the host has said of a former name says nothing of this one.
            Some((former, former_name)) if former_name != name => {
                self.ids.lock().outward.remove(&(realm, former.value));
                None
            }
            known => known.map(|(cached, _)| cached),
        };
        let cached = or_last(self.look_up_name(realm, &name, last, epoch), last, epoch)?;
        let mut ids = self.ids.lock();
        remember(&mut ids.inward, (realm, principal), (cached, name));
        let present = matches!(cached.account, Account::Present);
        let outward = ids.outward.get(&(realm, cached.value)).map(|outward| outward.account);
        if present && matches!(outward, None | Some(Account::None)) {
            // Only to fall back on, since the id may have another name as well.
            let fallback = Cached { until: Instant(0), ..Cached::known(principal, epoch) };
            remember(&mut ids.outward, (realm, cached.value), fallback);
        }
        Ok(LocalId { id: cached.value, until: cached.until })
    }

    fn look_up_name(
        &self,
        realm: Realm,
        name: &[u8],
        last: Option<Cached<u32>>,
        epoch: u32,
    ) -> Result<Cached<u32>> {
        match self.ask_helper(Question::IdOf { realm, name }, last.is_some())?.answer()? {
            Answer::Id { id } if id != u32::MAX && !STAND_INS.contains(&id) => {
                return Ok(Cached::known(id, epoch))
            }
            Answer::Id { id } if self.is_time_to_complain() => {
                let (realm, name) = (realm.name(), name.escape_ascii());
                pr_err!(
                    "{realm} \"{name}\" has the id {id}, which kinfs reserves; give it another\n"
                );
            }
            _ => {}
        }
        match last.and_then(|last| last.vanished(epoch)) {
            // Unless its number has gone to another account.
            Some(last) if self.name_of(realm, last.value, true)?.is_none() => Ok(last),
            _ => Ok(Cached::unknown(self.stand_ins.lock().id_of(name).map_err(|_| ENOMEM)?, epoch)),
        }
    }

    /// The name that this host has for `id`, if it has one that can be stored.
    fn name_of(&self, realm: Realm, id: u32, has_last: bool) -> Result<Option<Bytes>> {
        match self.ask_helper(Question::NameOf { realm, id }, has_last)?.answer()? {
            Answer::Name { name } if name.len() <= MAX_PRINCIPAL => memory::copied(name).map(Some),
            _ => Ok(None),
        }
    }

    fn stored_name(&self, realm: Realm, principal: PrincipalId) -> Result<Bytes> {
        match self.client().call(Request::NameOf { realm, principal }, Priority::Urgent)?.outcome()
        {
            Outcome::Bytes { bytes } if bytes.len() <= MAX_PRINCIPAL => memory::copied(bytes),
            _ => Err(EPROTO),
        }
    }

    fn intern(&self, realm: Realm, name: &[u8]) -> Result<PrincipalId> {
        match self.client().call(Request::Intern { realm, name }, Priority::Urgent)?.outcome() {
            Outcome::PrincipalId { principal } => Ok(principal),
            _ => Err(EPROTO),
        }
    }

    fn is_time_to_complain(&self) -> bool {
        let (mut ids, now) = (self.ids.lock(), clock::now());
        let due = ids.quiet_until <= now;
        if due {
            ids.quiet_until = now + RETRY_AFTER;
        }
        due
    }

    /// Fails with `EIO` if the name service is out. A caller that `has_last` answer to fall back on
    /// does not wait for a helper to start.
    fn ask_helper(&self, question: Question<'_>, has_last: bool) -> Result<Answered> {
        if has_last && !self.client().dialer.helper.is_running() {
            return Err(EIO);
        }
        self.client().stats().count(Count::Upcalls);
        let answered = self.client().dialer.ask(question);
        let reason = match answered.as_ref().map(Answered::answer) {
            Ok(Ok(Answer::Name { .. } | Answer::Id { .. } | Answer::Unknown)) => return answered,
            Ok(Ok(Answer::Failed { reason, .. })) => reason,
            Ok(_) => "kinfs-helperd makes no sense",
            Err(&error) if error == ETIMEDOUT => "kinfs-helperd does not answer",
            Err(&error) => return Err(error),
        };
        self.client().stats().count(Count::NameFailures);
        if self.is_time_to_complain() {
            pr_err!("{reason}, so users and groups cannot be mapped\n");
        }
        Err(EIO)
    }
}
