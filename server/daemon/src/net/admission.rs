//! Which authenticated hosts may have a connection, and for how long.

use crate::rate::rationed;
use anyhow::Result;
use kinfs_auth::expiry::{self, REMINDER};
use kinfs_auth::{CertClaims, Identity, Revoked};
use kinfs_proto::limits::{MAX_CONNECTIONS, MOUNT_CONNECTIONS};
use kinfs_proto::{hello::Denial, Terms};
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::{sync::watch, time::sleep};

/// The longest that a connection goes without a look at the date, which may have been set.
const GLANCE: u64 = 60;
const POLL: Duration = Duration::from_millis(5);

pub struct Admission {
    revoked: watch::Sender<Revoked>,
    /// Connections that one host may have.
    most: usize,
    seats: Mutex<Seats>,
}

#[derive(Default)]
struct Seats {
    total: usize,
    /// The credential of each connection, by its host's name.
    hosts: HashMap<String, Vec<Terms>>,
}

/// Leave to have one connection.
pub struct Seat {
    admission: Arc<Admission>,
    pub pass: CertClaims,
}

impl Admission {
    pub fn new(revoked: Revoked, max_host_mounts: usize, shares: u8) -> Arc<Self> {
        // One process may come to hold every share.
        let most = max_host_mounts.saturating_mul(MOUNT_CONNECTIONS + usize::from(shares) - 1);
        Arc::new(Self { revoked: watch::Sender::new(revoked), most, seats: Mutex::default() })
    }

    fn seats(&self) -> MutexGuard<'_, Seats> {
        self.seats.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// What is revoked, now and later.
    pub fn revoked(&self) -> watch::Receiver<Revoked> {
        self.revoked.subscribe()
    }

    pub fn admit(self: &Arc<Self>, pass: &CertClaims) -> Result<Seat, (Denial, String)> {
        let (mut seats, name) = (self.seats(), pass.identity.name());
        let renew = "make a new one with \"kinfs enroll\"";
        if pass.identity == Identity::Server {
            // Hosts must not be able to keep a metadata server from its I/O server.
            return Ok(Seat { admission: self.clone(), pass: pass.clone() });
        } else if self.revoked.borrow().covers(name, &pass.terms) {
            return Err((Denial::Revoked, format!("the credential has been revoked; {renew}")));
        } else if pass.terms.expires <= expiry::now() {
            return Err((Denial::Expired, format!("the credential has expired; {renew}")));
        } else if seats.total >= MAX_CONNECTIONS {
            let reason =
                format!("the server has {MAX_CONNECTIONS} connections, which is its limit");
            return Err((Denial::Crowded, reason));
        } else if seats.hosts.get(name).is_some_and(|own| own.len() >= self.most) {
            let most = self.most;
            let reason = format!("{name} has {most} connections; raise max_host_mounts for more");
            return Err((Denial::Crowded, reason));
        }
        seats.total += 1;
        seats.hosts.entry(name.into()).or_default().push(pass.terms);
        Ok(Seat { admission: self.clone(), pass: pass.clone() })
    }

    /// Refuses what `list` names from now on, and waits until its connections have ended.
    pub async fn revoke(&self, list: &Revoked) -> Result<()> {
        let mut merged = Ok(());
        self.revoked.send_if_modified(|revoked| {
            let before = revoked.clone();
            merged = revoked.merge(list);
            *revoked != before
        });
        let covered =
            |(name, own): (&String, &Vec<Terms>)| own.iter().any(|t| list.covers(name, t));
        while self.seats().hosts.iter().any(covered) {
            sleep(POLL).await;
        }
        merged
    }
}

impl Seat {
    /// Waits until the credential is revoked or expires, and says which.
    pub async fn lost(&self) -> io::Error {
        let (name, terms) = (self.pass.identity.name(), &self.pass.terms);
        let (mut revoked, host) =
            (self.admission.revoked(), self.pass.identity != Identity::Server);
        let reason = tokio::select! {
            _ = revoked.wait_for(|revoked| host && revoked.covers(name, terms)) => "has been revoked",
            () = expire(name, terms) => "has expired",
        };
        io::Error::new(ErrorKind::ConnectionAborted, format!("its credential {reason}"))
    }
}

async fn expire(host: &str, terms: &Terms) {
    let mut remind = terms.warn_from();
    loop {
        let now = expiry::now();
        if now >= terms.expires {
            return;
        }
        if let Some(warning) = expiry::warning(terms, now).filter(|_| now >= remind) {
            let (serial, expires) = (format!("{:016x}", terms.serial), expiry::date(terms.expires));
            rationed!(warn, host, serial, expires, "credential {serial} {warning}");
            remind = now + REMINDER.as_secs();
        }
        let next = remind.min(terms.expires).saturating_sub(now);
        sleep(Duration::from_secs(next.clamp(1, GLANCE))).await;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let (mut seats, name) = (self.admission.seats(), self.pass.identity.name());
        let Some(own) = seats.hosts.get_mut(name) else { return };
        if let Some(index) = own.iter().position(|terms| *terms == self.pass.terms) {
            own.swap_remove(index);
        }
        if own.is_empty() {
            seats.hosts.remove(name);
        }
        seats.total -= 1;
    }
}
