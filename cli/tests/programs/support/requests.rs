//! Requests to the metadata server, and what their replies say.

use super::*;

pub const CALLER: Caller = Caller { root: true, checked: None, now: Time { secs: 1, nanos: 0 } };

pub fn place(name: &str) -> Place<'_> {
    Place { dir: Ino::ROOT, name: Name::new(name.as_bytes()).unwrap() }
}

pub fn creation(name: &str, kind: Kind) -> Request<'_> {
    let (uid, gid, xattrs) = (PrincipalId::ROOT, PrincipalId::ROOT, List::default());
    let inode = NewInode { kind, mode: 0o755, uid, gid, rdev: 0, target: b"", xattrs };
    Request::Create { caller: CALLER, place: place(name), inode, write: kind == Kind::File }
}

pub fn written(size: u64) -> Written {
    Written { size, allocated: 0, mtime: CALLER.now, ctime: CALLER.now }
}

pub fn outcome(body: &[u8]) -> Outcome<'_> {
    decode::<Reply>(body).unwrap().outcome
}

pub async fn mount(server: &Served, host: &Credential, id: u64) -> (Client, Session) {
    let mut client = Client::new(server, host, Channel::Meta, id).await;
    let frame = client.call(&Request::Attach { path: b"/", root: None }, &[]).await;
    let Outcome::Attached { session } = outcome(&frame.body) else { panic!() };
    client.send(RequestId::NONE, &Request::Ready, &[]).await;
    (client, session)
}

/// The first of a reply's facts that `pick` takes.
pub fn fact<T>(body: &[u8], pick: impl FnMut(Fact<'_>) -> Option<T>) -> Option<T> {
    decode::<Reply>(body).unwrap().facts.iter().find_map(pick)
}

/// The attributes of the inode that a reply is about.
pub fn attrs(body: &[u8]) -> Attrs {
    let Outcome::Inode { ino } = outcome(body) else { panic!("{:?}", outcome(body)) };
    let described = fact(body, |fact| match fact {
        Fact::Inode { attrs, .. } if attrs.ino == ino => Some(attrs),
        _ => None,
    });
    described.unwrap()
}

/// The ticket for writing a file that was inline.
pub async fn spill(client: &mut Client, ino: Ino) -> Ticket {
    let frame = client.call(&Request::Spill { ino }, &[]).await;
    let mac = fact(&frame.body, |fact| match fact {
        Fact::Ticket { write, .. } => Some(write),
        _ => None,
    });
    Ticket { ino, generation: attrs(&frame.body).generation, mac: mac.unwrap(), stored: false }
}

/// The ticket for writing a new file.
pub async fn create(client: &mut Client, name: &str) -> Ticket {
    let frame = client.call(&creation(name, Kind::File), &[]).await;
    spill(client, attrs(&frame.body).ino).await
}

/// A server that has just started makes no file inline until the I/O server has reserved space.
pub async fn await_reservation(client: &mut Client) {
    for attempt in 0..6000 {
        client.call(&creation(&format!("early{attempt}"), Kind::File), &[]).await;
        if client.reserved > 0 {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("no space is reserved for inline files");
}

/// Makes an inline file that has `bytes`, and keeps its write grant.
pub async fn create_inline(client: &mut Client, name: &str, bytes: &[u8]) -> Ino {
    await_reservation(client).await;
    let ino = attrs(&client.call(&creation(name, Kind::File), &[]).await.body).ino;
    let changes = [Deferred::Fill { ino, offset: 0, bytes }];
    let batch = Request::Batch { first: 1, changes: List::new(&changes) };
    client.send(RequestId::NONE, &batch, &[]).await;
    client.call(&Request::Publish { ino, written: written(bytes.len() as u64) }, &[]).await;
    ino
}

/// A file's size, and the ticket for reading it.
pub async fn look_up(client: &mut Client, name: &str) -> (u64, Ticket) {
    let frame = client.call(&Request::Lookup { place: place(name) }, &[]).await;
    let Some(Fact::Inode { attrs, read, .. }) =
        decode::<Reply>(&frame.body).unwrap().facts.iter().next()
    else {
        panic!("{name} is absent")
    };
    let (ino, stored) = (attrs.ino, attrs.has_objects());
    (attrs.size, Ticket { ino, generation: Generation(0), mac: read, stored })
}

pub async fn lock(client: &mut Client, ino: Ino) -> bool {
    let (class, mode) = (LockClass::Whole, LockMode::Exclusive);
    let lock = Lock { class, mode, owner: 1, pid: 0, start: 0, end: 0 };
    outcome(&client.call(&Request::SetLock { ino, lock, wait: false }, &[]).await.body)
        == Outcome::Done
}

pub async fn assert_refused(
    address: &str,
    host: &Credential,
    channel: Channel,
    errno: Errno,
    words: &str,
) {
    let failure = connect_with(address, host, channel, ClientId(1)).await.err().unwrap();
    assert_eq!(failure.errno, errno.raw_os_error(), "{failure}");
    assert!(failure.reason.contains(words), "{failure}");
}
