//! Users and groups, through the host's name service. These calls block.

use kinfs_proto::{limits::MAX_PRINCIPAL, upcall::Realm};
use nix::errno::Errno;
use nix::unistd::{Group, User};

/// The name of `id`, if it has one that can travel.
pub fn name_of(realm: Realm, id: u32) -> nix::Result<Option<String>> {
    let name = match realm {
        Realm::User => found(User::from_uid(id.into()))?.map(|user| user.name),
        Realm::Group => found(Group::from_gid(id.into()))?.map(|group| group.name),
    };
    // nix replaces bytes that are not UTF-8, which could give two users one name.
    Ok(name.filter(|name| {
        (1..=MAX_PRINCIPAL).contains(&name.len()) && !name.contains(char::REPLACEMENT_CHARACTER)
    }))
}

/// The id of `name`, if this host knows it.
pub fn id_of(realm: Realm, name: &[u8]) -> nix::Result<Option<u32>> {
    let Ok(name) = str::from_utf8(name) else { return Ok(None) };
    Ok(match realm {
        Realm::User => found(User::from_name(name))?.map(|user| user.uid.as_raw()),
        Realm::Group => found(Group::from_name(name))?.map(|group| group.gid.as_raw()),
    })
}

/// Some name services report an absent entry as an error; see getpwnam(3).
fn found<T>(result: nix::Result<Option<T>>) -> nix::Result<Option<T>> {
    match result {
        Err(Errno::ENOENT | Errno::ESRCH) => Ok(None),
        other => other,
    }
}
