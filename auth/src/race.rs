//! Finding the one of several servers that is at a post.
//!
//! A server that is paused takes a connection and says nothing, so none is waited for alone.

use crate::connect::{Miss, Quest};
use crate::{Connection, Failure};
use kinfs_proto::limits::MAX_NAMED;
use rustix::io::Errno;
use std::future::{poll_fn, Future};
use std::{pin::Pin, task::Poll, time::Duration};
use tokio::time::{timeout_at, Instant};

/// The start that each named server has on the next.
const STAGGER: Duration = Duration::from_millis(250);
/// The time after which a server that has answered is asked again.
const AGAIN: Duration = Duration::from_millis(500);
/// The named servers, and those that they have pointed to.
const MAX_ENTRANTS: usize = 2 * MAX_NAMED;

type Attempt<'a> = Pin<Box<dyn Future<Output = Result<Connection, Miss>> + Send + 'a>>;

struct Entrant<'a> {
    server: String,
    attempt: Option<Attempt<'a>>,
    /// When the next attempt starts.
    due: Option<Instant>,
    last: Option<Miss>,
}

impl Entrant<'_> {
    fn new(server: &str, due: Instant) -> Self {
        Self { server: server.into(), attempt: None, due: Some(due), last: None }
    }

    /// Whether it has yet to answer, or has shown that the cluster is alive.
    fn gives_hope(&self) -> bool {
        let asked = self.attempt.is_some() || self.due.is_some();
        asked && matches!(self.last, None | Some(Miss::Elsewhere(..)))
    }
}

/// Asks `servers`, of which there is at least one, until one accepts or none is left that might.
pub async fn race(servers: &[&str], quest: &Quest<'_>) -> Result<Connection, Failure> {
    let starts = (0..).map(|place| Instant::now() + place * STAGGER);
    let mut field = Vec::from_iter(servers.iter().zip(starts).map(|(s, at)| Entrant::new(s, at)));
    while field.iter().any(Entrant::gives_hope) {
        let Some((index, result)) = step(&mut field, quest).await else { continue };
        let (miss, now) = match result {
            Ok(connection) => return Ok(connection),
            Err(Miss::Final(failure)) => return Err(failure),
            Err(miss) => (miss, Instant::now()),
        };
        // One that could not end in time would hide the answer behind a timeout.
        let again = Some(now + AGAIN).filter(|&due| due + AGAIN < quest.deadline);
        (field[index].attempt, field[index].due) = (None, again);
        if let Miss::Elsewhere(hint) = &miss {
            follow(&mut field, hint, now);
        }
        field[index].last = Some(miss);
    }
    let (mut failures, mut vacant) = (Vec::new(), false);
    for miss in field.into_iter().filter_map(|entrant| entrant.last) {
        match miss {
            Miss::Elsewhere(_) => vacant = true,
            Miss::Failed(failure) | Miss::Final(failure) => failures.push(failure),
        }
    }
    Err(verdict(failures, vacant, quest))
}

/// Starts the attempts that are due, and waits until one ends or another is due.
async fn step<'a>(
    field: &mut [Entrant<'a>],
    quest: &'a Quest<'_>,
) -> Option<(usize, Result<Connection, Miss>)> {
    for entrant in field.iter_mut() {
        if entrant.due.take_if(|due| *due <= Instant::now()).is_some() {
            entrant.attempt = Some(Box::pin(quest.attempt(entrant.server.clone())));
        }
    }
    let next = field.iter().filter_map(|entrant| entrant.due).min();
    let ended = poll_fn(|context| {
        for (index, entrant) in field.iter_mut().enumerate() {
            let polled = entrant.attempt.as_mut().map(|attempt| attempt.as_mut().poll(context));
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
fn follow(field: &mut Vec<Entrant<'_>>, hint: &str, now: Instant) {
    if let Some(known) = field.iter_mut().find(|entrant| entrant.server == hint) {
        known.due = known.due.map(|due| if known.last.is_none() { now } else { due });
    } else if !hint.is_empty() && field.len() < MAX_ENTRANTS {
        field.push(Entrant::new(hint, now));
    }
}

/// The first of the `failures`, unless a server has answered that it is not at the post.
fn verdict(failures: Vec<Failure>, vacant: bool, quest: &Quest<'_>) -> Failure {
    match failures.into_iter().next() {
        Some(failure) if !vacant => failure,
        first => {
            let cause = first.map(|first| format!(" ({first})")).unwrap_or_default();
            let shard = quest.shard();
            let reason =
                format!("no server that answers has {shard}; see \"kinfs servers\"{cause}");
            Failure::new(Errno::TIMEDOUT, reason)
        }
    }
}
