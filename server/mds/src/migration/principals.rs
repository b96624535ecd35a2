//! In format 1, a user and a group of the same name could share one entry of the table of names.
//!
//! A record in the tables of a realm overrode such an entry, and an empty list of principals hid it.

use super::target::{rewrite_table, Target};
use crate::records::{from_value, keys::Key, Table};
use kinfs_proto::{decode, principal::Realm, List, PrincipalId};
use kinfs_store::maps::{Fault, Record};

/// The table from a shared name to its principal.
const PRINCIPALS: u8 = 14;
/// The table from a principal to its shared name.
const NAMES: u8 = 15;

/// Gives each realm its own copy of every shared name, and returns the number of damaged records.
/// Each of the two tables has every name, so one damaged record loses nothing.
pub fn split_shared_names(target: &mut dyn Target) -> Result<u64, Fault> {
    let mut damaged = 0;
    for table in [PRINCIPALS, NAMES] {
        rewrite_table(target, table, |target, records| {
            let shared = Vec::from_iter(records.iter().filter_map(shared_name));
            damaged += (records.len() - shared.len()) as u64;
            let mut changes = Vec::from_iter(records.iter().map(removal));
            for realm in [Realm::User, Realm::Group] {
                changes.extend(copies(target, realm, &shared)?);
            }
            Ok(changes)
        })?;
    }
    rewrite_table(target, Table::Principals as u8, |_, records| {
        let hides = |record: &&Record| {
            let list = from_value::<List<PrincipalId>>(record.value().unwrap_or_default());
            list.is_ok_and(|list| list.is_empty())
        };
        Ok(records.iter().filter(hides).map(removal).collect())
    })?;
    Ok(damaged)
}

fn removal(record: &Record) -> Record {
    Record::new(record.key(), None)
}

/// What a record of either table says, unless it is damaged.
fn shared_name(record: &Record) -> Option<(PrincipalId, &[u8])> {
    let value = record.value().filter(|value| !value.is_empty())?;
    match record.key().split_first()? {
        (&PRINCIPALS, name) => Some((decode(value).ok()?, name)),
        (_, number) => Some((PrincipalId(u64::from_be_bytes(number.try_into().ok()?)), value)),
    }
}

/// The records that `realm` lacks for the `shared` names, except those that it has renamed.
fn copies(
    target: &mut dyn Target,
    realm: Realm,
    shared: &[(PrincipalId, &[u8])],
) -> Result<Vec<Record>, Fault> {
    let keys =
        |&(principal, name)| [Key::principal_name(realm, principal), Key::principals(realm, name)];
    let found = target.get_all(&Vec::from_iter(shared.iter().flat_map(keys)))?;
    let mut copies = Vec::new();
    for (&(principal, name), [own_name, own_list]) in shared.iter().zip(found.as_chunks().0) {
        if own_name.value().is_none() && own_list.value().is_none() {
            copies.push(Record::new(own_name.key(), Some(name)));
            copies.push(Key::principals(realm, name).with(&List::new(&[principal])));
        }
    }
    Ok(copies)
}
