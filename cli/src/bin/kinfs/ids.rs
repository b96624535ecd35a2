//! `kinfs ids`, through extended attributes that the module answers itself.

use crate::attribute;
use crate::screen::Screen;
use crate::table::{self, Head::*};
use anyhow::{anyhow, Context, Result};
use kinfs_auth::printable;
use kinfs_cli::arguments::{Ids, IdsChange};
use kinfs_proto::limits::{MAX_MERGED_PRINCIPALS, MAX_PRINCIPAL, MAX_XATTR_VALUE};
use kinfs_proto::meta::AclLine;
use kinfs_proto::principal::{Owners, Principal, Realm, Renaming, OWNERS_XATTR};
use kinfs_proto::{decode, to_vec, List, PrincipalId};
use rustix::fs::{getxattr, setxattr, XattrFlags};
use rustix::io::Errno;
use serde::Serialize;
use std::collections::{BTreeMap, BTreeSet};
use std::{ffi::OsStr, fmt, os::unix::ffi::OsStrExt, path::Path};

const OTHER_RELEASE: &str = "the kinfs module is of another release than this command";

/// A user or a group, as it is stored.
#[derive(Serialize)]
#[serde(untagged)]
enum Stored {
    Name(String),
    Number(u32),
    /// A name that the server's table has lost.
    Lost,
}

impl fmt::Display for Stored {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(&printable(name)),
            Self::Number(number) => write!(f, "{number} (stored as a number)"),
            Self::Lost => f.write_str("(a name that is lost; run \"kinfs check\")"),
        }
    }
}

/// A line of an ACL that names a user or a group.
#[derive(Serialize)]
struct AclEntry {
    default: bool,
    kind: &'static str,
    id: Stored,
}

#[derive(Serialize)]
struct Report {
    user: Stored,
    group: Stored,
    acl: Vec<AclEntry>,
    users: BTreeSet<String>,
    groups: BTreeSet<String>,
}

/// The server's table of the names of users, or of groups.
struct Names(BTreeMap<PrincipalId, String>);

impl Names {
    fn read(path: &Path, realm: Realm) -> Result<Self> {
        let (mut names, mut value) = (BTreeMap::new(), vec![0; MAX_XATTR_VALUE]);
        for page in 0u32.. {
            let len = match getxattr(path, format!("{}{page}", realm.page_xattr()), &mut value[..])
            {
                Err(Errno::NODATA) => break,
                len => len
                    .map_err(|errno| attribute::refusal("list the stored names at", path, errno))?,
            };
            let principals: List<Principal> = decode(&value[..len]).context(OTHER_RELEASE)?;
            let text = |name| String::from_utf8_lossy(name).into_owned();
            names.extend(
                principals.iter().map(|Principal { principal, name }| (principal, text(name))),
            );
        }
        Ok(Self(names))
    }

    fn stored(&self, principal: PrincipalId) -> Stored {
        match principal.number() {
            Some(0) => Stored::Name("root".into()),
            Some(number) => Stored::Number(number),
            None => self.0.get(&principal).cloned().map_or(Stored::Lost, Stored::Name),
        }
    }
}

pub fn run(Ids { json, path, change }: Ids) -> Result<String> {
    match change {
        Some(IdsChange::Rename { path, user, old, new, .. }) => {
            let realm = if user { Realm::User } else { Realm::Group };
            rename(&path, realm, &old, &new)
        }
        None => show(&path.context("name a file or a directory")?, json),
    }
}

fn show(path: &Path, json: bool) -> Result<String> {
    let value = attribute::read(path, OWNERS_XATTR, "owners")?;
    let owners: Owners = decode(&value).context(OTHER_RELEASE)?;
    let (users, groups) = (Names::read(path, Realm::User)?, Names::read(path, Realm::Group)?);
    let entry = |default, line: AclLine| {
        let realm = AclLine::realm_of(line.tag)?;
        let names = if realm == Realm::User { &users } else { &groups };
        Some(AclEntry { default, kind: realm.name(), id: names.stored(line.principal) })
    };
    let access = owners.access.iter().filter_map(|line| entry(false, line));
    let report = Report {
        user: users.stored(owners.user),
        group: groups.stored(owners.group),
        acl: access.chain(owners.default.iter().filter_map(|line| entry(true, line))).collect(),
        users: users.0.into_values().collect(),
        groups: groups.0.into_values().collect(),
    };
    Ok(if json { serde_json::to_string(&report)? + "\n" } else { render(&report) })
}

fn render(Report { user, group, acl, users, groups }: &Report) -> String {
    let mut text = format!("user   {user}\ngroup  {group}\n");
    for AclEntry { default, kind, id } in acl {
        text += &format!("acl    {}{kind}:{id}\n", if *default { "default:" } else { "" });
    }
    let rows =
        [(Realm::User, users), (Realm::Group, groups)].into_iter().flat_map(|(realm, names)| {
            names.iter().map(move |name| [realm.name().to_owned(), printable(name)])
        });
    let heads = [Text("KIND"), Text("NAME STORED IN THIS FILE SYSTEM")];
    text + "\n" + &table::render(Screen::measure(), heads, rows)
}

/// Renames a user or a group, and gives the text that is to be printed.
fn rename(path: &Path, realm: Realm, old: &OsStr, new: &str) -> Result<String> {
    // The names are read first, since another file system's refusal to set the attribute could be
    // any error.
    let merges = Names::read(path, realm)?.0.values().any(|name| name == new);
    let (kind, shown) = (realm.name(), printable(&old.to_string_lossy()));
    let value = to_vec(&Renaming { old: old.as_bytes(), new: new.as_bytes() });
    setxattr(path, realm.rename_xattr(), &value, XattrFlags::empty())
        .map_err(|errno| anyhow!("cannot rename the {kind} \"{shown}\": {}", explain(errno)))?;
    let merged = format!(
        "The {kind} \"{new}\" was stored already, and now has the files of \"{shown}\" too.\n"
    );
    Ok(if merges { merged } else { String::new() })
}

fn explain(errno: Errno) -> String {
    match errno {
        Errno::NOENT => "no such name is stored; \"kinfs ids PATH\" lists those that are, and \
             only chown changes an owner that is stored as a number"
            .into(),
        Errno::INVAL => "the two names must differ, and neither may be empty or \"root\"".into(),
        Errno::NAMETOOLONG | Errno::TOOBIG => format!("a name has at most {MAX_PRINCIPAL} bytes"),
        Errno::PERM | Errno::ACCESS => {
            "only root may rename, with a credential for the whole tree and no squashing".into()
        }
        Errno::NFILE => format!("at most {MAX_MERGED_PRINCIPALS} names can be merged into one"),
        _ => errno.to_string(),
    }
}
