//! The table of users' and groups' names. Inodes and ACLs store a name's place in it, so renaming a
//! user changes no inode.

use crate::engine::call::{require, Answer, Call};
use crate::records::keys::Key;
use crate::records::View;
use crate::Engine;
use kinfs_proto::limits::{MAX_MERGED_PRINCIPALS, MAX_PRINCIPAL, MAX_PRINCIPALS, PRINCIPAL_PAGE};
use kinfs_proto::meta::{Notice, Outcome};
use kinfs_proto::principal::{Principal, Realm, Renaming};
use kinfs_proto::{to_vec, Error, List, PrincipalId};
use std::collections::BTreeMap;

/// It is stored as the number zero. As a name it would be root on every other host, and nobody here
/// would notice.
const ROOT: &[u8] = b"root";

impl Engine {
    /// The principals that have `name`. There are several once a rename has merged two.
    pub(crate) fn principals_named(
        &self,
        realm: Realm,
        name: &[u8],
    ) -> Result<Vec<PrincipalId>, Error> {
        require(self.is_root_rank() && !name.is_empty() && !name.contains(&0), Error::Invalid)?;
        require(name.len() <= MAX_PRINCIPAL, Error::NameTooLong)?;
        match self.db.bytes(&Key::principals(realm, name))? {
            Some(bytes) => Ok(self.db.parse::<List<PrincipalId>>(&bytes)?.iter().collect()),
            None => Ok(Vec::new()),
        }
    }

    pub(crate) fn principal_name(
        &self,
        realm: Realm,
        principal: PrincipalId,
    ) -> Result<Vec<u8>, Error> {
        let name = self.db.bytes(&Key::principal_name(realm, principal))?;
        Ok(name.ok_or(Error::NotFound)?.to_vec())
    }

    /// None beyond the last page.
    pub(crate) fn page_of_principals(
        &self,
        realm: Realm,
        page: u32,
    ) -> Result<Option<BTreeMap<PrincipalId, Vec<u8>>>, Error> {
        let first = page.checked_mul(PRINCIPAL_PAGE);
        let Some(first) = first.filter(|&first| first < self.superblock.principals) else {
            return Ok(None);
        };
        let ends = [first, first + PRINCIPAL_PAGE].map(PrincipalId::named);
        let [from, to] = ends.map(|principal| Key::principal_name(realm, principal));
        let mut names = BTreeMap::new();
        self.db.scan_records(&from, &to, |key, name| {
            let principal = key.last_chunk().copied().map(u64::from_be_bytes).map(PrincipalId);
            names.extend(principal.map(|principal| (principal, name.to_vec())));
            Ok(true)
        })?;
        Ok(Some(names))
    }

    fn name_principals(&mut self, realm: Realm, name: &[u8], principals: &[PrincipalId]) {
        self.db.put(Key::principals(realm, name), &List::new(principals));
        for &principal in principals {
            self.db.put_bytes(Key::principal_name(realm, principal), name.to_vec());
        }
    }

    pub(crate) fn intern<'a>(&mut self, call: &Call<'a>, realm: Realm, name: &[u8]) -> Answer<'a> {
        let known = self.principals_named(realm, name)?.first().copied();
        if let Some(principal) = known.or((name == ROOT).then_some(PrincipalId::ROOT)) {
            return Ok(Outcome::PrincipalId { principal });
        }
        require(!call.from.credential.read_only, Error::ReadOnly)?;
        require((self.superblock.principals as usize) < MAX_PRINCIPALS, Error::NoSpace)?;
        let principal = PrincipalId::named(self.superblock.principals);
        self.superblock.principals += 1;
        self.save_superblock();
        self.name_principals(realm, name, &[principal]);
        Ok(Outcome::PrincipalId { principal })
    }

    pub(crate) fn name_of<'a>(
        &self,
        realm: Realm,
        principal: PrincipalId,
        scratch: &'a mut Vec<u8>,
    ) -> Answer<'a> {
        *scratch = self.principal_name(realm, principal)?;
        Ok(Outcome::Bytes { bytes: scratch })
    }

    pub(crate) fn list_principals<'a>(
        &self,
        realm: Realm,
        page: u32,
        scratch: &'a mut Vec<u8>,
    ) -> Answer<'a> {
        let Some(names) = self.page_of_principals(realm, page)? else { return Ok(Outcome::Absent) };
        let principals =
            Vec::from_iter(names.iter().map(|(&principal, name)| Principal { principal, name }));
        *scratch = to_vec(&List::new(&principals));
        Ok(Outcome::Bytes { bytes: scratch })
    }

    pub(crate) fn rename_principal(
        &mut self,
        call: &Call<'_>,
        realm: Realm,
        Renaming { old, new }: Renaming<'_>,
    ) -> Result<(), Error> {
        let credential = call.from.credential;
        require(!credential.read_only, Error::ReadOnly)?;
        // It changes the owner of files everywhere in the tree.
        require(credential.view == View::WHOLE, Error::NotPermitted)?;
        require(old != new && old != ROOT && new != ROOT, Error::Invalid)?;
        let mut merged = self.principals_named(realm, old)?;
        require(!merged.is_empty(), Error::NotFound)?;
        merged.extend(self.principals_named(realm, new)?);
        require(merged.len() <= MAX_MERGED_PRINCIPALS, Error::TooMany)?;
        merged.sort_unstable();

        self.db.remove(Key::principals(realm, old));
        self.name_principals(realm, new, &merged);
        let mut clients = Vec::from_iter(self.clients.keys().copied());
        clients.sort_unstable();
        for client in clients.into_iter().filter(|client| !client.is_of_rank()) {
            self.tell(client, Notice::Renamed);
        }
        Ok(())
    }

    /// Refuses a name that has not been entered in the table, which only the root's rank has.
    pub(crate) fn check_principal(&self, principal: PrincipalId) -> Result<(), Error> {
        let count =
            if self.is_root_rank() { self.superblock.principals } else { MAX_PRINCIPALS as u32 };
        require(principal < PrincipalId::named(count), Error::Invalid)
    }
}
