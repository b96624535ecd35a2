//! The client's state, the ways in which tasks wait for it, and its side of the connections.

use crate::{pages::Pages, Environment, Options, Signal};
use kinfs_client::ops::driver::{self, Mount, Wait, WaitFor};
use kinfs_client::{Broken, Cache, ConnectionId, DataClient, Disconnect, Error, Event, Health};
use kinfs_client::{Heap, Host, Memory, MetaClient, Pages as _, Priority, Program, Result};
use kinfs_client::{SendBuffer, Shared};
use kinfs_proto::{to_frame, Header, Instant, Malformed, Rank};
use std::cell::{Cell, RefCell, RefMut};
use std::{future::poll_fn, rc::Rc, task::Poll, time::Duration};

/// Takes the first message off the `bytes` of a metadata connection, if all of it is there.
pub fn next_message<'a>(
    bytes: &mut &'a [u8],
) -> std::result::Result<Option<(Header, &'a [u8])>, Malformed> {
    let Some((head, rest)) = bytes.split_first_chunk() else { return Ok(None) };
    let header = Header::parse(head)?;
    let Some((body, rest)) = rest.split_at_checked(header.body as usize) else { return Ok(None) };
    *bytes = rest;
    Ok(Some((header, body)))
}

thread_local! {
    static SEND_BUFFER: RefCell<SendBuffer<Heap>> = SendBuffer::new().expect("a heap grows").into();
}

/// What the operations of `kinfs-client` run on.
pub struct Client {
    environment: Box<dyn Environment>,
    options: Options,
    shared: <Heap as Memory>::Shared,
    meta: RefCell<MetaClient<Heap>>,
    data: RefCell<DataClient<Heap, Pages>>,
    /// How often `meta` has been used. In the module each use takes the mount's lock.
    lockings: Cell<u64>,
    /// Whether some server is out of reach, so that writeback does not wait for it.
    outage: Cell<bool>,
    changed: Signal,
    replied: Signal,
    data_ended: Signal,
    has_work: Signal,
    meta_outgoing: Rc<Signal>,
    data_outgoing: Rc<Signal>,
}

impl Client {
    pub(crate) fn new(environment: Box<dyn Environment>, options: Options) -> Self {
        let shared = Heap::shared(options.first_counters..=options.most_counters);
        Self {
            environment,
            options,
            meta: MetaClient::new(shared.clone(), b"/").expect("a heap grows").into(),
            data: DataClient::new(options.shares).expect("a heap grows").into(),
            shared,
            lockings: Cell::new(0),
            outage: Cell::new(false),
            changed: Signal::default(),
            replied: Signal::default(),
            data_ended: Signal::default(),
            has_work: Signal::default(),
            meta_outgoing: Rc::default(),
            data_outgoing: Rc::default(),
        }
    }

    pub(crate) fn environment(&self) -> &dyn Environment {
        &*self.environment
    }

    pub(crate) fn options(&self) -> &Options {
        &self.options
    }

    /// How often the module would have taken the mount's lock.
    pub fn lockings(&self) -> u64 {
        self.lockings.get()
    }

    /// Raised whenever [`MetaClient::due`] or [`MetaClient::wants`] may have changed.
    pub fn meta_outgoing(&self) -> &Rc<Signal> {
        &self.meta_outgoing
    }

    /// Raised when there may be a request for [`Self::send_data`].
    pub fn data_outgoing(&self) -> &Rc<Signal> {
        &self.data_outgoing
    }

    /// Adds the messages that are due for a metadata server to `frames`.
    pub fn send(&self, connection: ConnectionId, frames: &mut Vec<u8>) {
        SEND_BUFFER.with_borrow_mut(|buffer| {
            self.update_client(|client| client.send(connection, buffer, self));
            frames.extend_from_slice(buffer.bytes());
        });
    }

    /// Takes in the next message from a metadata server.
    pub fn receive(
        &self,
        connection: ConnectionId,
        header: Header,
        body: &[u8],
    ) -> std::result::Result<(), Disconnect> {
        self.update_client(|client| client.receive(connection, header, body, self))
    }

    /// Adds the requests that are queued for `share` to `frames`.
    pub fn send_data(&self, share: u8, frames: &mut Vec<u8>) {
        while let Some(next) = self.update_data(|data| data.next_request(share)) {
            let payload = next.job.payload();
            frames.extend(
                to_frame(next.id, &next.job.request, payload).expect("a request fits a frame"),
            );
            frames.extend_from_slice(&next.job.pages.contents()[..payload]);
        }
    }

    /// Takes in the next message from `share`.
    pub fn receive_data(
        &self,
        share: u8,
        header: Header,
        body: &[u8],
        payload: &[u8],
    ) -> std::result::Result<(), Broken> {
        let reply = self.update_data(|data| data.begin_reply(share, header, body))?;
        if reply.job.reads() {
            reply.job.pages.fill(payload);
        }
        self.update_data(|data| data.end_reply(share, &reply, self))
    }

    /// Judges the connections to the metadata servers and to the I/O servers, which are hung after
    /// `limit`. Call it about twice a second: it is also the clock of every timed wait.
    pub fn examine(&self, limit: Duration) -> [Health; 2] {
        let meta = self.update_client(|client| client.examine(limit, self));
        let data = self.update_data(|data| data.examine(limit, self));
        let is_out = |health: Health| health.dead && health.silent.is_some();
        self.outage.set(is_out(meta) || is_out(data));
        if is_out(data) {
            self.update_data(|data| data.release_pages(false, self.now()));
        }
        self.replied.raise();
        self.data_ended.raise();
        [meta, data]
    }

    /// Waits until `next` finds work in the cache.
    pub(crate) async fn next_work<W>(&self, next: fn(&mut Cache<Heap>) -> Option<W>) -> W {
        let work = self.has_work.find(|| self.peek(next)).await;
        self.update(|_| ());
        work
    }

    /// Lets other tasks run, if the environment wants that.
    pub(crate) async fn preemption_point(&self) {
        let mut preempted = self.environment.preempts();
        let resume = poll_fn(|context| match std::mem::take(&mut preempted) {
            true => {
                context.waker().wake_by_ref();
                Poll::Pending
            }
            false => Poll::Ready(()),
        });
        resume.await;
    }

    fn lock(&self) -> RefMut<'_, MetaClient<Heap>> {
        self.lockings.update(|count| count + 1);
        self.meta.borrow_mut()
    }

    /// Uses the client, and wakes the senders and the workers.
    fn make_work<R>(&self, change: impl FnOnce(&mut MetaClient<Heap>) -> R) -> R {
        let mut client = self.lock();
        let result = change(&mut client);
        let Cache { grants, work, .. } = &client.cache;
        if grants.can_begin_return() || work.has_unmaps() || work.has_items() {
            self.has_work.raise();
        }
        self.meta_outgoing.raise();
        result
    }

    /// Why the running task is to stop waiting, if it is.
    fn reason_to_give_up(&self, priority: Priority, deadline: Option<Instant>) -> Option<Error> {
        let overdue = deadline.is_some_and(|deadline| deadline <= self.now());
        let killed = self.environment.is_killed().then_some(Error::Interrupted);
        killed.or(overdue.then_some(Error::TimedOut)).or(self.check_outage(priority).err())
    }

    /// Fails if a request of `priority` is not waited for at present.
    fn check_outage(&self, priority: Priority) -> Result {
        (priority != Priority::Writeback || !self.outage.get()).then_some(()).ok_or(Error::TimedOut)
    }
}

impl Host for Client {
    fn now(&self) -> Instant {
        self.environment.now()
    }

    fn observe(&self, event: Event<'_>) {
        if matches!(event, Event::Replied { .. } | Event::Failed { .. }) {
            self.replied.raise();
        }
        self.environment.observe(event);
    }

    #[cfg(feature = "planted-bugs")]
    fn has_bug(&self, bug: kinfs_client::Bug) -> bool {
        self.environment.has_bug(bug)
    }
}

impl driver::Mount for Client {
    type Memory = Heap;
    type Pages = Pages;

    fn shared(&self) -> &Shared<Heap> {
        &self.shared
    }

    fn prefetches(&self) -> bool {
        self.options.prefetch
    }

    fn is_closed(&self) -> bool {
        false
    }

    fn program(&self) -> Program {
        Program(1)
    }

    fn peek_client<R>(&self, look: impl FnOnce(&mut MetaClient<Heap>) -> R) -> R {
        look(&mut self.lock())
    }

    fn update_client<R>(&self, change: impl FnOnce(&mut MetaClient<Heap>) -> R) -> R {
        self.changed.raise();
        self.make_work(change)
    }

    async fn wait_client<R>(
        &self,
        Wait { what, priority, deadline }: Wait,
        mut ready: impl FnMut(&mut MetaClient<Heap>) -> Option<R>,
    ) -> Result<R> {
        self.preemption_point().await;
        let gave_up = || self.reason_to_give_up(priority, deadline).map(Err);
        match what {
            WaitFor::Change | WaitFor::Lock => {
                self.changed.find(|| self.make_work(&mut ready).map(Ok).or_else(gave_up)).await
            }
            WaitFor::Reply(_) => {
                let result = self
                    .replied
                    .find(|| self.peek_client(&mut ready).map(Ok).or_else(gave_up))
                    .await;
                // The request's slot is free.
                self.changed.raise();
                result
            }
        }
    }

    fn check_reach(&self, priority: Priority, _: impl FnOnce() -> Rank) -> Result {
        self.check_outage(priority)
    }

    fn update_data<R>(&self, change: impl FnOnce(&mut DataClient<Heap, Pages>) -> R) -> R {
        let mut data = self.data.borrow_mut();
        let result = change(&mut data);
        let wakeups = data.take_wakeups();
        if wakeups.senders != 0 {
            self.data_outgoing.raise();
        }
        if wakeups.waiters {
            self.data_ended.raise();
        }
        result
    }

    async fn wait_data<R>(
        &self,
        priority: Priority,
        mut ready: impl FnMut(&mut DataClient<Heap, Pages>) -> Option<R>,
    ) -> Result<R> {
        self.preemption_point().await;
        let gave_up = || self.reason_to_give_up(priority, None).map(Err);
        self.data_ended.find(|| self.update_data(&mut ready).map(Ok).or_else(gave_up)).await
    }

    fn check_data_reach(&self, priority: Priority) -> Result {
        self.check_outage(priority)
    }

    async fn await_servers(&self, pause: Duration) -> Result {
        let end = self.now() + pause;
        self.wait_data(Priority::Normal, |_| {
            (end <= self.now() && !self.outage.get()).then_some(())
        })
        .await
    }
}
