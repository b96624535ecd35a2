//! Virtual time, chance, and tasks that run in an order that only the seed decides.

use crate::PeerStats;
use kinfs_host::Signal;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::{poll_fn, Future};
use std::ops::Range;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

/// Nanoseconds of true time, which no simulated host can read.
pub type Nanos = u64;

pub const MICROSECOND: Nanos = 1_000;
pub const MILLISECOND: Nanos = 1_000_000;
/// The server's lease, and so the scale of every fault.
pub const LEASE: Nanos = 1_000 * MILLISECOND;

/// How long a task that has been woken may have to wait for a processor.
#[derive(Clone, Copy, PartialEq)]
pub enum Priority {
    /// Not at all.
    Prompt,
    /// Now and then for as long as several round trips.
    Worker,
    /// As a worker, and while there are faults it may be stopped for more than a lease.
    Process,
}

struct Task {
    future: Option<Pin<Box<dyn Future<Output = ()>>>>,
    waker: Waker,
    priority: Priority,
    queued: bool,
}

struct Handle(usize, Arc<Mutex<Vec<usize>>>);

impl Wake for Handle {
    fn wake(self: Arc<Self>) {
        self.1.lock().unwrap().push(self.0);
    }
}

enum Event {
    Run(usize),
    Alarm(Waker),
}

pub struct Sim {
    now: Cell<Nanos>,
    moments: Cell<u64>,
    rng: RefCell<fastrand::Rng>,
    events: RefCell<BTreeMap<(Nanos, u64), Event>>,
    tasks: RefCell<Vec<Task>>,
    woken: Arc<Mutex<Vec<usize>>>,
    tracing: bool,
    pub tally: RefCell<PeerStats>,
    /// Whether faults are still being caused.
    pub faulty: Cell<bool>,
    /// Meanwhile, a process is stopped at one wake in this many.
    pub stall_odds: Cell<usize>,
    /// Whether the servers' crashes are the only faults, and clients notice them at once.
    pub gentle: Cell<bool>,
}

/// Takes an alarm out of the queue when its task stops waiting.
struct Alarm<'s>(&'s Sim, (Nanos, u64));

impl Drop for Alarm<'_> {
    fn drop(&mut self) {
        self.0.events.borrow_mut().remove(&self.1);
    }
}

impl Sim {
    pub fn new(seed: u64, tracing: bool) -> Self {
        Self {
            now: Cell::new(0),
            moments: Cell::new(0),
            rng: RefCell::new(fastrand::Rng::with_seed(seed)),
            events: RefCell::default(),
            tasks: RefCell::default(),
            woken: Arc::default(),
            tracing,
            tally: RefCell::default(),
            faulty: Cell::new(false),
            stall_odds: Cell::new(usize::MAX),
            gentle: Cell::new(false),
        }
    }

    pub fn now(&self) -> Nanos {
        self.now.get()
    }

    /// A number above all earlier ones, to order what happens at the same time.
    pub fn moment(&self) -> u64 {
        self.moments.replace(self.moments.get() + 1) + 1
    }

    pub fn within(&self, range: Range<u64>) -> u64 {
        self.rng.borrow_mut().u64(range)
    }

    pub fn below(&self, bound: usize) -> usize {
        self.within(0..bound as u64) as usize
    }

    pub fn one_in(&self, odds: usize) -> bool {
        self.below(odds) == 0
    }

    pub fn pick<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// Notes that something interesting has happened.
    pub fn count(&self, what: &'static str) {
        self.add(what, 1);
    }

    pub fn add(&self, what: &'static str, count: u64) {
        *self.tally.borrow_mut().entry(what).or_default() += count;
    }

    pub fn trace(&self, line: impl FnOnce() -> String) {
        if self.tracing {
            println!("{:10.6} #{:<6} {}", self.now() as f64 / 1e9, self.moments.get(), line());
        }
    }

    pub fn spawn(&self, priority: Priority, future: impl Future<Output = ()> + 'static) {
        let mut tasks = self.tasks.borrow_mut();
        let waker = Waker::from(Arc::new(Handle(tasks.len(), self.woken.clone())));
        waker.wake_by_ref();
        tasks.push(Task { future: Some(Box::pin(future)), waker, priority, queued: false });
    }

    fn schedule(&self, time: Nanos, event: Event) -> (Nanos, u64) {
        let key = (time, self.moment());
        self.events.borrow_mut().insert(key, event);
        key
    }

    /// Waits until the time that `due` gives, which is asked again whenever `signal` is raised.
    pub async fn wait(&self, signal: &Signal, mut due: impl FnMut() -> Option<Nanos>) {
        let mut alarm: Option<Alarm<'_>> = None;
        poll_fn(|context| {
            let due = due();
            if due.is_some_and(|due| due <= self.now()) {
                return Poll::Ready(());
            }
            if due != alarm.as_ref().map(|Alarm(_, (time, _))| *time) {
                let ring = || Event::Alarm(context.waker().clone());
                alarm = due.map(|due| Alarm(self, self.schedule(due, ring())));
            }
            signal.subscribe(context.waker());
            Poll::Pending
        })
        .await;
    }

    /// Sleeps for some time within `span`.
    pub async fn sleep(&self, span: Range<Nanos>) {
        let end = self.now() + self.within(span);
        self.wait(&Signal::default(), || Some(end)).await;
    }

    fn latency(&self, priority: Priority) -> Nanos {
        let longest = match priority {
            Priority::Prompt => return 0,
            Priority::Process if self.faulty.get() && self.one_in(self.stall_odds.get()) => {
                self.pick(&[LEASE / 10, LEASE / 2, 2 * LEASE])
            }
            _ if self.one_in(10) => 5 * MILLISECOND,
            _ => 20 * MICROSECOND,
        };
        self.within(0..longest)
    }

    /// Runs the next event. False if there is none.
    pub fn step(&self) -> bool {
        for index in self.woken.lock().unwrap().drain(..) {
            let task = &mut self.tasks.borrow_mut()[index];
            if !std::mem::replace(&mut task.queued, true) {
                self.schedule(self.now() + self.latency(task.priority), Event::Run(index));
            }
        }
        let Some(((time, _), event)) = self.events.borrow_mut().pop_first() else { return false };
        self.now.set(time);
        match event {
            Event::Alarm(waker) => waker.wake(),
            Event::Run(index) => self.poll(index),
        }
        true
    }

    fn poll(&self, index: usize) {
        let (future, waker) = {
            let task = &mut self.tasks.borrow_mut()[index];
            task.queued = false;
            (task.future.take(), task.waker.clone())
        };
        let Some(mut future) = future else { return };
        if future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
            self.tasks.borrow_mut()[index].future = Some(future);
        }
    }

    /// Drops the tasks, which keep everything else alive.
    pub fn stop(&self) {
        drop(self.tasks.take());
    }
}

/// A sleeping lock.
#[derive(Default)]
pub struct Gate {
    closed: Cell<bool>,
    opened: Signal,
}

pub struct Pass<'g>(&'g Gate);

impl Gate {
    pub async fn enter(&self) -> Pass<'_> {
        self.opened.until(|| !self.closed.replace(true)).await;
        Pass(self)
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        self.0.closed.set(false);
        self.0.opened.raise();
    }
}
