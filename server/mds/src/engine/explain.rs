//! Explaining an inode. That gives nothing and takes nothing away, so it does not pass the gate.

use crate::engine::call::{require, Answer, Call, Origin};
use crate::records::{Inode, Locked, View};
use crate::Engine;
use kinfs_proto::explain::{Claim, ClaimEntry, Explanation, Reason};
use kinfs_proto::limits::MAX_CLAIMS;
use kinfs_proto::meta::{CacheMode, Lock, Outcome, Rights};
use kinfs_proto::{to_vec, ClientId, Error, Ino, List, Policy};

fn lock_claim(asker: &Origin, &Locked { client, lock, .. }: &Locked, waiting: bool) -> Claim {
    let known = client == asker.client || asker.credential.view == View::WHOLE;
    Claim::Lock { lock: Lock { owner: 0, pid: if known { lock.pid } else { 0 }, ..lock }, waiting }
}

impl Engine {
    pub(crate) fn explain<'a>(
        &self,
        call: &Call<'a>,
        ino: Ino,
        scratch: &'a mut Vec<u8>,
    ) -> Answer<'a> {
        let (inode, credential) = (self.held(call, ino)?, call.from.credential);
        credential.may_read(&inode.attrs)?;
        if credential.view != View::WHOLE {
            // A hold outlives a move out of the subtree. Who uses the file then is not its business.
            self.await_replicas()?;
            require(self.reaches(credential.view, &inode)?, Error::Stale)?;
        }
        let stake = |(client, claim): (ClientId, Claim)| {
            let host = self.host_of(client).unwrap_or_default();
            ClaimEntry { client, host, claim }
        };
        let mut claims = self.claims(call.from, &inode);
        let listed = Vec::from_iter(claims.by_ref().take(MAX_CLAIMS).map(stake));
        let holds = self.holds.on(ino).iter().filter(|hold| !hold.client.is_of_rank());
        let cache_mode = self.cache_mode(&inode);
        *scratch = to_vec(&Explanation {
            kind: inode.attrs.kind,
            version: inode.attrs.version,
            generation: inode.attrs.generation,
            policy: inode.attrs.policy,
            cache_mode,
            reason: self.reason(&inode, cache_mode),
            holders: holds.clone().count() as u32,
            notified: holds.filter(|hold| hold.rights.contains(Rights::STATUS)).count() as u32,
            claims: List::new(&listed),
            unlisted: claims.count() as u32,
        });
        Ok(Outcome::Bytes { bytes: scratch })
    }

    fn reason(&self, inode: &Inode, cache_mode: CacheMode) -> Reason {
        match (cache_mode, inode.attrs.policy, self.config.policy) {
            (CacheMode::Shared, ..) => {
                Reason::Shared { writers: self.sharing.writers(inode.ino()) }
            }
            (_, Policy::Adaptive, Policy::Adaptive) => self.chooser.reason(inode.ino()),
            (_, Policy::Adaptive, _) => Reason::Configured,
            _ => Reason::Pinned,
        }
    }

    fn claims(&self, asker: Origin, inode: &Inode) -> impl Iterator<Item = (ClientId, Claim)> + '_ {
        let ino = inode.ino();
        let owner = self.owner(ino).map(|owner| (owner, Claim::Delegation));
        let held = self.locks.on(ino).map(move |it| (it.client, lock_claim(&asker, it, false)));
        let waits =
            self.locks.waits_on(ino).map(move |it| (it.client, lock_claim(&asker, it, true)));
        self.grants_on(inode).into_iter().chain(owner).chain(held).chain(waits)
    }
}
