//! `kinfs clients`, `evict` and `revoke`: what the command does, and what the server does for it.

use crate::accept::Services;
use crate::cluster::KEYS;
use crate::control::{self, Ask, IOD, MDS};
use crate::{clock, meta::Meta, Cluster};
use anyhow::{ensure, Context, Result};
use kinfs_auth::{expiry, printable, Authority, Revoked, Subject};
use kinfs_mds::{Input, SessionInfo};
use serde::{Deserialize, Serialize};
use std::{net::IpAddr, time::Duration};
use tokio::time::{sleep, timeout};

/// How long a separate I/O server may take to store a revocation.
const CONFIRM: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(50);

/// A mount that the metadata server has a session for.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Mount {
    /// Its number, in 16 hexadecimal digits.
    pub mount: String,
    /// The name that its host was enrolled under.
    pub host: String,
    /// Where it last connected from.
    pub address: IpAddr,
    /// `connected`, `away`, or `evicted` until its lease ends.
    pub state: String,
    /// For how long it has had no connection, counted from no earlier than the server's start.
    pub away_seconds: Option<u64>,
    /// Its credential's subtree, with `\` escapes for all but printable ASCII.
    pub subtree: String,
    /// Whether its credential is read-only.
    pub read_only: bool,
    /// Whether its root is squashed.
    pub root_squash: bool,
    /// The inodes and names that it holds.
    pub holds: usize,
    /// The files on which it has a grant.
    pub grants: usize,
    /// Its locked ranges, and waits for them.
    pub locks: usize,
    /// That of the credential which it last connected with, in 16 hexadecimal digits.
    pub serial: String,
    /// When that expires, as in RFC 3339.
    pub expires: String,
    /// `valid`, `expiring`, `expired` or `revoked`.
    pub credential: String,
}

impl Mount {
    fn new(session: &SessionInfo, revoked: &Revoked) -> Self {
        let SessionInfo { client, ref host, away, evicted, holds, grants, locks } = *session;
        let state = match away {
            _ if evicted => "evicted",
            Some(_) => "away",
            None => "connected",
        };
        let credential = match expiry::now() {
            _ if revoked.covers(&host.name, &host.terms) => "revoked",
            now if now >= host.terms.expires => "expired",
            now if now >= host.terms.warn_from() => "expiring",
            _ => "valid",
        };
        let subtree = if host.subtree.is_empty() { b"/" } else { &host.subtree[..] };
        Self {
            mount: format!("{:016x}", client.0),
            host: host.name.clone(),
            address: host.ip.into(),
            state: state.into(),
            away_seconds: away.map(|away| away.as_secs()),
            subtree: subtree.escape_ascii().to_string(),
            read_only: host.read_only,
            root_squash: host.root_squash,
            holds,
            grants,
            locks,
            serial: format!("{:016x}", host.terms.serial),
            expires: expiry::date(host.terms.expires),
            credential: credential.into(),
        }
    }
}

/// What has come of a revocation.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Revocation {
    /// Whether a server is running on the directory. If not, it takes effect when one starts.
    pub running: bool,
    /// The mounts that it has evicted.
    pub evicted: usize,
}

/// A server's answer to [`Ask::Reload`].
#[derive(Deserialize, Serialize)]
pub struct Reloaded {
    evicted: usize,
    /// Whether the I/O server has it in force.
    everywhere: bool,
}

impl Cluster {
    /// Every mount, in order of host.
    pub fn clients(&self) -> Result<Vec<Mount>> {
        self.ask_mds(&Ask::Clients)
    }

    /// Ends the session of the mount that has the number `target`, or those of the host that has
    /// that name. Gives them once their grants and locks are free, which takes up to one lease.
    pub fn evict(&self, target: &str) -> Result<Vec<Mount>> {
        self.ask_mds(&Ask::Evict(target.into()))
    }

    fn ask_mds(&self, ask: &Ask) -> Result<Vec<Mount>> {
        let shown = self.dir().display();
        control::ask(self.dir(), MDS, ask)?.with_context(|| {
            format!("no metadata server is running on {shown}; start it with \"kinfs serve\"")
        })
    }

    /// Revokes `subject` for good, and ends its connections. Without `force` it must have been
    /// enrolled here, lest a slip of the finger leave somebody believing that it is locked out.
    pub fn revoke(&self, subject: &Subject, force: bool) -> Result<Revocation> {
        let (keys, separate) = (self.path(KEYS), self.settings()?.iod);
        ensure!(
            force || Authority::has_enrolled(&keys, subject)?,
            "no credential with {subject} has been made here; check it, or add --force"
        );
        Revoked::update(&keys, |list| list.add(subject))?;
        let asked = [IOD, MDS].map(|name| control::ask::<Reloaded>(self.dir(), name, &Ask::Reload));
        let (mut outcome, mut everywhere) = (Revocation::default(), false);
        for answer in asked {
            let stored = || format!("{subject} is revoked, but that may not be in force yet");
            let Some(reloaded) = answer.with_context(stored)? else { continue };
            outcome = Revocation { running: true, evicted: outcome.evicted + reloaded.evicted };
            everywhere |= reloaded.everywhere;
        }
        let address = separate.as_deref().unwrap_or("its address");
        ensure!(
            everywhere || (separate.is_none() && !outcome.running),
            "{subject} is revoked, but the I/O server at {address} does not know yet; \
             the metadata server tells it as soon as it can reach it"
        );
        Ok(outcome)
    }
}

impl Services {
    fn engine(&self) -> Result<&Meta> {
        self.meta.as_ref().context("this is only an I/O server")
    }

    pub async fn clients(&self) -> Result<Vec<Mount>> {
        let sessions = self.engine()?.visit(|engine| engine.sessions(clock::now())).await?;
        Ok(self.describe(&sessions))
    }

    fn describe(&self, sessions: &[SessionInfo]) -> Vec<Mount> {
        let revoked = self.admission.revoked().borrow().clone();
        sessions.iter().map(|session| Mount::new(session, &revoked)).collect()
    }

    pub async fn evict(&self, target: String) -> Result<Vec<Mount>> {
        let (meta, shown) = (self.engine()?, printable(&target));
        let number = u64::from_str_radix(&target, 16).ok().filter(|_| target.len() == 16);
        let evicting = meta.visit(move |engine| {
            let now = clock::now();
            let mut sessions = engine.sessions(now);
            sessions.retain(|it| it.host.name == target || Some(it.client.0) == number);
            for session in &mut sessions {
                engine.handle(now, Input::Evict { client: session.client });
                session.evicted = true;
            }
            sessions
        });
        let sessions = evicting.await?;
        ensure!(
            !sessions.is_empty(),
            "there is no mount or host \"{shown}\"; see \"kinfs clients\""
        );
        tracing::info!("evicting {shown}");
        for &SessionInfo { client, .. } in &sessions {
            while !meta.visit(move |engine| engine.has_left(client)).await? {
                sleep(POLL).await;
            }
        }
        Ok(self.describe(&sessions))
    }

    pub async fn reload(&self) -> Result<Reloaded> {
        let keys = self.keys.clone();
        let list = tokio::task::spawn_blocking(move || Revoked::load(&keys)).await??;
        let evicted = self.revoke(&list).await?;
        tracing::info!(evicted, "the list of revoked credentials has been read again");
        let (mut told, revoked) = (self.told.clone(), self.admission.revoked());
        let current = told.wait_for(|&epoch| epoch == revoked.borrow().epoch());
        let everywhere = self.iod.is_some() || matches!(timeout(CONFIRM, current).await, Ok(Ok(_)));
        Ok(Reloaded { evicted, everywhere })
    }
}
