//! Reading from other clients' pages, and lending them ours.

use super::file::{File, PAGE};
use super::Kernel;
use crate::{plant::Bug, servers::host_id};
use kinfs_proto::{data::Ticket, peer::verify, HashKey};

impl Kernel {
    fn key(&self) -> HashKey {
        HashKey { k0: self.index as u64, k1: 0 }
    }

    /// Most clients ask and lend. Some only ask, and some do neither.
    pub(super) fn offer(&self) {
        if let Some(port) = self.sim().pick(&[None, Some(0), Some(1), Some(1), Some(1), Some(1)]) {
            self.mount.edit(|cache| cache.peers.offer(self.key(), port, false));
        }
    }

    /// A page of `file`, from the first holder that has it.
    pub(super) async fn ask_peers(&self, file: &File, index: usize) -> Option<[u8; PAGE]> {
        let mount = &self.mount;
        let (mut hints, size) = mount.peek(|cache| cache.fetching(file.ino(), mount.now()))?;
        let len = (size as usize).checked_sub(index * PAGE).filter(|&len| len > 0)?.min(PAGE);
        while let Some(&hint) = hints.first() {
            let holder = self.all.borrow()[hint.peer.client.0 as usize - 1].upgrade();
            self.travel().await;
            if let Some(holder) = holder.filter(|holder| self.reaches(holder)) {
                let lent = holder.lend(self.index, &hint.ticket, index);
                holder.travel().await;
                mount.edit(|cache| cache.count_peer_pages(&hint, 1, lent.is_some().into()));
                if let Some(mut bytes) = lent {
                    self.sim().count("pages from peers");
                    bytes[len..].fill(0);
                    return Some(bytes);
                }
            }
            self.sim().count("pages that a peer lacked");
            hints.advance();
        }
        None
    }

    /// Without both helpers, only a connection that happens to be there already will do.
    fn reaches(&self, holder: &Self) -> bool {
        let helpless = [self, holder].iter().any(|host| host.network.helper.is_on(self.sim()));
        !holder.is_dead() && (!helpless || self.sim().one_in(2))
    }

    /// A clean page of the ticket's generation. It takes no lock, and asks nobody.
    fn lend(&self, reader: usize, ticket: &Ticket, index: usize) -> Option<[u8; PAGE]> {
        assert!(verify(&self.key(), &host_id(reader), ticket), "a lead's ticket is good");
        let data_version =
            self.mount.peek(|cache| cache.may_serve(ticket.ino, ticket.generation))?;
        let files = self.files.borrow();
        let state = files.get(&ticket.ino)?.state.borrow();
        let page = state
            .pages
            .get(&index)
            .filter(|page| !page.dirty && state.data_version == data_version)?;
        Some(if self.world.bug == Some(Bug::BlankLoan) { [0; PAGE] } else { page.bytes })
    }
}
