//! Ending the sessions that a machine has left behind in its earlier boots.
//!
//! A machine that crashes closes no connection, and its sessions would keep removed files for an
//! hour. When it mounts in a new boot, they are marked, and their connections are closed. A marked
//! session ends once its lease has run out and it has had time to connect again. So if two live
//! machines should look alike, the one that was marked attaches again, and loses nothing.

use crate::session::timers::Timer;
use crate::{Engine, Host};
use kinfs_proto::{hello::Boot, ClientId};

impl Host {
    /// Whether `other` is the same machine with the same rights, in another boot.
    fn is_other_boot_of(&self, other: &Self) -> bool {
        let (Some(own), Some(theirs)) = (self.boot, other.boot) else { return false };
        let same_machine = self.ip == other.ip && own == Boot { id: own.id, ..theirs };
        same_machine && own.id != theirs.id && self.name == other.name && self.id == other.id
    }
}

impl Engine {
    /// Marks the sessions of the other boots of `host`, which has made the mount `new`. A mount that
    /// only attaches again marks nobody, or two machines that look alike would take turns for ever.
    pub(crate) fn note_reboot(&mut self, new: ClientId, host: &Host) {
        let earlier = self.clients.iter().filter(|(_, client)| client.host.is_other_boot_of(host));
        let mut earlier = Vec::from_iter(earlier.map(|(&id, _)| id).filter(|&id| id != new));
        earlier.sort_unstable();
        for id in earlier {
            let Some(client) = self.clients.get_mut(&id) else { continue };
            client.rebooted = true;
            client.save(id, &mut self.db);
            match client.conn {
                Some(conn) => self.close(conn, "its host has mounted again after a reboot"),
                None => self.timers.arm(Timer::Linger(id), client.lingers_until()),
            }
        }
    }
}
