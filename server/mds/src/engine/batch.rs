//! Applying a batch from a client's log, one change at a time.

use super::attempt::Attempt;
use crate::handlers::{logged, Next, Planner, Stop};
use kinfs_proto::meta::{Deferred, Notice};
use kinfs_proto::{Error, List};

/// How often the later changes of one batch are fetched ahead. A cache that has lost them so often
/// is too small for them, and fetching them all again for each change would take quadratic time.
const MAX_LOOKS_AHEAD: u8 = 16;

/// If the rest of the batch has to wait for the store, it comes again from its first change.
pub fn apply(attempt: &mut Attempt<'_>, first: u64, changes: List<'_, Deferred<'_>>) -> Next {
    let (from, client) = (attempt.from, attempt.from.client);
    if !attempt.journal_has_room() {
        return Next::AwaitStore;
    }
    for (index, change) in (0..).zip(changes.iter()) {
        let (log, number) = (attempt.parts.delegations.log(client), first.checked_add(index));
        if log.delegation_revoked || number.is_some_and(|number| number <= log.applied) {
            continue;
        }
        let planned = attempt.plan(|plan| {
            let planned = logged::plan(plan, &change);
            // Refusing the log for damage would lose changes that can be applied after a repair.
            let error = |stop| if let Stop::Failed(error) = stop { error } else { Error::Invalid };
            plan.reader.insist(planned.map_err(error))
        });
        let Some(planned) = planned else {
            look_ahead(attempt, changes.iter().skip(index as usize + 1));
            return Next::AwaitStore;
        };
        let (Some(number), Ok(planned)) = (number, planned) else {
            let (mut granter, delegations) = attempt.parts.split();
            delegations.revoke(&mut granter, client, "a deferred change is impossible");
            return Next::Done;
        };
        logged::apply(attempt.parts, client, number, planned);
        attempt.activity.count(client, logged::operation(&change), change.inodes().next());
    }
    let parts = &mut *attempt.parts;
    if parts.cx.sessions.is_ready(client) {
        parts.top_up(from);
    }
    let log = parts.delegations.log(client);
    parts.cx.tell(client, Notice::Applied { upto: log.applied });
    // Renames and links need no number, and would go on adding names to a full table.
    if log.delegated && !parts.has_room_for_hold(client, None) {
        parts.delegations.recall(&mut parts.cx, client);
    }
    Next::Done
}

/// Plans the `later` changes and drops the plans, so that what they miss is fetched side by side.
fn look_ahead<'a>(attempt: &mut Attempt<'_>, later: impl Iterator<Item = Deferred<'a>>) {
    if attempt.progress.looks_ahead < MAX_LOOKS_AHEAD {
        attempt.progress.looks_ahead += 1;
        attempt.db.look(|reader| {
            for change in later {
                _ = logged::plan(&mut Planner::new(attempt.parts, reader, attempt.from), &change);
            }
        });
    }
}
