//! Which authenticated hosts may have a connection, and for how long.

use crate::limits::{MAX_CONNECTIONS, MOUNT_CONNECTIONS};
use crate::rate::rate_limited;
use anyhow::Result;
use kinfs_auth::expiry::{self, REMINDER};
use kinfs_auth::{CertClaims, Identity, Revoked};
use kinfs_proto::{hello::Denial, Terms};
use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;
use tokio::{sync::watch, time::sleep};

/// The longest that a connection goes without a look at the date, which may have been set.
const DATE_CHECK_SECONDS: u64 = 60;
const POLL: Duration = Duration::from_millis(5);

pub struct Admission {
    revoked: watch::Sender<Revoked>,
    /// The most connections that one host may have.
    most: usize,
    connections: Mutex<Connections>,
}

#[derive(Default)]
struct Connections {
    total: usize,
    /// The credential of each connection, by its host's name.
    hosts: HashMap<String, Vec<Terms>>,
}

/// The permission to have one connection.
pub struct Permit {
    admission: Arc<Admission>,
    claims: CertClaims,
}

impl Admission {
    pub fn new(revoked: Revoked, max_host_mounts: usize, shares: u8) -> Arc<Self> {
        // One process may come to hold every share.
        let most = max_host_mounts.saturating_mul(MOUNT_CONNECTIONS + usize::from(shares) - 1);
        Arc::new(Self { revoked: watch::Sender::new(revoked), most, connections: Mutex::default() })
    }

    fn connections(&self) -> MutexGuard<'_, Connections> {
        self.connections.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Follows the list of revoked credentials.
    pub fn revoked(&self) -> watch::Receiver<Revoked> {
        self.revoked.subscribe()
    }

    pub fn admit(self: &Arc<Self>, claims: &CertClaims) -> Result<Permit, (Denial, String)> {
        let (mut connections, name) = (self.connections(), claims.identity.name());
        let renew = "make a new one with \"kinfs enroll\"";
        if claims.identity == Identity::Server {
            // Hosts must not be able to keep a metadata server from its I/O server.
            return Ok(Permit { admission: self.clone(), claims: claims.clone() });
        } else if self.revoked.borrow().covers(name, &claims.terms) {
            return Err((Denial::Revoked, format!("the credential has been revoked; {renew}")));
        } else if claims.terms.expires <= expiry::now() {
            return Err((Denial::Expired, format!("the credential has expired; {renew}")));
        } else if connections.total >= MAX_CONNECTIONS {
            let reason =
                format!("the server has {MAX_CONNECTIONS} connections, which is its limit");
            return Err((Denial::Crowded, reason));
        } else if connections.hosts.get(name).is_some_and(|own| own.len() >= self.most) {
            let most = self.most;
            let reason = format!("{name} has {most} connections; raise max_host_mounts for more");
            return Err((Denial::Crowded, reason));
        }
        connections.total += 1;
        connections.hosts.entry(name.into()).or_default().push(claims.terms);
        Ok(Permit { admission: self.clone(), claims: claims.clone() })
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
        while self.connections().hosts.iter().any(covered) {
            sleep(POLL).await;
        }
        merged
    }
}

impl Permit {
    pub fn claims(&self) -> &CertClaims {
        &self.claims
    }

    /// Waits until the credential is revoked or expires, and says which.
    pub async fn lost(&self) -> io::Error {
        let (name, terms) = (self.claims.identity.name(), &self.claims.terms);
        let (mut revoked, host) =
            (self.admission.revoked(), self.claims.identity != Identity::Server);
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
            rate_limited!(warn, host, serial, expires, "credential {serial} {warning}");
            remind = now + REMINDER.as_secs();
        }
        let next = remind.min(terms.expires).saturating_sub(now);
        sleep(Duration::from_secs(next.clamp(1, DATE_CHECK_SECONDS))).await;
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let (mut connections, name) = (self.admission.connections(), self.claims.identity.name());
        let Some(own) = connections.hosts.get_mut(name) else { return };
        if let Some(index) = own.iter().position(|terms| *terms == self.claims.terms) {
            own.swap_remove(index);
        }
        if own.is_empty() {
            connections.hosts.remove(name);
        }
        connections.total -= 1;
    }
}
