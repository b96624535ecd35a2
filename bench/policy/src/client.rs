//! A mount in user space, on a real connection.

use crate::server::Server;
use anyhow::{anyhow, ensure, Context, Result};
use kinfs_auth::Connection;
use kinfs_client::{ops::driver::Mount as _, ConnectionId, Event, Host};
use kinfs_host::{next_message, Environment, Inode, Mount, Options};
use kinfs_proto::hello::Channel;
use kinfs_proto::meta::Changes;
use kinfs_proto::{ClientId, Instant, Kind, Name, Rank, Time};
use std::cell::RefCell;
use std::future::Future;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{self, sleep_until};

const READ_BUFFER: usize = 16 << 10;

/// The time since an instant that is well before the first request.
#[derive(Clone, Copy)]
struct Clock(time::Instant);

impl Host for Clock {
    fn now(&self) -> Instant {
        Instant(1) + self.0.elapsed()
    }

    fn observe(&self, _: Event<'_>) {}
}

impl Environment for Clock {}

/// Turns the result of a system call into that of a measurement.
fn called<T>(result: kinfs_client::Result<T>) -> Result<T> {
    result.map_err(|error| anyhow!("a system call has failed: {error:?}"))
}

/// The first error of the tasks of one measurement, which makes its figures worthless.
#[derive(Clone, Default)]
pub struct Tasks(Rc<RefCell<Option<anyhow::Error>>>);

impl Tasks {
    pub fn spawn(&self, task: impl Future<Output = Result<()>> + 'static) {
        let first = self.0.clone();
        tokio::task::spawn_local(async move {
            if let Err(error) = task.await {
                first.borrow_mut().get_or_insert(error);
            }
        });
    }

    /// Runs `work` for as long as no task fails, since it might then wait for ever.
    pub async fn guard<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let failure = async {
            loop {
                time::sleep(Duration::from_millis(100)).await;
                if let Some(error) = self.0.take() {
                    return error;
                }
            }
        };
        tokio::select! {
            result = work => self.0.take().map_or(result, Err),
            error = failure => Err(error),
        }
    }
}

/// System calls on names in the root.
#[derive(Clone)]
pub struct Client {
    mount: Rc<Mount>,
    root: Rc<Inode>,
}

impl Client {
    pub async fn mount(server: &Server, number: usize, tasks: &Tasks) -> Result<Self> {
        let Server { address, credential, .. } = server;
        let id = ClientId(number as u64 + 1);
        let connection = kinfs_auth::connect_with(address, credential, Channel::Meta, id).await?;
        let clock = Clock(time::Instant::now());
        // The policies are compared on the clients' own requests: none is saved, and none added.
        let mount = Rc::new(Mount::new(clock, Options::default()));
        tasks.spawn(converse(mount.clone(), clock, connection));
        Ok(Self { root: called(mount.root().await)?, mount })
    }

    async fn walk(&self, name: &str) -> Result<Rc<Inode>> {
        called(self.root.access().await)?;
        let found = called(self.mount.lookup(&self.root, Name::new(name.as_bytes())?, b"").await)?;
        found.with_context(|| format!("{name} has disappeared"))
    }

    pub async fn create(&self, name: &str, kind: Kind) -> Result<()> {
        called(self.root.access().await)?;
        let name = Name::new(name.as_bytes())?;
        called(self.mount.create(&self.root, name, kind, false).await)?.file.close().await;
        Ok(())
    }

    pub async fn stat(&self, name: &str) -> Result<()> {
        called(self.walk(name).await?.stat().await).map(drop)
    }

    pub async fn touch(&self, name: &str) -> Result<()> {
        let now = Some(Time { secs: self.mount.client().now().0 as i64, nanos: 0 });
        let changes = Changes { atime: now, mtime: now, ..Changes::default() };
        called(self.walk(name).await?.set_attrs(changes).await)
    }

    pub async fn remove(&self, name: &str) -> Result<()> {
        let inode = self.walk(name).await?;
        called(self.mount.remove(&self.root, Name::new(name.as_bytes())?, inode).await)
    }
}

/// Moves frames until the connection fails.
async fn converse(mount: Rc<Mount>, clock: Clock, connection: Connection) -> Result<()> {
    let (mut stream, client) = (connection.stream, mount.client());
    let (mut input, mut output) = (Vec::with_capacity(READ_BUFFER), Vec::new());
    let mut timer = pin!(sleep_until(clock.0));
    // Moving a timer costs more than a needless wake, so it is only ever moved closer.
    let mut armed = None;
    let id = client.update_client(|meta| meta.connected(Rank::ROOT)).expect("a heap grows");
    let due = || client.peek_client(|meta| meta.due(Rank::ROOT));
    loop {
        while due().is_some_and(|due| due <= client.now()) {
            client.send(id, &mut output);
        }
        if !output.is_empty() {
            stream.write_all(&output).await?;
            stream.flush().await?;
            output.clear();
        }
        let sooner = |armed: Option<Instant>| due().filter(|&d| armed.is_none_or(|a| d < a));
        if let Some(due) = sooner(armed) {
            if due <= client.now() {
                continue;
            }
            timer.as_mut().reset(clock.0 + Duration::from_nanos(due.0));
            armed = Some(due);
        }
        tokio::select! {
            biased;
            _ = client.meta_outgoing().find(|| sooner(armed)) => {}
            count = stream.read_buf(&mut input) => {
                ensure!(count? > 0, "the server has closed a connection");
                take_in(&mount, id, &mut input)?;
            }
            () = &mut timer, if armed.is_some() => armed = None,
        }
    }
}

fn take_in(mount: &Mount, id: ConnectionId, input: &mut Vec<u8>) -> Result<()> {
    let mut rest = &input[..];
    while let Some((header, body)) = next_message(&mut rest)? {
        let taken_in = mount.client().receive(id, header, body);
        taken_in.map_err(|reason| anyhow!("the client has ended a connection: {reason:?}"))?;
    }
    input.drain(..input.len() - rest.len());
    Ok(())
}
