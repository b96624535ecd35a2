//! The engine, as its shell drives it.

use crate::client::Client;
use crate::connecting::assert_refused;
use crate::rig::{Rig, Served};
use kinfs_auth::Credential;
use kinfs_proto::data::{self, Ticket};
use kinfs_proto::meta::*;
use kinfs_proto::{
    decode, hello::Channel, Error, Generation, Ino, Kind, List, Name, RequestId, Time, Who,
};
use rustix::io::Errno;

const CALLER: Caller = Caller { root: true, now: Time { secs: 1, nanos: 0 } };

fn place(name: &str) -> Place<'_> {
    Place { dir: Ino::ROOT, name: Name::new(name.as_bytes()).unwrap() }
}

fn creation(name: &str, kind: Kind) -> Request<'_> {
    let (uid, gid, xattrs) = (Who::ROOT, Who::ROOT, List::default());
    let inode = NewInode { kind, mode: 0o755, uid, gid, rdev: 0, target: b"", xattrs };
    Request::Create { caller: CALLER, place: place(name), inode, write: kind == Kind::File }
}

fn written(size: u64) -> Written {
    Written { size, allocated: 0, mtime: CALLER.now, ctime: CALLER.now }
}

fn outcome(body: &[u8]) -> Outcome<'_> {
    decode::<Reply>(body).unwrap().outcome
}

async fn mount(server: &Served, host: &Credential, id: u64) -> (Client, Session) {
    let mut client = Client::new(server, host, Channel::Meta, id).await;
    let frame = client.call(&Request::Attach { path: b"/", root: None }, &[]).await;
    let Outcome::Attached { session } = outcome(&frame.body) else { panic!() };
    client.send(RequestId::NONE, &Request::Ready, &[]).await;
    (client, session)
}

/// The ticket for writing a new file.
async fn create(client: &mut Client, name: &str) -> Ticket {
    let frame = client.call(&creation(name, Kind::File), &[]).await;
    let facts = decode::<Reply>(&frame.body).unwrap().facts;
    let granted = facts.iter().find_map(|fact| match fact {
        Fact::Granted { ino, write, .. } => Some((ino, write)),
        _ => None,
    });
    let (ino, mac) = granted.unwrap();
    let generation = facts.iter().find_map(|fact| match fact {
        Fact::Inode { attrs, .. } if attrs.ino == ino => Some(attrs.generation),
        _ => None,
    });
    Ticket { ino, generation: generation.unwrap(), mac }
}

/// A file's size, and the ticket for reading it.
async fn look_up(client: &mut Client, name: &str) -> (u64, Ticket) {
    let frame = client.call(&Request::Lookup { place: place(name) }, &[]).await;
    let Some(Fact::Inode { attrs, read, .. }) =
        decode::<Reply>(&frame.body).unwrap().facts.iter().next()
    else {
        panic!("{name} is absent")
    };
    (attrs.size, Ticket { ino: attrs.ino, generation: Generation(0), mac: read })
}

#[tokio::test]
async fn what_was_synced_is_there_after_sigkill_and_a_restart_on_the_same_port() {
    let rig = Rig::new(&[]);
    let (server, host) = (rig.serve(&[]), rig.enroll(&["n1"]));
    let (mut meta, _) = mount(&server, &host, 1).await;
    let mut contents = Client::new(&server, &host, Channel::Data, 1).await;
    let ticket = create(&mut meta, "file").await;
    contents.write(ticket, 0, b"synced").await;
    assert_eq!(contents.ask(data::Request::Sync { ticket }).await, data::Reply::Done);
    meta.call(
        &Request::Release { ino: ticket.ino, written: Some(written(6)), writing: false },
        &[],
    )
    .await;

    let address = server.address.clone();
    drop(server);
    let server = rig.serve_at(&address, &[]);
    let (size, ticket) = look_up(&mut mount(&server, &host, 2).await.0, "file").await;
    let mut contents = Client::new(&server, &host, Channel::ClearData, 2).await;
    assert_eq!((size, contents.read(ticket, 0, 6).await), (6, b"synced".into()));
}

#[tokio::test]
async fn flags_override_the_settings_and_a_credentials_rights_reach_the_engine() {
    let rig = Rig::new(&[]);
    rig.configure("lease = 3");
    let server = rig.serve(&["--lease", "4"]);
    let (mut admin, session) = mount(&server, &rig.enroll(&["n1"]), 1).await;
    assert_eq!((session.lease_ms, session.read_only, session.root_squash), (4000, false, false));
    let frame = admin.call(&creation("dir", Kind::Directory), &[]).await;
    let Outcome::Inode { ino: dir } = outcome(&frame.body) else { panic!() };

    let guest = rig.enroll(&["n2", "--subtree", "/dir", "--read-only", "--root-squash"]);
    let (_, session) = mount(&server, &guest, 2).await;
    assert_eq!((session.root, session.read_only, session.root_squash), (dir, true, true));
}

#[tokio::test]
async fn a_silent_writer_is_fenced_when_its_lease_ends() {
    let rig = Rig::new(&[]);
    let (server, host) = (rig.serve(&["--lease", "1"]), rig.enroll(&["n1"]));
    let (mut silent, _) = mount(&server, &host, 1).await;
    let ticket = create(&mut silent, "file").await;

    let (mut other, _) = mount(&server, &host, 2).await;
    look_up(&mut other, "file").await;
    let frame = other.call(&Request::Acquire { ino: ticket.ino, grant: Grant::Write }, &[]).await;
    assert_eq!(outcome(&frame.body), Outcome::Inode { ino: ticket.ino });
    let mut late = Client::new(&server, &host, Channel::Data, 1).await;
    assert_eq!(late.write(ticket, 0, b"late").await, data::Reply::Failed { error: Error::Revoked });
}

#[tokio::test]
async fn split_roles_finish_a_truncation_across_a_restart_of_the_io_server() {
    let rig = Rig::new(&[]);
    let (iod, host) = (rig.serve(&["--role", "iod"]), rig.enroll(&["n1"]));
    rig.configure(&format!("iod = \"{}\"", iod.address));
    let mds = rig.serve(&["--role", "mds"]);
    let refused = Errno::PROTONOSUPPORT;
    assert_refused(&iod.address, &host, Channel::Meta, refused, "only an I/O server").await;
    assert_refused(&mds.address, &host, Channel::Data, refused, "only a metadata server").await;

    let (mut meta, _) = mount(&mds, &host, 1).await;
    assert_eq!(meta.iod, iod.address);
    let ticket = create(&mut meta, "file").await;
    Client::new(&iod, &host, Channel::Data, 1).await.write(ticket, 0, b"abcdef").await;
    meta.call(&Request::Publish { ino: ticket.ino, written: written(6) }, &[]).await;
    meta.call(&Request::Truncate { ino: ticket.ino, written: written(4) }, &[]).await;

    drop(iod);
    let id = RequestId::new(1, 1);
    meta.send(id, &Request::Truncate { ino: ticket.ino, written: written(2) }, &[]).await;
    meta.call(&Request::Renew, &[]).await;
    let iod = rig.serve_at(&meta.iod, &["--role", "iod"]);
    assert_eq!(meta.receive().await.unwrap().id, id);
    let mut contents = Client::new(&iod, &host, Channel::Data, 1).await;
    assert_eq!(contents.read(ticket, 0, 4).await, b"ab\0\0");
    assert_eq!(rig.counter("data_cuts"), 1);
}
