//! Users and groups, through the host's name service.
//!
//! The module takes "no such user" for a fact, and stores owners by it. So a name service that is
//! stopped or silent must give a failure instead, and must hold up nothing but these lookups.

use kinfs_auth::{printable, Failure};
use kinfs_proto::limits::{CONNECT_TIMEOUT, MAX_PRINCIPAL};
use kinfs_proto::upcall::Realm;
use nix::libc;
use pwd_grp::{PwdGrp, PwdGrpProvider};
use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fmt, io, mem};
use tokio::sync::{OnceCell, Semaphore};
use tokio::{task::spawn_blocking, time::timeout};

/// The most threads that may be in the name service at once. One that hangs there cannot be called
/// back, and connections need threads of the same pool.
const MAX_THREADS: usize = 32;
/// How long a lookup may take, with its wait for a thread. The module waits a little longer.
const TIMEOUT: Duration = CONNECT_TIMEOUT;
/// The least time between two failures in the log.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

/// The fields of an entry are taken as bytes, since a full name in Latin-1 is no error.
type Field = Box<[u8]>;

/// What a user or a group is looked up by.
#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Uid(u32),
    Gid(u32),
    User(String),
    Group(String),
}

/// A user or a group.
#[derive(Clone)]
struct Entry {
    name: Field,
    id: u32,
}

/// The result of one lookup, for all who have asked while it ran.
type Lookup = Arc<OnceCell<Result<Option<Entry>, Failure>>>;

/// The host's name service.
pub struct Names {
    threads: Arc<Semaphore>,
    /// The lookups under way. Many programs often wait for one group, whose members can take tens
    /// of megabytes to read.
    running: Mutex<HashMap<Key, Lookup>>,
    log: Mutex<FailureLog>,
}

impl Names {
    pub fn new() -> Self {
        let threads = Arc::new(Semaphore::new(MAX_THREADS));
        Self { threads, running: Mutex::default(), log: Mutex::default() }
    }

    /// The name of `id`, if it has one that can travel.
    pub async fn name_of(&self, realm: Realm, id: u32) -> Result<Option<String>, Failure> {
        let key = match realm {
            Realm::User => Key::Uid(id),
            Realm::Group => Key::Gid(id),
        };
        Ok(self.find(key).await?.and_then(|entry| valid_name(&entry.name)))
    }

    /// The id of `name`, if this host knows it.
    pub async fn id_of(&self, realm: Realm, name: &[u8]) -> Result<Option<u32>, Failure> {
        let Some(name) = valid_name(name) else { return Ok(None) };
        let key = match realm {
            Realm::User => Key::User(name),
            Realm::Group => Key::Group(name),
        };
        Ok(self.find(key).await?.map(|entry| entry.id))
    }

    /// Starts a lookup of `key`, or waits for the one that is running.
    async fn find(&self, key: Key) -> Result<Option<Entry>, Failure> {
        let lookup = lock(&self.running).entry(key.clone()).or_default().clone();
        let run = || async {
            let found = self.look_up(&key).await;
            lock(&self.running).remove(&key);
            found.inspect_err(|failure| lock(&self.log).report(failure))
        };
        lookup.get_or_init(run).await.clone()
    }

    async fn look_up(&self, key: &Key) -> Result<Option<Entry>, Failure> {
        let on_a_thread = async {
            let permit = self.threads.clone().acquire_owned().await.map_err(io::Error::other)?;
            let key = key.clone();
            let call = move || {
                // The permit is the thread's, so that it outlasts the timeout.
                let _permit = permit;
                key.look_up()
            };
            spawn_blocking(call).await?
        };
        let (errno, problem) = match timeout(TIMEOUT, on_a_thread).await {
            Ok(Ok(found)) => return Ok(found),
            Ok(Err(error)) => (libc::EIO, diagnose(&error)),
            Err(_) => {
                let seconds = TIMEOUT.as_secs();
                let problem = format!(
                    "the name service has not answered in {seconds} s; check it and its servers, \
                     and restart kinfs-helperd if getent works"
                );
                (libc::ETIMEDOUT, problem)
            }
        };
        Err(Failure { errno, reason: printable(&format!("cannot look up {key}: {problem}")) })
    }
}

impl Key {
    /// Blocks. Despite getpwnam(3), glibc reports an absent entry only as success with no result:
    /// `ENOENT` is what a stopped SSSD or nslcd gives.
    fn look_up(&self) -> io::Result<Option<Entry>> {
        let user = |user: pwd_grp::Passwd<Field>| Entry { name: user.name, id: user.uid };
        let group = |group: pwd_grp::Group<Field>| Entry { name: group.name, id: group.gid };
        Ok(match self {
            Self::Uid(id) => PwdGrp.getpwuid(*id)?.map(user),
            Self::Gid(id) => PwdGrp.getgrgid(*id)?.map(group),
            Self::User(name) => PwdGrp.getpwnam::<Field>(name.as_bytes())?.map(user),
            Self::Group(name) => PwdGrp.getgrnam::<Field>(name.as_bytes())?.map(group),
        })
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Uid(id) => write!(f, "user {id}"),
            Self::Gid(id) => write!(f, "group {id}"),
            Self::User(name) => write!(f, "user \"{name}\""),
            Self::Group(name) => write!(f, "group \"{name}\""),
        }
    }
}

/// `name`, if it is one that the server can store and the name service can be asked for.
fn valid_name(name: &[u8]) -> Option<String> {
    let valid = (1..=MAX_PRINCIPAL).contains(&name.len()) && !name.contains(&0);
    str::from_utf8(name).ok().filter(|_| valid).map(Into::into)
}

/// The cause of a failed lookup, and the way out.
fn diagnose(error: &io::Error) -> String {
    match error.raw_os_error() {
        Some(_) => format!(
            "a name service is unavailable: {error}; start it (sssd, nslcd or the like), or take \
             it out of /etc/nsswitch.conf if it is not used"
        ),
        None => format!("its entry is malformed: {error}; correct it in the name service"),
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Keeps an outage, in which every `stat` may cause a lookup, from filling the log.
#[derive(Default)]
struct FailureLog {
    last_line: Option<Instant>,
    /// The failures that have been left out since that line.
    omitted: u64,
}

impl FailureLog {
    fn report(&mut self, failure: &Failure) {
        if self.last_line.is_some_and(|last| last.elapsed() < LOG_INTERVAL) {
            self.omitted += 1;
            return;
        }
        self.last_line = Some(Instant::now());
        let omitted = mem::take(&mut self.omitted);
        tracing::error!(omitted = (omitted > 0).then_some(omitted), "{failure}");
    }
}
