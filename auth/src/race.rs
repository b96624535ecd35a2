//! Finding the one of several servers that serves a shard.
//!
//! A server that is paused takes a connection and says nothing, so none is waited for alone.

use crate::connect::{ConnectAttempt, Miss};
use crate::{Connection, Failure};
use kinfs_proto::limits::MAX_NAMED;
use rustix::io::Errno;
use std::future::{poll_fn, Future};
use std::{pin::Pin, task::Poll, time::Duration};
use tokio::time::{timeout_at, Instant};

/// The delay between asking one named server and asking the next.
const STAGGER: Duration = Duration::from_millis(250);
/// The time after which a server that has answered is asked again.
const RETRY: Duration = Duration::from_millis(500);
/// The most servers that are asked: the named ones, and those that they have pointed to.
const MAX_CANDIDATES: usize = 2 * MAX_NAMED;

type Asking<'a> = Pin<Box<dyn Future<Output = Result<Connection, Miss>> + Send + 'a>>;

struct Candidate<'a> {
    server: String,
    ask: Option<Asking<'a>>,
    /// When the server is to be asked next.
    due: Option<Instant>,
    last: Option<Miss>,
}

impl Candidate<'_> {
    fn new(server: &str, due: Instant) -> Self {
        Self { server: server.into(), ask: None, due: Some(due), last: None }
    }

    /// Whether the server has yet to answer, or has shown that the cluster is alive.
    fn may_accept(&self) -> bool {
        let asked = self.ask.is_some() || self.due.is_some();
        asked && matches!(self.last, None | Some(Miss::Elsewhere(..)))
    }
}

/// Asks `servers`, of which there is at least one, until one accepts or none is left that might.
pub async fn race(servers: &[&str], attempt: &ConnectAttempt<'_>) -> Result<Connection, Failure> {
    let starts = (0..).map(|place| Instant::now() + place * STAGGER);
    let mut candidates =
        Vec::from_iter(servers.iter().zip(starts).map(|(s, at)| Candidate::new(s, at)));
    while candidates.iter().any(Candidate::may_accept) {
        let Some((index, result)) = step(&mut candidates, attempt).await else { continue };
        let (miss, now) = match result {
            Ok(connection) => return Ok(connection),
            Err(Miss::Final(failure)) => return Err(failure),
            Err(miss) => (miss, Instant::now()),
        };
        // A retry that could not end in time would hide the answer behind a timeout.
        let again = Some(now + RETRY).filter(|&due| due + RETRY < attempt.deadline);
        (candidates[index].ask, candidates[index].due) = (None, again);
        if let Miss::Elsewhere(hint) = &miss {
            follow(&mut candidates, hint, now);
        }
        candidates[index].last = Some(miss);
    }
    let (mut failures, mut vacant) = (Vec::new(), false);
    for miss in candidates.into_iter().filter_map(|candidate| candidate.last) {
        match miss {
            Miss::Elsewhere(_) => vacant = true,
            Miss::Failed(failure) | Miss::Final(failure) => failures.push(failure),
        }
    }
    Err(explain(failures, vacant, attempt))
}

/// Asks the servers that are due, and waits until one answers or another is due.
async fn step<'a>(
    candidates: &mut [Candidate<'a>],
    attempt: &'a ConnectAttempt<'_>,
) -> Option<(usize, Result<Connection, Miss>)> {
    for candidate in candidates.iter_mut() {
        if candidate.due.take_if(|due| *due <= Instant::now()).is_some() {
            candidate.ask = Some(Box::pin(attempt.ask(candidate.server.clone())));
        }
    }
    let next = candidates.iter().filter_map(|candidate| candidate.due).min();
    let ended = poll_fn(|context| {
        for (index, candidate) in candidates.iter_mut().enumerate() {
            let polled = candidate.ask.as_mut().map(|ask| ask.as_mut().poll(context));
            if let Some(Poll::Ready(result)) = polled {
                return Poll::Ready((index, result));
            }
        }
        Poll::Pending
    });
    match next {
        Some(next) => timeout_at(next, ended).await.ok(),
        None => Some(ended.await),
    }
}

/// Has the server at `hint` asked now, unless it has been asked before.
fn follow(candidates: &mut Vec<Candidate<'_>>, hint: &str, now: Instant) {
    if let Some(known) = candidates.iter_mut().find(|candidate| candidate.server == hint) {
        known.due = known.due.map(|due| if known.last.is_none() { now } else { due });
    } else if !hint.is_empty() && candidates.len() < MAX_CANDIDATES {
        candidates.push(Candidate::new(hint, now));
    }
}

/// The first of the `failures`, unless a server has answered that it does not serve the shard.
fn explain(failures: Vec<Failure>, vacant: bool, attempt: &ConnectAttempt<'_>) -> Failure {
    match failures.into_iter().next() {
        Some(failure) if !vacant => failure,
        first => {
            let cause = first.map(|first| format!(" ({first})")).unwrap_or_default();
            let shard = attempt.shard();
            let reason =
                format!("no server that answers has {shard}; see \"kinfs servers\"{cause}");
            Failure::new(Errno::TIMEDOUT, reason)
        }
    }
}
