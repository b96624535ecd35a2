//! The I/O server, with tickets that the test signs itself.

use crate::support::*;
use kinfs_proto::data::{Reply, Request};

fn failed(error: Error) -> Reply {
    Reply::Failed { error }
}

#[track_caller]
fn allocated(reply: Reply) -> u64 {
    let Reply::Accepted { allocated } = reply else { panic!("{reply:?}") };
    allocated
}

#[track_caller]
fn synced(reply: Reply) -> u64 {
    let Reply::Synced { allocated } = reply else { panic!("{reply:?}") };
    allocated
}

fn pattern(block: u64) -> Vec<u8> {
    (0..MAX_IO as u64).map(|index| (index % 251 + block) as u8).collect()
}

#[tokio::test]
async fn more_requests_in_flight_than_the_budget_all_get_their_own_bytes() {
    const BLOCKS: u64 = 40;
    let (rig, server, host) = Rig::serving(&[]);
    for (ino, channel) in [(2, Channel::Data), (3, Channel::ClearData)] {
        let ticket = rig.ticket(&host, ino, 1);
        let mut client = Client::new(&server, &host, channel, ino).await;
        let offset = |block| block * MIB + 13;
        for block in 0..BLOCKS {
            let write = Request::Write { ticket, offset: offset(block), sync: block % 8 == 0 };
            client.send(RequestId(block), &write, &pattern(block)).await;
        }
        for _ in 0..BLOCKS {
            let frame = client.receive().await.unwrap();
            match decode(&frame.body).unwrap() {
                reply if frame.id.0 % 8 == 0 => assert!(matches!(reply, Reply::Synced { .. })),
                reply => _ = allocated(reply),
            }
        }
        for block in 0..BLOCKS {
            let read = Request::Read { ticket, offset: offset(block), len: MAX_IO as u32 };
            client.send(RequestId(block), &read, &[]).await;
        }
        for _ in 0..BLOCKS {
            let frame = client.receive().await.unwrap();
            assert!(frame.payload == pattern(frame.id.0));
        }
    }
    assert_eq!(rig.counter("data_syncs"), 2 * BLOCKS / 8);
    assert_eq!(rig.counter("bytes_written"), 2 * BLOCKS * MIB);
    assert_eq!(rig.counter("bytes_read"), 2 * BLOCKS * MIB);
}

#[tokio::test]
async fn a_hole_never_shows_what_a_buffer_held_before() {
    let (rig, server, host) = Rig::serving(&[]);
    let mut client = Client::new(&server, &host, Channel::ClearData, 1).await;
    let ticket = rig.ticket(&host, 3, 1);
    allocated(client.write(rig.ticket(&host, 2, 1), 0, &vec![0xff; MAX_IO]).await);
    allocated(client.write(ticket, OBJECT_SIZE, b"\x01").await);
    let bytes = client.read(ticket, OBJECT_SIZE - MIB / 2, MAX_IO as u32).await;
    assert_eq!(bytes.iter().map(|&byte| u64::from(byte)).sum::<u64>(), 1);
}

#[tokio::test]
async fn a_host_may_do_only_what_its_own_tickets_say() {
    let rig = Rig::new(&[]);
    let (host, reader) = (rig.enroll(&["n1"]), rig.enroll(&["n2", "--read-only"]));
    let server = rig.serve(&[]);
    let mut client = Client::new(&server, &host, Channel::Data, 1).await;
    let (write, read) = (rig.ticket(&host, 2, 1), rig.ticket(&host, 2, 0));
    let foreign = rig.ticket(&reader, 2, 1);
    allocated(client.write(write, 0, b"mine").await);

    assert_eq!(client.write(read, 0, b"x").await, failed(Error::Denied));
    assert_eq!(client.write(foreign, 0, b"x").await, failed(Error::Denied));
    for request in [
        Request::Read { ticket: foreign, offset: 0, len: 4 },
        Request::Seek { ticket: foreign, offset: 0, hole: true },
        Request::Sync { ticket: foreign },
        Request::Punch { ticket: read, offset: 0, len: 4 },
        Request::Allocate { ticket: read, offset: 0, len: 4 },
        Request::Copy { from: foreign, from_offset: 0, to: write, to_offset: 9, len: 4 },
        Request::Copy { from: read, from_offset: 0, to: read, to_offset: 9, len: 4 },
    ] {
        assert_eq!(client.ask(request).await, failed(Error::Denied), "{request:?}");
    }
    let cut = Request::Cut { ino: Ino(2), size: 0, fence: Generation(0), stored: false };
    let (remove, put) = (Request::Remove { ino: Ino(2) }, Request::Put { ino: Ino(2) });
    for request in [cut, remove, put, Request::Reserve { bytes: 1 }] {
        assert_eq!(client.ask(request).await, failed(Error::NotPermitted));
    }
    let mut other = Client::new(&server, &reader, Channel::Data, 1).await;
    assert_eq!(other.write(foreign, 0, b"x").await, failed(Error::ReadOnly));
    assert_eq!(client.read(read, 0, 5).await, b"mine\0");
}

#[tokio::test]
async fn ranges_are_checked() {
    let (rig, server, host) = Rig::serving(&[]);
    let mut client = Client::new(&server, &host, Channel::Data, 1).await;
    let ticket = rig.ticket(&host, 2, 1);
    allocated(client.write(ticket, MAX_FILE_SIZE - 1, b"z").await);
    assert_eq!(client.read(ticket, MAX_FILE_SIZE - 1, 2).await, b"z\0");
    assert_eq!(client.write(ticket, MAX_FILE_SIZE, b"z").await, failed(Error::FileTooBig));
    let copy =
        |to_offset, len| Request::Copy { from: ticket, from_offset: 0, to: ticket, to_offset, len };
    for (request, error) in [
        (Request::Read { ticket, offset: 0, len: u32::MAX }, Error::Invalid),
        (Request::Read { ticket, offset: u64::MAX, len: 2 }, Error::Invalid),
        (Request::Seek { ticket, offset: u64::MAX, hole: true }, Error::Invalid),
        (Request::Seek { ticket, offset: MAX_FILE_SIZE, hole: false }, Error::NoData),
        (Request::Allocate { ticket, offset: 2, len: u64::MAX }, Error::FileTooBig),
        (copy(1 << 40, MAX_COPY + 1), Error::Invalid),
        (copy(1, 2), Error::Invalid),
    ] {
        assert_eq!(client.ask(request).await, failed(error), "{request:?}");
    }
    assert_eq!(synced(client.ask(Request::Punch { ticket, offset: 1, len: u64::MAX }).await), 0);
}

#[tokio::test]
async fn a_copy_brings_its_holes_and_stops_at_the_cap() {
    let rig = Rig::new(&["--size", "4M"]);
    // A metadata server would reserve some of the space.
    let (server, host) = (rig.serve(&["--role", "iod"]), rig.enroll(&["n1"]));
    let mut client = Client::new(&server, &host, Channel::Data, 1).await;
    let [from, to] = [2, 3].map(|ino| rig.ticket(&host, ino, 1));
    allocated(client.write(from, 20 * MIB, &pattern(1)).await);
    allocated(client.write(to, 0, &pattern(2)).await);

    let copy = |to_offset| Request::Copy { from, from_offset: 0, to, to_offset, len: MAX_COPY };
    assert_eq!(synced(client.ask(copy(0)).await), MIB);
    assert_eq!(client.read(to, 0, 4).await, [0; 4]);
    assert!(client.read(to, 20 * MIB, MAX_IO as u32).await == pattern(1));
    assert_eq!(client.ask(Request::Space).await, Reply::Space { total: 4 * MIB, free: 2 * MIB });

    synced(client.ask(Request::Allocate { ticket: from, offset: 0, len: 2 * MIB }).await);
    assert_eq!(client.ask(copy(MAX_COPY)).await, failed(Error::NoSpace));
    assert_eq!(client.write(to, 0, b"x").await, failed(Error::NoSpace));
    allocated(client.write(to, 20 * MIB, b"x").await);
}

#[tokio::test]
async fn promised_space_goes_to_writes_and_not_to_copies() {
    let rig = Rig::new(&["--size", "4M"]);
    let (server, host) = (rig.serve(&["--role", "iod"]), rig.enroll(&["n1"]));
    let mut client = Client::new(&server, &host, Channel::Data, 1).await;
    let mut mds = Client::new(&server, &rig.server_credential(), Channel::Data, 0).await;
    let [from, to] = [2, 3].map(|ino| rig.ticket(&host, ino, 1));
    allocated(client.write(from, 0, &pattern(1)).await);
    let promise = Request::Promise { rank: Rank::ROOT, held: 0, needed: 3 * MIB, wanted: 3 * MIB };
    assert_eq!(client.ask(promise).await, failed(Error::NotPermitted));
    assert_eq!(mds.ask(promise).await, Reply::Promised { bytes: 3 * MIB });

    let copy = Request::Copy { from, from_offset: 0, to, to_offset: 0, len: MIB };
    assert_eq!(client.ask(copy).await, failed(Error::NoSpace));
    allocated(client.write(to, 0, &pattern(2)).await);
    assert_eq!(synced(client.ask(copy).await), MIB);
    let extent = client.ask(Request::Extent { ticket: to, offset: 5 }).await;
    assert_eq!(extent, Reply::Extent { start: 0, end: MIB });
}

#[tokio::test]
async fn a_fence_outlives_sigkill() {
    let (rig, server, host) = Rig::serving(&[]);
    let (old, new) = (rig.ticket(&host, 2, 1), rig.ticket(&host, 2, 2));
    let mut client = Client::new(&server, &host, Channel::Data, 1).await;
    allocated(client.write(old, 0, b"published and not").await);
    let mut mds = Client::new(&server, &rig.server_credential(), Channel::Data, 0).await;
    allocated(
        mds.ask(Request::Cut { ino: Ino(2), size: 9, fence: Generation(2), stored: false }).await,
    );
    assert_eq!(client.write(old, 0, b"late").await, failed(Error::Revoked));

    drop(server);
    let server = rig.serve(&[]);
    let mut client = Client::new(&server, &host, Channel::Data, 1).await;
    assert_eq!(client.write(old, 0, b"late").await, failed(Error::Revoked));
    allocated(client.write(new, 0, b"P").await);
    assert_eq!(client.read(old, 0, 11).await, b"Published\0\0");
}

#[tokio::test]
async fn reserved_space_and_what_was_put_into_it_outlive_sigkill() {
    let rig = Rig::new(&["--size", "4M"]);
    let (server, host) = (rig.serve(&["--role", "iod"]), rig.enroll(&["n1"]));
    let mut mds = Client::new(&server, &rig.server_credential(), Channel::Data, 0).await;
    assert_eq!(mds.ask(Request::Reserve { bytes: 5 * MIB }).await, failed(Error::NoSpace));
    assert_eq!(mds.ask(Request::Reserve { bytes: 4 * MIB }).await, Reply::Done);
    let put = mds.call(&Request::Put { ino: Ino(2) }, b"inline").await;
    let taken = allocated(decode(&put.body).unwrap());
    assert_eq!(mds.ask(Request::Reserve { bytes: MIB }).await, Reply::Done);

    drop(server);
    let server = rig.serve(&["--role", "iod"]);
    let mut client = Client::new(&server, &host, Channel::Data, 1).await;
    let free = 3 * MIB - taken;
    assert_eq!(client.ask(Request::Space).await, Reply::Space { total: 4 * MIB, free });
    assert_eq!(client.read(rig.ticket(&host, 2, 0), 0, 7).await, b"inline\0");
}
