//! Finding inodes, by name and by number.

use super::gate;
use super::plan::{answer, Apply, Planned, Planner};
use crate::namespace::Name;
use crate::records::{keys::Key, Scope};
use crate::store::require;
use kinfs_proto::limits::MAX_WALK;
use kinfs_proto::meta::{Entry, Outcome, Place, Target};
use kinfs_proto::{Error, Ino};

/// Why a name is looked up.
#[derive(Clone, Copy)]
pub enum Purpose<'a> {
    Lookup,
    /// The reply also describes as much of this path below the name as there is.
    Walk(&'a [u8]),
    /// A `Create` has found the name taken.
    Create,
}

pub fn lookup<'r>(
    plan: &mut Planner<'_>,
    mut place: Place<'r>,
    purpose: Purpose<'r>,
) -> Planned<impl Apply + 'r> {
    plan.searchable(place.dir)?;
    let rest = if let Purpose::Walk(rest) = purpose { rest } else { &[] };
    let names =
        rest.split(|&byte| byte == b'/').map_while(|name| kinfs_proto::Name::new(name).ok());
    let (mut names, mut steps) = (names.take(MAX_WALK - 1), Vec::with_capacity(1));
    loop {
        let Some(Target { ino, .. }) = plan.tree.target(place)? else {
            steps.push((place, None));
            break;
        };
        gate::pass(plan, ino)?;
        if steps.is_empty() {
            plan.check_room_for_hold(Some(ino))?;
        }
        let inode = plan.tree.load_at(place, ino)?;
        steps.push((place, Some(inode)));
        let enters = inode.is_dir()
            && plan.parts.layout.pinned(ino).is_none()
            && plan.from.credential.may_search(&inode.attrs).is_ok();
        let Some(name) = names.next().filter(|_| enters) else { break };
        place = Place { dir: ino, name };
    }
    let outcome = match steps[0].1.map(|inode| inode.ino()) {
        None => Outcome::Absent,
        Some(ino) if let Some(rank) = plan.parts.layout.pinned(ino) => {
            Outcome::Pinned { ino, rank }
        }
        Some(ino) if let Purpose::Create = purpose => Outcome::Exists { ino },
        Some(ino) => Outcome::Inode { ino },
    };
    answer(move |mut reply| {
        for (place, inode) in steps {
            let target = inode.map(|inode| Target { ino: inode.ino(), kind: inode.attrs.kind });
            if target
                .is_some_and(|it| !reply.parts.has_room_for_hold(reply.from.client, Some(it.ino)))
            {
                break;
            }
            if let Some(inode) = inode.filter(|inode| inode.away.is_none()) {
                reply.describe(&inode);
                reply.describe_peers(&inode, 0);
            }
            let held = reply.parts.cx.store.name_at(place);
            reply.describe_name(place, Name { held, target });
        }
        reply.parts.cx.counters.walks += u64::from(matches!(purpose, Purpose::Walk(_)));
        reply.finish(outcome)
    })
}

pub fn locate(plan: &mut Planner<'_>, dir: Ino) -> Planned<impl Apply> {
    let (tree, scope) = (plan.tree, plan.from.credential.scope);
    let inode =
        if plan.parts.layout.pinned(dir).is_some() { tree.load(dir) } else { plan.held(dir) }?;
    require(inode.is_dir(), Error::NotDirectory)?;
    // Waiting for later changes too would let a busy directory starve this request.
    plan.await_earlier(dir)?;
    let root = plan.cx.sessions.conn(plan.from.conn).map_or(dir, |conn| conn.root);
    let confined = root != Ino::ROOT || scope != Scope::WHOLE;
    // The client drops a directory that is not found, so that must not rest on doubtful replicas.
    if confined {
        plan.await_replicas()?;
    }
    let home = inode.home;
    require(!inode.is_removed() && dir != root, Error::NotFound)?;
    // The entry is fetched side by side with the ancestors.
    let entry = plan.reader.bytes(&Key::entry(home));
    let reached =
        !confined || (tree.is_within(home.dir, root)? && tree.reaches_into(scope, home.dir)?);
    require(reached, Error::NotFound)?;
    plan.check_room_for_hold(Some(home.dir))?;
    let parent = tree.load(home.dir)?;
    let entry = entry?.ok_or_else(|| plan.reader.missing("a directory's entry"))?;
    let name = plan.reader.parse::<Entry>(&entry)?.name.as_bytes().to_vec();
    answer(move |mut reply| {
        let name = kinfs_proto::Name::new(&name).expect("it was a name");
        reply.describe(&parent);
        reply.finish(Outcome::Located { place: Place { dir: home.dir, name } })
    })
}

pub fn open_by_number(plan: &mut Planner<'_>, ino: Ino) -> Planned<impl Apply> {
    let (inode, scope) = (plan.tree.find(ino)?.ok_or(Error::Stale)?, plan.from.credential.scope);
    if !plan.holds(ino) {
        if scope != Scope::WHOLE {
            plan.await_replicas()?;
        }
        require(!inode.is_removed() && plan.tree.reaches(scope, &inode)?, Error::Stale)?;
        plan.check_room_for_hold(Some(ino))?;
    }
    answer(move |mut reply| {
        reply.describe(&inode);
        reply.describe_peers(&inode, 0);
        reply.finish(Outcome::Inode { ino })
    })
}
