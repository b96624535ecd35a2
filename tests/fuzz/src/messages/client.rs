//! A server that tells a client's cache anything. A panic or an endless loop there would be one in
//! the kernel.

use crate::arbitrary::{Gen, KEY};
use kinfs_client::{AcquireStep, Broken, Cache, Deferral, Heap, Need, Program};
use kinfs_proto::limits::MAX_LOG_BATCH;
use kinfs_proto::meta::{Fact, Grant, Notice, Outcome, Place, Reply, Request, Session};
use kinfs_proto::Rank;
use kinfs_proto::{decode, to_vec, Attrs, Ino, Instant, List, NameHash};
use std::time::Duration;

/// More than an input can queue.
const ENDLESS: usize = 100_000;

struct Mount {
    cache: Cache<Heap>,
    now: Instant,
    unanswered: Vec<Vec<u8>>,
    /// The inodes that the kernel has a copy of.
    pinned: Vec<Ino>,
}

pub fn run(mut gen: Gen) {
    let (unanswered, pinned) = Default::default();
    let mut mount =
        Mount { cache: Cache::new(Heap::shared(2..=64)), now: Instant(1), unanswered, pinned };
    mount.attach(&mut gen);
    while !gen.is_empty() {
        if mount.step(&mut gen).is_err() {
            mount.cache.disconnected(Rank::ROOT);
            mount.attach(&mut gen);
        }
    }
    mount.tidy_up();
}

/// Calls `more` until it says no.
fn drain(mut more: impl FnMut() -> bool) {
    assert!((0..ENDLESS).any(|_| !more()), "a queue never ends");
}

impl Mount {
    fn attach(&mut self, gen: &mut Gen) {
        let session = decode(&gen.message::<Session>());
        let Ok(session) = session else { return };
        let session = Session { root: Ino::ROOT, lease_ms: 10_000, key: KEY, ..session };
        let attach = Request::Attach { path: b"", root: None };
        for (request, outcome) in
            [(attach, Outcome::Attached { session }), (Request::Renew, Outcome::Done)]
        {
            self.cache.sending(Rank::ROOT, &request);
            if self
                .answer(
                    &request,
                    &Reply { outcome, facts: List::default(), clock: Default::default() },
                )
                .is_err()
            {
                return self.cache.disconnected(Rank::ROOT);
            }
        }
        let (mut next, mut room) = (Some(Ino(0)), vec![0; MAX_LOG_BATCH]);
        drain(|| {
            next = next.and_then(|from| self.cache.keep(Rank::ROOT, from, &mut room).next);
            next.is_some()
        });
    }

    fn step(&mut self, gen: &mut Gen) -> Result<(), Broken> {
        match gen.below(16) {
            0..3 => decode(&gen.message::<Request>()).into_iter().for_each(|asked| self.ask(asked)),
            3..8 => {
                if self.unanswered.is_empty() {
                    self.ask(Request::Renew);
                }
                let (index, body) = (gen.below(self.unanswered.len()), gen.message::<Reply>());
                let request = self.unanswered[index].clone();
                let reply = decode(&body).map_err(|_| Broken::Protocol)?;
                self.answer(&decode(&request).unwrap(), &reply)?;
                self.unanswered.remove(index);
            }
            8..11 => {
                let notice = decode(&gen.message::<Notice>()).map_err(|_| Broken::Protocol)?;
                self.cache.notice(Rank::ROOT, notice)?;
            }
            11 => self.tidy_up(),
            12 => self.now = self.now + Duration::from_secs(gen.pick(&[1, 11])),
            _ if self.pinned.is_empty() => {}
            13 => self.cache.evict(self.pinned.remove(gen.below(self.pinned.len()))),
            14 => self.read(gen.pick(&self.pinned), gen),
            _ => self.write(gen.pick(&self.pinned), gen),
        }
        Ok(())
    }

    fn ask(&mut self, request: Request<'_>) {
        match self.cache.defer(&request, self.now) {
            Deferral::Done(made) => {
                made.into_iter().for_each(|made| self.cache.finished_with(made))
            }
            Deferral::Wait => {}
            Deferral::Refused => {
                self.cache.sending(Rank::ROOT, &request);
                self.unanswered.push(to_vec(&request));
            }
        }
    }

    fn answer(&mut self, request: &Request<'_>, reply: &Reply<'_>) -> Result<(), Broken> {
        self.cache.replied(Rank::ROOT, request, reply, self.now)?;
        for fact in reply.facts.iter() {
            if let Fact::Inode { attrs: Attrs { ino, .. }, .. } = fact {
                if !self.pinned.contains(&ino) && self.cache.obtain(ino).is_some() {
                    self.pinned.push(ino);
                }
            }
        }
        self.cache.finished(reply);
        Ok(())
    }

    fn read(&mut self, ino: Ino, gen: &mut Gen) {
        let (cache, now, place) = (&mut self.cache, self.now, Place { dir: ino, name: gen.name() });
        cache.inodes.trust(ino, Need::Status, now);
        let mut last = None;
        cache.list(ino, NameHash::FIRST, now, |hash, _, _| {
            assert!(last.replace(hash) < Some(hash), "a listing goes back");
            true
        });
        cache.take_contents(ino);
        cache.files_ahead(ino, now, &mut [Ino(0); 8]);
        cache.fetching(ino, now);
        let wanted = match cache.resolve(place, now).and_then(|resolved| resolved.target) {
            Some(target) => cache.hot(place, target.ino, now),
            None => [
                cache.entering(Program(1), cache.names.key_of(place), now),
                cache.missed(place, now),
            ],
        };
        wanted.into_iter().flatten().for_each(|request| self.ask(request));
    }

    fn write(&mut self, ino: Ino, gen: &mut Gen) {
        self.cache.inodes.opened_for_writing(ino);
        match self.cache.begin_use(ino, gen.pick(&[Grant::Write, Grant::Read]), self.now) {
            AcquireStep::Ready => {
                self.cache.fill(ino, gen.number(), b"bytes", self.now);
                self.cache.end_use(ino, true);
            }
            AcquireStep::Acquire(grant) => self.ask(Request::Acquire { ino, grant }),
            AcquireStep::Renew | AcquireStep::Wait => {}
        }
        if gen.below(2) == 1 {
            self.cache.closed_for_writing(ino);
        }
    }

    /// Does what the module does in the background.
    fn tidy_up(&mut self) {
        let (cache, now) = (&mut self.cache, self.now);
        cache.tick(now);
        drain(|| cache.next_unmap().is_some());
        drain(|| cache.next_work_item().is_some());
        drain(|| cache.next_grant_return().map(|given| cache.grant_returned(given.ino)).is_some());
        cache.links[Rank::ROOT].take_ack();
        cache.links.flush_log(Rank::ROOT);
        let mut room = vec![0; MAX_LOG_BATCH];
        drain(|| cache.links[Rank::ROOT].log.batch(&mut room).is_some());
        cache.links[Rank::ROOT].take_delegation_return(now);
        drain(|| cache.links[Rank::ROOT].give_back(now, true, &mut room).is_some());
        drain(|| cache.links[Rank::ROOT].report(now, true, &mut room).is_some());
    }
}
