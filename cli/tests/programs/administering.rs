//! `kinfs clients`, `kinfs evict` and `kinfs revoke`.

use crate::support::*;

async fn assert_revoked(server: &Served, host: &Credential, channel: Channel) {
    assert_refused(&server.address, host, channel, Errno::KEYREVOKED, "has been revoked").await;
}

#[tokio::test]
async fn clients_shows_each_mount_with_its_rights_and_what_it_has() {
    let rig = Rig::new(&[]);
    fails(&mut rig.command("clients"), "no metadata server is running");
    let (server, host) = (rig.serve(&["--directory-grants", "off"]), rig.enroll(&["n1"]));
    assert_eq!(clients(&rig).len(), 0);
    let (mut writer, _) = mount(&server, &host, 0xa1).await;
    let ino = create(&mut writer, "file").await.ino;
    assert!(lock(&mut writer, ino).await);
    writer.call(&creation("a\x1b[2J\nb", Kind::Directory), &[]).await;
    let guest = rig.enroll(&["n2", "--subtree", "/a\x1b[2J\nb", "--read-only", "--root-squash"]);
    drop(mount(&server, &guest, 2).await);
    while clients(&rig)[1]["state"] != "away" {}

    let [first, second] = &clients(&rig)[..] else { panic!() };
    let fields = |mount: &Value, names: [&str; 4]| json!(names.map(|name| &mount[name]));
    let serial = format!("{:016x}", host.terms().serial);
    let expected = json!(["00000000000000a1", "n1", "connected", serial]);
    assert_eq!(fields(first, ["mount", "host", "state", "serial"]), expected);
    assert_eq!(
        fields(first, ["grants", "locks", "subtree", "credential"]),
        json!([1, 1, "/", "valid"])
    );
    let expected = json!([true, true, r"/a\x1b[2J\nb", 0]);
    assert_eq!(fields(second, ["read_only", "root_squash", "subtree", "locks"]), expected);
    let table = succeeds(&mut rig.command("clients"));
    assert_eq!(table.lines().count(), 3);
    assert!(table.ends_with("ro,squash  /a\\x1b[2J\\nb\n"), "{table}");
}

#[tokio::test]
async fn evict_returns_once_the_locks_are_free_and_late_writes_are_refused() {
    let (rig, server, host) = Rig::serving(&["--lease", "1", "--directory-grants", "off"]);
    let (mut evicted, _) = mount(&server, &host, 1).await;
    let ticket = create(&mut evicted, "file").await;
    assert!(lock(&mut evicted, ticket.ino).await);
    let (mut sibling, _) = mount(&server, &host, 2).await;
    fails(rig.command("evict").arg("n\x1b1"), "no mount or host \"n\\u{1b}1\"");

    let said = succeeds(rig.command("evict").arg("0000000000000001"));
    assert_eq!(said, "evicted mount 0000000000000001 of n1 (grants: 1, locks: 1)\n");
    assert_eq!((rig.counter("sessions"), rig.counter("locks")), (1, 0));
    evicted.await_end().await;
    look_up(&mut sibling, "file").await;
    sibling.call(&Request::Acquire { ino: ticket.ino, grant: Grant::Read }, &[]).await;
    let mut late = Client::new(&server, &host, Channel::Data, 1).await;
    assert_eq!(late.write(ticket, 0, b"late").await, data::Reply::Failed { error: Error::Revoked });

    let (_again, session) = mount(&server, &host, 1).await;
    assert!(!session.resumed);
    assert_eq!(succeeds(rig.command("evict").arg("n1")).lines().count(), 2);
    assert_eq!(clients(&rig).len(), 0);
}

#[tokio::test]
async fn revoke_ends_every_connection_of_the_host_and_lasts_across_a_restart() {
    let rig = Rig::new(&[]);
    let server = rig.serve(&[]);
    let [host, reader, other] =
        [&["n1"][..], &["n1", "--read-only"], &["n2"]].map(|it| rig.enroll(it));
    let mut doomed = vec![mount(&server, &host, 1).await.0, mount(&server, &reader, 2).await.0];
    for (channel, id) in [(Channel::Data, 1), (Channel::ClearData, 2), (Channel::Meta, 9)] {
        doomed.push(Client::new(&server, &host, channel, id).await);
    }
    let (mut bystander, _) = mount(&server, &other, 3).await;
    bystander.call(&Request::Renew, &[]).await;

    let said = succeeds(rig.command("revoke").arg("n1"));
    assert_eq!(said, "revoked host n1 (mounts evicted: 2)\n");
    for client in &mut doomed {
        client.await_end().await;
    }
    let notice = bystander.receive().await.unwrap();
    let Ok(Notice::PeerEpoch { epoch: epoch @ 1.. }) = decode(&notice.body) else { panic!() };
    bystander.call(&Request::Renew, &[]).await;
    assert_revoked(&server, &host, Channel::Meta).await;

    drop(server);
    let server = rig.serve(&[]);
    for channel in [Channel::Meta, Channel::Data, Channel::ClearData] {
        assert_revoked(&server, &host, channel).await;
        assert_revoked(&server, &reader, channel).await;
    }
    assert_eq!(mount(&server, &rig.enroll(&["n1"]), 4).await.1.peer_epoch, epoch);
}

#[tokio::test]
async fn revoke_ends_a_connection_that_never_pauses() {
    let (rig, server, host) = Rig::serving(&[]);
    let (mut client, _) = mount(&server, &host, 1).await;
    let ack = to_frame(RequestId::NONE, &Request::Ack { seen: Default::default() }, 0).unwrap();
    let flood = async {
        let acks = ack.repeat(4096);
        while client.stream.write_all(&acks).await.is_ok() {}
    };
    let mut revoke = rig.command("revoke");
    let revoking = tokio::task::spawn_blocking(move || succeeds(revoke.arg("n1")));
    tokio::join!(flood, revoking).1.unwrap();
}

#[tokio::test]
async fn revoke_reaches_an_io_server_that_has_a_directory_of_its_own() {
    let (rig, remote) = (Rig::new(&[]), Rig::new(&[]));
    fs::remove_file(remote.dir.join("keys/ca.key")).unwrap();
    for key in ["keys/server.credential", "keys/ticket.key"] {
        fs::copy(rig.dir.join(key), remote.dir.join(key)).unwrap();
    }
    let (iod, [first, second]) =
        (remote.serve(&["--role", "iod"]), ["n1", "n2"].map(|it| rig.enroll(&[it])));
    let address = iod.address.clone();
    rig.configure(&format!("iod = \"{address}\""));
    let mds = rig.serve(&["--role", "mds"]);
    let refused = Errno::PROTONOSUPPORT;
    assert_refused(&address, &first, Channel::Revocations, refused, "only a metadata server may")
        .await;
    let mut contents = Client::new(&iod, &first, Channel::Data, 1).await;
    succeeds(rig.command("revoke").arg("n1"));
    assert_revoked(&iod, &first, Channel::Data).await;
    contents.await_end().await;

    drop(iod);
    fails(rig.command("revoke").arg("n2"), "does not know yet");
    assert_revoked(&mds, &second, Channel::Meta).await;
    let iod = remote.serve_at(&address, &["--role", "iod"]);
    while !fs::read_to_string(remote.dir.join("keys/revoked")).unwrap().contains("host n2 ") {
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
    }
    assert_revoked(&iod, &second, Channel::Data).await;

    drop((mds, iod));
    let iod = remote.serve(&["--role", "iod"]);
    assert_revoked(&iod, &second, Channel::Data).await;
    Client::new(&iod, &rig.enroll(&["n2"]), Channel::Data, 1).await.ask(data::Request::Space).await;
}

#[tokio::test]
async fn revoke_needs_no_server_but_a_name_that_was_enrolled_and_an_intact_list() {
    let (rig, server, host) = Rig::serving(&[]);
    mount(&server, &host, 1).await;
    drop(server);
    fails(rig.command("revoke").arg("m1"), "no credential with host m1");
    fails(rig.command("revoke").args(["--serial", "0123456789abcdef"]), "add --force");
    fails(rig.command("revoke").args(["--serial", "12"]), "16 hexadecimal digits");
    fails(rig.command("revoke").args(["a b", "--force"]), "not a host name");
    fails(&mut rig.command("revoke"), "required");
    let said = succeeds(rig.command("revoke").args(["n1", "--json"]));
    assert_eq!(said, "{\"running\":false,\"evicted\":0}\n");

    let server = rig.serve(&[]);
    assert_revoked(&server, &host, Channel::Meta).await;
    assert_eq!(rig.counter("evictions"), 1);
    drop(server);
    fs::write(rig.dir.join("keys/revoked"), "host n1").unwrap();
    fails(rig.command("serve").args(["--listen", "127.0.0.1:0"]), "revoked is damaged");
}
