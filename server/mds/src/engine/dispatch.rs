//! Which handler each request has.

use super::attempt::Attempt;
use super::batch;
use crate::data::Offer;
use crate::delegation::Earning;
use crate::handlers::attrs::{GetAttrs, SetXattr};
use crate::handlers::keep::{plan_keep, plan_trace};
use crate::handlers::links::Rename;
use crate::handlers::lookup::Purpose;
use crate::handlers::{answer, attach, attrs, changes, contents, create, explain, keep, links};
use crate::handlers::{listing, locks, lookup, pins, principals, sessions, Next, Parts};
use crate::session::Phase;
use kinfs_proto::meta::{Outcome, Request};
use kinfs_proto::Error;

pub fn dispatch(attempt: &mut Attempt<'_>) -> Next {
    let (from, profile, client) = (attempt.from, attempt.profile, attempt.from.client);
    let edit = |edit, earning| changes::edit(profile, edit, earning);
    match *attempt.request {
        Request::Attach { path, root } => attempt.run(|plan| attach::attach(plan, path, root)),
        Request::Keep { inodes } => attempt.keep(|plan| plan_keep(plan, inodes)),
        Request::Trace { inodes } => attempt.keep(|plan| plan_trace(plan, inodes)),
        Request::Ready => attempt.apply(|parts| keep::ready(parts, from)),
        Request::Renew => attempt.run(|_| answer(|reply| reply.finish(Outcome::Done))),
        Request::Detach => attempt.run(|_| {
            answer(|reply| {
                reply.parts.cx.sessions.set_phase(from.conn, Phase::Detached);
                sessions::end_session(reply.parts, client);
                reply.finish(Outcome::Done)
            })
        }),
        Request::Ack { seen } => {
            attempt.apply(|it| it.coherence.acknowledge(&mut it.cx, client, seen))
        }
        Request::GiveBack { seen, inodes, names, accessed } => attempt.apply(|parts| {
            accessed.iter().for_each(|accessed| sessions::note_access(parts, from, accessed));
            sessions::give_back(parts, client, seen, inodes, names);
        }),
        Request::Follow { ino, access, size } => attempt.apply(|parts| {
            let Parts { cx, coherence, followers, .. } = parts;
            if let Some(inode) = cx.store.inode(ino) {
                followers.follow(&mut coherence.holds, client, &inode.attrs, access, size);
            }
        }),
        Request::Batch { first, changes } => batch::apply(attempt, first, changes),
        Request::ReturnDelegation => {
            attempt.apply(|it| it.delegations.returned(&mut it.cx, client))
        }

        Request::Lookup { place } => {
            attempt.run(|plan| lookup::lookup(plan, place, Purpose::Lookup))
        }
        Request::Walk { place, rest } => {
            attempt.run(|plan| lookup::lookup(plan, place, Purpose::Walk(rest)))
        }
        Request::Locate { dir } => attempt.run(|plan| lookup::locate(plan, dir)),
        Request::Open { ino } => attempt.run(|plan| lookup::open_by_number(plan, ino)),
        Request::List { dir, from, to } => attempt.run(|plan| listing::list(plan, dir, from..to)),
        Request::Prefetch { dir, at, most } => {
            attempt.run(|plan| listing::prefetch(plan, dir, at, most))
        }
        Request::GetAttrs { ino, version, status, contents, hits } => attempt
            .run(|plan| attrs::get_attrs(plan, GetAttrs { ino, version, status, contents, hits })),
        Request::GetXattrs { ino } => attempt.run(|plan| attrs::get_xattrs(plan, ino)),
        Request::ReadLink { ino } => attempt.run(|plan| attrs::read_link(plan, ino)),
        Request::Explain { ino } => attempt.run(|plan| explain::explain(plan, ino)),

        Request::Create { caller, place, inode, write } => {
            let next = attempt.run(|plan| {
                let created = create::create(plan, caller, place, &inode, write, None)?;
                edit(created, Earning::Added(place.dir))
            });
            let Next::Refuse(Error::Exists) = next else { return next };
            attempt.run(|plan| lookup::lookup(plan, place, Purpose::Create))
        }
        Request::CreateUnnamed { caller, dir, inode } => attempt
            .run(|plan| edit(create::create_unnamed(plan, caller, dir, &inode)?, Earning::Nothing)),
        Request::Link { caller, place, ino } => attempt
            .run(|plan| edit(links::link(plan, caller, place, ino)?, Earning::Added(place.dir))),
        Request::Remove { caller, place, ino, directory } => attempt.run(|plan| {
            edit(links::remove(plan, caller, place, ino, directory)?, changes::removal(plan, place))
        }),
        Request::Rename { caller, from, to, moved, replaced, mode } => attempt.run(|plan| {
            let renamed = links::rename(plan, caller, Rename { from, to, moved, replaced, mode })?;
            edit(renamed, Earning::Renamed { from: from.dir, to: to.dir })
        }),
        Request::SetAttrs { caller, ino, changes } => attempt.run(|plan| {
            edit(attrs::set_attrs(plan, caller, ino, changes)?, Earning::SetAttrs(ino))
        }),
        Request::SetXattr { caller, ino, name, value, mode, permissions } => attempt.run(|plan| {
            let set = SetXattr { ino, name, value, mode, permissions };
            edit(attrs::set_xattr(plan, caller, set)?, Earning::Nothing)
        }),

        Request::Acquire { ino, grant } => attempt.run(|plan| contents::acquire(plan, ino, grant)),
        Request::Publish { ino, written } => {
            attempt.run(|plan| contents::publish(plan, ino, written))
        }
        Request::Truncate { ino, written } => {
            attempt.run(|plan| contents::truncate(plan, ino, written))
        }
        Request::Release { ino, written, writing } => {
            attempt.run(|plan| contents::release(plan, profile, ino, written, writing))
        }
        Request::ReadInline { ino, ahead } => {
            attempt.run(|plan| contents::read_inline(plan, ino, ahead))
        }
        Request::Spill { ino } => attempt.run(|plan| contents::spill(plan, ino)),
        Request::CountInodes => attempt.run(contents::count_inodes),
        Request::Promise { held, needed, wanted } => {
            attempt.apply(|it| it.promises.state(&mut it.cx, from, held, needed, wanted))
        }
        Request::Offer { key, port, clear } => {
            attempt.apply(|it| it.peers.set_offer(from.conn, Some(Offer { key, port, clear })))
        }
        Request::Report { opened, peer_stats } => {
            let Parts { cx, coherence, peers, .. } = attempt.parts;
            for stats in peer_stats.iter() {
                peers.note_stats(cx, coherence, attempt.activity.top_table_mut(), client, stats);
            }
            opened.iter().for_each(|file| peers.note_opened(cx, coherence, client, file));
            Next::Done
        }

        Request::SetLock { ino, lock, wait } => {
            attempt.run(|plan| locks::set_lock(plan, ino, lock, wait))
        }
        Request::TestLock { ino, lock } => attempt.run(|plan| locks::test_lock(plan, ino, lock)),
        Request::CancelWait { ino, lock } => {
            attempt.apply(|it| it.locks.cancel_wait(client, ino, lock))
        }

        Request::Intern { realm, name } => {
            attempt.run(|plan| principals::intern(plan, realm, name))
        }
        Request::NameOf { realm, principal } => {
            attempt.run(|plan| principals::name_of(plan, realm, principal))
        }
        Request::ListPrincipals { realm, page } => {
            attempt.run(|plan| principals::list(plan, realm, page))
        }
        Request::RenamePrincipal { realm, renaming } => {
            attempt.run(|plan| principals::rename(plan, realm, renaming))
        }

        Request::Pin { dir, rank } => attempt.run(|plan| pins::pin(plan, dir, rank)),
        Request::Above { rank } => attempt.run(|plan| pins::above(plan, rank)),
    }
}
