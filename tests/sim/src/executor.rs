//! Virtual time, chance, and tasks that run in an order that only the seed decides.

use kinfs_host::Signal;
use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::{poll_fn, Future};
use std::ops::Range;
use std::pin::{pin, Pin};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

/// Nanoseconds of true time, which no simulated host can read.
pub type Nanos = u64;

pub const MICROSECOND: Nanos = 1_000;
pub const MILLISECOND: Nanos = 1_000_000;
/// The server's lease, and so the scale of every fault.
pub const LEASE: Nanos = 1_000 * MILLISECOND;

/// No seed needs this many events, unless something goes round in circles.
const MAX_STEPS: u64 = 5_000_000;

/// How often each interesting thing happened.
pub type Counts = BTreeMap<&'static str, u64>;

/// How long a task that has been woken may have to wait for a processor.
#[derive(Clone, Copy, PartialEq)]
pub enum Priority {
    /// The task runs at once.
    Prompt,
    /// The task now and then waits for as long as several round trips.
    Worker,
    /// The task waits as a worker does, and during faults may be stopped for more than a lease.
    Process,
}

struct Task {
    future: Option<Pin<Box<dyn Future<Output = ()>>>>,
    waker: Waker,
    priority: Priority,
    queued: bool,
}

struct Handle {
    task: usize,
    woken: Arc<Mutex<Vec<usize>>>,
}

impl Wake for Handle {
    fn wake(self: Arc<Self>) {
        self.woken.lock().unwrap().push(self.task);
    }
}

/// An event's place in the queue.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct When {
    time: Nanos,
    moment: u64,
}

enum Event {
    Run(usize),
    Alarm(Waker),
}

pub struct Sim {
    now: Cell<Nanos>,
    moments: Cell<u64>,
    rng: RefCell<fastrand::Rng>,
    events: RefCell<BTreeMap<When, Event>>,
    tasks: RefCell<Vec<Task>>,
    woken: Arc<Mutex<Vec<usize>>>,
    tracing: bool,
    counts: RefCell<Counts>,
    faults_end: Cell<Nanos>,
    /// Until the faults end, a process is stopped at one wake in this many.
    stall_odds: Cell<usize>,
    lossless: Cell<bool>,
}

/// Takes an alarm out of the queue when its task stops waiting.
struct Alarm<'s> {
    sim: &'s Sim,
    when: When,
}

impl Drop for Alarm<'_> {
    fn drop(&mut self) {
        self.sim.events.borrow_mut().remove(&self.when);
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
            counts: RefCell::default(),
            faults_end: Cell::new(0),
            stall_odds: Cell::new(usize::MAX),
            lossless: Cell::new(false),
        }
    }

    /// Lets faults happen for `duration` from now. See [`Self::must_lose_nothing`] for `lossless`.
    pub fn allow_faults(&self, duration: Nanos, lossless: bool) {
        self.faults_end.set(self.now() + duration);
        self.lossless.set(lossless);
        self.stall_odds.set(self.pick(&[50, 500, 5000]));
    }

    pub fn is_faulty(&self) -> bool {
        self.now() < self.faults_end.get()
    }

    /// Whether the servers' crashes are the only faults, and clients notice them at once.
    pub fn must_lose_nothing(&self) -> bool {
        self.lossless.get()
    }

    pub fn now(&self) -> Nanos {
        self.now.get()
    }

    /// Gives a number above all earlier ones, to order what happens at the same time.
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
        *self.counts.borrow_mut().entry(what).or_default() += count;
    }

    pub fn trace(&self, line: impl FnOnce() -> String) {
        if self.tracing {
            println!("{:10.6} #{:<6} {}", self.now() as f64 / 1e9, self.moments.get(), line());
        }
    }

    pub fn spawn(&self, priority: Priority, future: impl Future<Output = ()> + 'static) {
        let mut tasks = self.tasks.borrow_mut();
        let waker = Waker::from(Arc::new(Handle { task: tasks.len(), woken: self.woken.clone() }));
        waker.wake_by_ref();
        tasks.push(Task { future: Some(Box::pin(future)), waker, priority, queued: false });
    }

    fn schedule(&self, time: Nanos, event: Event) -> When {
        let when = When { time, moment: self.moment() };
        self.events.borrow_mut().insert(when, event);
        when
    }

    /// Waits until the time that `due` gives, which is asked again whenever `signal` is raised.
    pub async fn wait(&self, signal: &Signal, mut due: impl FnMut() -> Option<Nanos>) {
        let mut alarm: Option<Alarm<'_>> = None;
        poll_fn(|context| {
            let due = due();
            if due.is_some_and(|due| due <= self.now()) {
                return Poll::Ready(());
            }
            if due != alarm.as_ref().map(|alarm| alarm.when.time) {
                let ring = || Event::Alarm(context.waker().clone());
                alarm = due.map(|due| Alarm { sim: self, when: self.schedule(due, ring()) });
            }
            signal.subscribe(context.waker());
            Poll::Pending
        })
        .await;
    }

    /// Sleeps for some time within `span`.
    pub async fn sleep(&self, span: Range<Nanos>) {
        self.sleep_until(self.now() + self.within(span)).await;
    }

    pub async fn sleep_until(&self, end: Nanos) {
        self.wait(&Signal::default(), || Some(end)).await;
    }

    fn latency(&self, priority: Priority) -> Nanos {
        let longest = match priority {
            Priority::Prompt => return 0,
            Priority::Process if self.is_faulty() && self.one_in(self.stall_odds.get()) => {
                self.pick(&[LEASE / 10, LEASE / 2, 2 * LEASE])
            }
            _ if self.one_in(10) => 5 * MILLISECOND,
            _ => 20 * MICROSECOND,
        };
        self.within(0..longest)
    }

    /// Runs events until `done`, or until `span` has passed. Says whether `done` came about.
    pub fn advance(&self, span: Nanos, mut done: impl FnMut() -> bool) -> bool {
        let end = self.now() + span;
        for _ in 0..MAX_STEPS {
            if done() {
                return true;
            }
            if self.now() > end || !self.step() {
                break;
            }
        }
        false
    }

    /// Runs the next event, and says whether there was one.
    fn step(&self) -> bool {
        for index in self.woken.lock().unwrap().drain(..) {
            let task = &mut self.tasks.borrow_mut()[index];
            if !std::mem::replace(&mut task.queued, true) {
                self.schedule(self.now() + self.latency(task.priority), Event::Run(index));
            }
        }
        let Some((when, event)) = self.events.borrow_mut().pop_first() else { return false };
        self.now.set(when.time);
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

    /// Drops the tasks, which keep everything else alive, and gives the counts.
    pub fn stop(&self) -> Counts {
        drop(self.tasks.take());
        self.counts.take()
    }
}

/// The power of a machine or a process, whose tasks end when it is cut. Clones share it.
#[derive(Clone, Default)]
pub struct Power {
    is_cut: Rc<Cell<bool>>,
    failed: Rc<Signal>,
}

impl Power {
    pub fn cut(&self) {
        self.is_cut.set(true);
        self.failed.raise();
    }

    pub fn is_cut(&self) -> bool {
        self.is_cut.get()
    }

    /// Runs `work`, and gives nothing if the power is cut first.
    pub async fn run<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, mut subscribed) = (pin!(work), false);
        poll_fn(|context| {
            if self.is_cut() {
                return Poll::Ready(None);
            }
            if !std::mem::replace(&mut subscribed, true) {
                self.failed.subscribe(context.waker());
            }
            work.as_mut().poll(context).map(Some)
        })
        .await
    }

    /// Starts a task that runs for as long as there is power.
    pub fn spawn(&self, sim: &Sim, priority: Priority, task: impl Future<Output = ()> + 'static) {
        let power = self.clone();
        sim.spawn(priority, async move {
            power.run(task).await;
        });
    }
}
