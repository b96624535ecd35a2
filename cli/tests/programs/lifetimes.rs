//! Credentials and TLS keys wear out, and a mount outlives both.

use crate::support::*;
use std::fs::Permissions;

/// Mount 1 comes back, and still has the write grant and the lock on the file of `ticket`.
async fn assert_carries_on(rig: &Rig, server: &Served, host: &Credential, ticket: Ticket) {
    let mut meta = Client::new(server, host, Channel::Meta, 1).await;
    let frame = meta.call(&Request::Attach { path: b"/", root: None }, &[]).await;
    assert!(matches!(outcome(&frame.body), Outcome::Attached { session } if session.resumed));
    let Ticket { ino, generation, .. } = ticket;
    let kept = [Kept { ino, grant: Some(Grant::Write), generation, locks: true }];
    meta.send(RequestId::NONE, &Request::Keep { inodes: List::new(&kept) }, &[]).await;
    meta.send(RequestId::NONE, &Request::Ready, &[]).await;
    let mut contents = Client::new(server, host, Channel::Data, 1).await;
    assert!(matches!(contents.write(ticket, 0, b"kept").await, data::Reply::Accepted { .. }));
    let id = RequestId::new(1, 1);
    meta.send(id, &Request::Publish { ino, written: written(4) }, &[]).await;
    assert_eq!(outcome(&meta.reply_to(id).await.body), Outcome::Inode { ino });
    let shown = &clients(rig)[0];
    assert_eq!(shown["locks"], 1);
    assert_eq!(shown["serial"], format!("{:016x}", host.terms().serial));
}

async fn start_writing(server: &Served, host: &Credential) -> (Client, Ticket) {
    let (mut meta, _) = mount(server, host, 1).await;
    let ticket = create(&mut meta, "file").await;
    assert!(lock(&mut meta, ticket.ino).await);
    (meta, ticket)
}

#[tokio::test]
async fn expiry_is_warned_of_and_ends_connections_and_a_new_credential_carries_on() {
    let rig = Rig::new(&[]);
    let server = rig.serve(&[]);
    let old = rig.enroll(&["n1", "--valid-for", "8s"]);
    let (mut meta, ticket) = start_writing(&server, &old).await;
    let mut contents = Client::new(&server, &old, Channel::ClearData, 1).await;
    server.log_until(&format!("credential {:016x} expires at", old.terms().serial));
    meta.await_end().await;
    contents.await_end().await;
    assert_refused(&server.address, &old, Channel::Data, Errno::KEYEXPIRED, "has expired").await;
    assert_eq!(clients(&rig)[0]["credential"], "expired");
    assert_has_problem(&rig, "expired");
    assert_carries_on(&rig, &server, &rig.enroll(&["n1"]), ticket).await;

    fails(rig.command("enroll").args(["n1", "--valid-for", "90"]), "write it like 12h");
    fails(rig.command("enroll").args(["n1", "--valid-for", "11y"]), "good for 1s to 3653d");
}

#[tokio::test]
async fn revoking_the_serial_of_a_replaced_credential_costs_its_mount_nothing() {
    let rig = Rig::new(&[]);
    let (server, [old, new]) = (rig.serve(&[]), [(); 2].map(|()| rig.enroll(&["n1"])));
    let (mut meta, ticket) = start_writing(&server, &old).await;
    succeeds(rig.command("revoke").args(["--serial", &format!("{:016x}", old.terms().serial)]));
    meta.await_end().await;
    assert_refused(&server.address, &old, Channel::Meta, Errno::KEYREVOKED, "revoked").await;
    assert_carries_on(&rig, &server, &new, ticket).await;
}

#[tokio::test]
async fn a_connection_ends_at_its_limit_of_tls_records_in_either_direction() {
    const RECORDS: u64 = 4096;
    const RECORD: u64 = 16 << 10;
    let rig = Rig::new(&[]);
    rig.configure(&format!("max_tls_records = {RECORDS}"));
    let (server, host) = (rig.serve(&[]), rig.enroll(&["n1"]));
    let (mut meta, ticket) = start_writing(&server, &host).await;

    // Each is a record of its own, and none is answered.
    let ack = to_frame(RequestId::NONE, &Request::Ack { seen: Default::default() }, 0).unwrap();
    for sent in 0..RECORDS {
        if sent == RECORDS - 64 {
            meta.call(&Request::Renew, &[]).await;
        }
        meta.stream.write_all(&ack).await.and(meta.stream.flush().await).ok();
    }
    meta.await_end().await;
    server.log_until("new TLS keys");

    let mut contents = Client::new(&server, &host, Channel::Data, 1).await;
    contents.write(ticket, 0, &vec![1; MAX_IO]).await;
    let (read, mut received) = (data::Request::Read { ticket, offset: 0, len: MAX_IO as u32 }, 0);
    while received <= RECORDS {
        contents.send(RequestId::new(1, 0), &read, &[]).await;
        let Ok(frame) = contents.receive().await else { break };
        received += frame.payload.len() as u64 / RECORD;
    }
    assert!((RECORDS * 9 / 10..=RECORDS).contains(&received), "{received}");
    assert_carries_on(&rig, &server, &host, ticket).await;
}

#[tokio::test]
async fn a_connection_between_servers_has_no_such_limit() {
    let rig = Rig::new(&[]);
    rig.configure("max_tls_records = 4096");
    let (server, own) = (rig.serve(&["--role", "iod"]), rig.server_credential());
    let (mut link, ticket) =
        (Client::new(&server, &own, Channel::Data, 0).await, rig.ticket(&own, 2, 1));
    link.write(ticket, 0, &vec![1; MAX_IO]).await;
    // 64 records each.
    for _ in 0..70 {
        assert_eq!(link.read(ticket, 0, MAX_IO as u32).await.last(), Some(&1));
    }
}

#[test]
fn a_server_makes_keys_private_that_a_copy_has_left_open() {
    let rig = Rig::new(&[]);
    let paths = ["keys", "keys/ca.key", "keys/ticket.key"].map(|name| rig.dir.join(name));
    for (path, mode) in paths.iter().zip([0o755, 0o644, 0o440]) {
        fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    }
    rig.serve(&[]).log_until("it is private now");
    let modes = paths.map(|path| fs::metadata(path).unwrap().permissions().mode() & 0o777);
    assert_eq!(modes, [0o700, 0o600, 0o400]);
}
