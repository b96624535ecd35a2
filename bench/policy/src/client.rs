//! A mount in user space, on a real connection.

use crate::server::Server;
use anyhow::{anyhow, ensure, Context, Result};
use kinfs_auth::Connection;
use kinfs_client::Need;
use kinfs_host::{next_frame, Features, Host, Inode, Mount};
use kinfs_proto::hello::Channel;
use kinfs_proto::limits::{MAX_COUNTERS, MIN_COUNTERS};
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
        let mount = Rc::new(Mount::new(clock, MIN_COUNTERS..=MAX_COUNTERS, Features::default()));
        tasks.spawn(converse(mount.clone(), clock, connection));
        Ok(Self { root: mount.root().await, mount })
    }

    async fn walk(&self, name: &str) -> Result<Rc<Inode>> {
        self.mount.current(&self.root, Need::Access).await?;
        let found = self.mount.lookup(&self.root, Name::new(name.as_bytes())?).await?;
        found.with_context(|| format!("{name} has disappeared"))
    }

    pub async fn create(&self, name: &str, kind: Kind) -> Result<()> {
        self.mount.current(&self.root, Need::Access).await?;
        self.mount.create(&self.root, Name::new(name.as_bytes())?, kind, false).await?;
        Ok(())
    }

    pub async fn stat(&self, name: &str) -> Result<()> {
        self.mount.current(&*self.walk(name).await?, Need::Status).await?;
        Ok(())
    }

    pub async fn touch(&self, name: &str) -> Result<()> {
        let now = Some(Time { secs: self.mount.now().0 as i64, nanos: 0 });
        let changes = Changes { atime: now, mtime: now, ..Changes::default() };
        self.mount.call(&self.mount.setting(&*self.walk(name).await?, changes)).await?;
        Ok(())
    }

    pub async fn remove(&self, name: &str) -> Result<()> {
        let inode = self.walk(name).await?;
        self.mount.remove(&self.root, Name::new(name.as_bytes())?, inode).await?;
        Ok(())
    }
}

/// Moves frames until the connection fails.
async fn converse(mount: Rc<Mount>, clock: Clock, connection: Connection) -> Result<()> {
    let mut stream = connection.stream;
    let (mut input, mut output) = (Vec::with_capacity(READ_BUFFER), Vec::new());
    let mut timer = pin!(sleep_until(clock.0));
    // Moving a timer costs more than a needless wake, so it is only ever moved closer.
    let mut armed = None;
    mount.connected(Rank::ROOT);
    loop {
        mount.outgoing(Rank::ROOT, &mut output);
        if !output.is_empty() {
            stream.write_all(&output).await?;
            stream.flush().await?;
            output.clear();
        }
        let sooner =
            |armed: Option<Instant>| mount.due(Rank::ROOT).filter(|&d| armed.is_none_or(|a| d < a));
        if let Some(due) = sooner(armed) {
            timer.as_mut().reset(clock.0 + Duration::from_nanos(due.0));
            armed = Some(due);
        }
        tokio::select! {
            biased;
            _ = mount.changed.find(|| sooner(armed)) => {}
            count = stream.read_buf(&mut input) => {
                ensure!(count? > 0, "the server has closed a connection");
                take_in(&mount, &mut input)?;
            }
            () = &mut timer, if armed.is_some() => armed = None,
        }
    }
}

fn take_in(mount: &Mount, input: &mut Vec<u8>) -> Result<()> {
    let mut rest = &input[..];
    while let Some((id, body)) = next_frame(&mut rest)? {
        mount
            .receive(Rank::ROOT, id, body)
            .map_err(|broken| anyhow!("the cache gave up: {broken:?}"))?;
    }
    input.drain(..input.len() - rest.len());
    Ok(())
}
