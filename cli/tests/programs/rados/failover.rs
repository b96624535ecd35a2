//! Servers that take over from each other.

use super::{get, place, put, BOTH, CEPH};
use crate::support::*;
use kinfs_proto::data::Reply;

#[track_caller]
fn assert_has_not_stood_by(server: &Served) {
    let log = server.log_until("serving rank 0");
    assert!(!log.iter().any(|line| line.contains("standing by")), "{log:?}");
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn a_server_that_is_killed_or_stopped_is_replaced_at_once_and_has_lost_nothing() {
    let (_ceph, rig) = (CEPH.read().await, Rig::on_rados(&place(&[])));
    let (server, host) = (rig.serve_with_short_lease(&[]), rig.enroll(&["n1"]));
    put(&server, &host, "first", b"before the kill").await;
    let address = server.address.clone();
    drop(server);

    let server = rig.serve_at(&address, &["--lease", "1"]);
    assert_has_not_stood_by(&server);
    put(&server, &host, "second", b"before the stop").await;
    server.stop();

    let server = rig.serve_with_short_lease(&[]);
    assert_has_not_stood_by(&server);
    assert_eq!(get(&server, &host, "first").await, b"before the kill");
    assert_eq!(get(&server, &host, "second").await, b"before the stop");
    drop(server);
    assert!(succeeds(&mut rig.command("check")).starts_with("clean: 3 inodes"));
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn a_standby_points_to_the_active_server_and_takes_over_when_that_is_killed() {
    let (_ceph, rig) = (CEPH.read().await, Rig::on_rados(&place(&[])));
    let (active, host) = (rig.serve_with_short_lease(&[]), rig.enroll(&["n1"]));
    rig.await_holder(&active, BOTH);
    let standby = rig.serve_with_short_lease(&[]);
    standby.log_until("standing by for rank 0");
    put(&standby, &host, "file", b"synced").await;
    rig.await_holder(&active, BOTH);

    drop(active);
    rig.await_holder(&standby, BOTH);
    assert_eq!(get(&standby, &host, "file").await, b"synced");
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn a_paused_server_that_has_been_replaced_answers_and_writes_nothing_when_it_wakes() {
    let (_ceph, rig) = (CEPH.read().await, Rig::on_rados(&place(&[])));
    let (mut paused, host) = (rig.serve_with_short_lease(&[]), rig.enroll(&["n1"]));
    let ticket = put(&paused, &host, "file", b"synced").await;
    let (mut meta, _) = mount(&paused, &host, 1).await;
    meta.call(&Request::Renew, &[]).await;
    let mut contents = Client::new(&paused, &host, Channel::Data, 1).await;
    let standby = rig.serve_with_short_lease(&[]);
    paused.signal(Signal::STOP);
    rig.await_holder(&standby, BOTH);

    let (renew, late) = (RequestId::new(9, 1), RequestId::new(9, 2));
    meta.send(renew, &Request::Renew, &[]).await;
    meta.send(late, &creation("late", Kind::Directory), &[]).await;
    contents.send(late, &data::Request::Write { ticket, offset: 0, sync: false }, b"LATE").await;
    paused.signal(Signal::CONT);
    assert!(meta.receive().await.is_err() && contents.receive().await.is_err());
    paused.log_until("starting over");
    let line = paused.log_until("listening on ").pop().unwrap();
    paused.address = line.split_once("listening on ").unwrap().1.into();

    // It has to replay all that anybody has journalled.
    drop(standby);
    rig.await_holder(&paused, BOTH);
    assert_eq!(get(&paused, &host, "file").await, b"synced");
    assert_eq!(rig.counter("inodes"), 2);
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn a_server_that_cannot_reach_ceph_renews_no_lease_and_sends_clients_away_until_it_can() {
    let (_ceph, rig) = (CEPH.write().await, Rig::on_rados(&place(&[])));
    let osd = |verb: &str| {
        let ceph = concat!(env!("CARGO_MANIFEST_DIR"), "/../qemu/ceph");
        (0..8)
            .take_while(|id| {
                Command::new(ceph).args([verb, &id.to_string()]).output().unwrap().status.success()
            })
            .count()
    };
    let (server, host) = (rig.serve(&["--lease", "300"]), rig.enroll(&["n1"]));
    let (mut meta, _) = mount(&server, &host, 1).await;
    meta.call(&creation("dir", Kind::Directory), &[]).await;
    let mut contents = Client::new(&server, &host, Channel::Data, 1).await;
    let killed = osd("kill");

    let mut unanswered = None;
    for id in (10..250).map(|sequence| RequestId::new(sequence, 1)) {
        tokio::time::sleep(Duration::from_millis(250)).await;
        meta.send(id, &Request::Renew, &[]).await;
        if tokio::time::timeout(Duration::from_secs(5), meta.reply_to(id)).await.is_err() {
            unanswered = Some(id);
            break;
        }
    }
    let connect = |channel| connect_to(&server.address, &host, channel, 0, ClientId(2));
    let refusals = tokio::join!(connect(Channel::Meta), connect(Channel::Data));
    assert_eq!(osd("start"), killed);
    assert!(refusals.0.err().unwrap().reason.contains("no server that answers has rank 0"));
    assert!(refusals.1.err().unwrap().reason.contains("no server that answers has share 0"));
    contents.await_end().await;
    let reply = meta.reply_to(unanswered.expect("it has gone on renewing")).await;
    assert_eq!(outcome(&reply.body), Outcome::Done);
    Client::new(&server, &host, Channel::Data, 1).await;
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn a_share_is_taken_over_and_handed_back_with_its_fences() {
    let (_ceph, rig) = (CEPH.read().await, Rig::on_rados(&place(&[("--io-servers", "2")])));
    let serve = |share| rig.serve(&["--role", "iod", "--share", share]);
    let (zero, one, host) = (serve("0"), serve("1"), rig.enroll(&["n1"]));
    rig.await_holder(&one, &[("share", 1)]);
    let (old, new) = (rig.ticket(&host, 3, 1), rig.ticket(&host, 3, 2));
    let mut client = Client::at(&zero.address, &host, (Channel::Data, 1), 1).await;
    client.write(old, 0, b"published and not").await;
    let mut mds = Client::new(&zero, &rig.server_credential(), Channel::Data, 0).await;
    mds.ask(data::Request::Cut { ino: Ino(3), size: 9, fence: Generation(2), stored: false }).await;
    let terms = async || {
        let connection = connect_to(&zero.address, &host, Channel::Data, 1, ClientId(2)).await;
        connection.map(|it| it.shares).unwrap()
    };
    let first = terms().await;
    assert_eq!(first, 2);
    let revoked = Reply::Failed { error: Error::Revoked };

    drop(one);
    rig.await_holder(&zero, &[("share", 0), ("share", 1)]);
    let mut client = Client::at(&zero.address, &host, (Channel::Data, 1), 1).await;
    assert_eq!(client.write(old, 0, b"late").await, revoked);
    client.write(new, 0, b"P").await;
    assert_eq!(terms().await, first);

    let one = serve("1");
    client.await_end().await;
    rig.await_holder(&one, &[("share", 1)]);
    let mut client = Client::at(&zero.address, &host, (Channel::Data, 1), 1).await;
    assert_eq!(client.write(old, 0, b"late").await, revoked);
    assert_eq!(client.read(new, 0, 11).await, b"Published\0\0");
    assert_eq!(terms().await, first);
    // The stand-in has not been disturbed, and did not serve the last read.
    assert!(matches!(mds.ask(data::Request::Space).await, Reply::Space { .. }));
    let read = |share| rig.counters(&["--share", share])["bytes_read"];
    assert_eq!([read("0"), read("1")], [0, 9]);
}
