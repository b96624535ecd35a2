//! Answering a mount's first request on a connection: what it may see, and where its root is.

use crate::engine::call::{require, Answer, Call, Origin, Step};
use crate::records::{Inode, Log, Standing, View};
use crate::session::access::Credential;
use crate::session::client::Phase;
use crate::{Engine, Host};
use kinfs_proto::limits::MAX_PATH;
use kinfs_proto::meta::{Anchor, Outcome, Place, Session};
use kinfs_proto::{Error, Ino, Name, Rank};

fn steps(path: &[u8]) -> impl Iterator<Item = Result<Name<'_>, Error>> {
    let steps = path.split(|&byte| byte == b'/').filter(|step| !matches!(*step, b"" | b"."));
    steps.map(|step| Name::new(step).map_err(|_| Error::Invalid))
}

impl Engine {
    pub(crate) fn attach<'a>(
        &mut self,
        call: &mut Call<'a>,
        path: &[u8],
        anchor: Option<Anchor>,
    ) -> Answer<'a> {
        require(self.is_root_rank() || !self.is_alone(), Error::NoRank)?;
        let (root, incarnation) = (anchor.map(|anchor| anchor.root), self.superblock.incarnation);
        require(anchor.is_none_or(|anchor| anchor.incarnation == incarnation), Error::Restored)?;
        let Origin { conn, client: id, .. } = call.from;
        let host = self.conns.get(&conn).ok_or(Error::Invalid)?.host.clone();
        self.clear_place(id, &host)?;
        let known = self.clients.get(&id).map(|client| client.standing);
        let standing =
            known.unwrap_or(if root.is_some() { Standing::Returning } else { Standing::Good });
        // One that comes back must not wait: the others may be waiting for its log.
        let (whole, gated) = (Credential::new(View::WHOLE, true), root.is_none());
        if gated || host.root_squash || !host.subtree.is_empty() {
            self.await_replicas()?;
        }
        let top = self.descend(call, whole, (Ino::ROOT, &host.subtree), gated)?;
        let view =
            View { top: top.map_or(View::NOWHERE, |top| top.ino()), squashed: host.root_squash };
        let credential = Credential::new(view, host.read_only);
        let (root, inode) = match root {
            Some(root) => (root, self.keepable(id, view, root)?.filter(Inode::is_dir)),
            None => match top.map_or_else(
                |rank| Ok(Err(rank)),
                |top| self.descend(call, credential, (top.ino(), path), true),
            )? {
                Ok(Inode { away: Some(rank), .. }) | Err(rank) => {
                    return Ok(Outcome::Elsewhere { rank })
                }
                Ok(dir) => (dir.ino(), Some(dir)),
            },
        };
        // Another rank may have it, and may have made it.
        require(inode.is_some() || !self.is_alone(), Error::Stale)?;

        self.start_session(id, conn, &host, view, standing);
        if let Some(conn) = self.conns.get_mut(&conn) {
            (conn.phase, conn.credential, conn.root) = (Phase::Keeping, credential, root);
        }
        if let Some(inode) = inode {
            self.clients.entry(id).and_modify(|client| _ = client.unkept_holds.remove(&root));
            self.describe(call, &inode);
        }
        let Host { read_only, root_squash, .. } = host;
        let Log { applied, delegation_revoked, .. } = self.log_of(id);
        let session = Session {
            root,
            lease_ms: self.lease_ms(),
            key: self.superblock.key,
            incarnation,
            resumed: known == Some(Standing::Good),
            applied,
            delegation_revoked,
            read_only,
            root_squash,
            peer_epoch: self.peer_epoch,
            ranks: self.ranks_in_use(),
            transfers: self.superblock.transfers,
        };
        Ok(Outcome::Attached { session })
    }

    /// The directory at `path` below `dir`, which may be a replica, or else the rank that knows the
    /// rest of the way. Neither symlinks nor `..` are followed.
    fn descend(
        &mut self,
        call: &mut Call<'_>,
        credential: Credential,
        (dir, path): (Ino, &[u8]),
        gated: bool,
    ) -> Step<Result<Inode, Rank>> {
        require(path.len() <= MAX_PATH, Error::NameTooLong)?;
        let mut dir = self.load(dir)?;
        for name in steps(path) {
            if gated {
                self.pass_gate(call, dir.ino())?;
            }
            credential.may_search(&dir.attrs)?;
            let Some(next) = self.occupant(Place { dir: dir.ino(), name: name? })? else {
                return Ok(Err(dir.away.ok_or(Error::NotFound)?));
            };
            require(next.is_dir(), Error::NotDirectory)?;
            if let Some(rank) = self.pinned(next.ino()) {
                return Ok(Err(rank));
            }
            dir = next;
        }
        Ok(Ok(dir))
    }

    /// Whether `path` leads anywhere from `dir`, in this rank's tree.
    pub(crate) fn has_path(&self, mut dir: Ino, path: &[u8]) -> Result<bool, Error> {
        for name in steps(path) {
            let found = name.map_or(Ok(None), |name| self.target(Place { dir, name }))?;
            let Some(target) = found else { return Ok(false) };
            dir = target.ino;
        }
        Ok(true)
    }
}
