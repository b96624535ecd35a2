//! What the commands make of objects that are missing from RADOS, and of pools that will not do.

use super::{get, place, put, CEPH};
use crate::support::*;
use kinfs_proto::data::{Reply, Request};

/// Runs `rados` on the namespace that `flags` end with.
fn rados(flags: &[String], pool: &str, arguments: &[&str]) -> String {
    let namespace = &flags[flags.len() - 1];
    succeeds(Command::new("rados").args(["-p", pool, "-N", namespace]).args(arguments))
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn contents_that_are_gone_fail_reads_checks_and_backups() {
    let (_ceph, flags) = (CEPH.read().await, place(&[]));
    let rig = Rig::on_rados(&flags);
    let (server, host) = (rig.serve_with_short_lease(&[]), rig.enroll(&["n1"]));
    let mut numbers = Vec::new();
    for name in ["gone", "short", "headless", "whole"] {
        numbers.push(put(&server, &host, name, b"contents").await.ino.0);
    }
    server.stop();
    rados(&flags, "kinfs-data", &["rm", &format!("{:x}.0", numbers[0])]);
    rados(&flags, "kinfs-data", &["truncate", &format!("{:x}.0", numbers[1]), "3"]);
    rados(&flags, "kinfs-meta", &["rm", &format!("file.{:x}", numbers[2])]);

    let mut problems = found(&check(&rig, &["--repair"])["problems"]);
    problems.sort();
    assert_eq!(problems, ["checksums /gone", "checksums /headless", "checksums /short"]);
    fails(&mut rig.backup(&rig.file("backup")), "gone");
    let server = rig.serve_with_short_lease(&[]);
    let (mut meta, _) = mount(&server, &host, 1).await;
    let mut contents = Client::new(&server, &host, Channel::Data, 1).await;
    for name in ["gone", "short", "headless"] {
        let ticket = Ticket { stored: true, ..look_up(&mut meta, name).await.1 };
        let read = Request::Read { ticket, offset: 0, len: 8 };
        assert_eq!(contents.ask(read).await, Reply::Failed { error: Error::Io }, "{name}");
    }
    assert_eq!(get(&server, &host, "whole").await, b"contents");
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn metadata_that_is_gone_stops_the_server_a_backup_and_a_repair() {
    for object in ["rank0.maps", "rank0.shard.0", "rank1.maps", "rank1.shard.0"] {
        let (_ceph, flags) = (CEPH.read().await, place(&[]));
        let rig = Rig::on_rados(&flags);
        let (root, other) = (rig.serve(&[]), rig.serve(&["--role", "mds", "--rank", "1"]));
        other.log_until("serving rank 1");
        other.stop();
        root.stop();
        rados(&flags, "kinfs-meta", &["rm", object]);

        let words = format!("{object} is missing");
        fails(rig.command("check").arg("--repair"), &words);
        fails(&mut rig.backup(&rig.file("backup")), &words);
        let mut serve = rig.command("serve");
        serve.args(["--listen", "127.0.0.1:0", "--role", "mds", "--rank", &object[4..5]]);
        let ended = serve.output().unwrap();
        assert!(!ended.status.success() && String::from_utf8_lossy(&ended.stderr).contains(&words));
        assert!(!rados(&flags, "kinfs-meta", &["ls"]).contains(object));
    }
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn an_erasure_coded_pool_without_overwrites_is_refused_at_init_and_at_the_start() {
    let (_ceph, pool) = (CEPH.read().await, format!("coded-{}", std::process::id()));
    succeeds(Command::new("ceph").args(["osd", "pool", "create", &pool, "1", "1", "erasure"]));
    let rig = Rig::on_rados(&place(&[]));
    let (new, cure) = (rig.file("new"), "allow_ec_overwrites true");
    fails(kinfs().arg("init").arg(&new).args(place(&[("--data-pool", &pool)])), cure);
    assert!(!new.exists());
    let settings = fs::read_to_string(rig.dir.join("kinfs.toml")).unwrap();
    rig.configure(&settings.replace("kinfs-data", &pool));
    fails(&mut rig.command("serve"), cure);
}
