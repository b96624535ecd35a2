//! The commands, on a cluster in RADOS.

use super::{get, place, put, BOTH, CEPH};
use crate::support::*;

#[tokio::test]
#[ignore = "needs Ceph"]
async fn a_backup_goes_into_rados_and_out_again_with_its_credentials_and_settings() {
    let (_ceph, local) = (CEPH.read().await, Rig::new(&[]));
    local.configure("lease = 1\nsize = \"1G\"");
    let (server, [host, revoked]) = (local.serve(&[]), ["n1", "n2"].map(|it| local.enroll(&[it])));
    put(&server, &host, "old", b"from the local store").await;
    succeeds(local.command("revoke").arg("n2"));
    let [up, running, stopped] = ["up", "running", "stopped"].map(|it| local.file(it));
    succeeds(&mut local.backup(&up));

    let rig = Rig::restored(&up, &place(&[]));
    let server = rig.serve(&[]);
    assert_eq!(get(&server, &host, "old").await, b"from the local store");
    assert_refused(&server.address, &revoked, Channel::Meta, Errno::KEYREVOKED, "revoked").await;
    put(&server, &host, "new", b"from RADOS").await;
    succeeds(&mut rig.backup(&running));
    fails(&mut rig.copy().backup(&stopped), "stop every server first");
    server.stop();
    let settings = rig.dir.join("kinfs.toml");
    let text = fs::read_to_string(&settings).unwrap();
    fs::write(&settings, format!("advertise = \"127.0.0.1:1\"\n{text}")).unwrap();
    succeeds(&mut rig.backup(&stopped));

    for (file, flags) in [(&running, place(&[])), (&stopped, place(&[])), (&stopped, Vec::new())] {
        let rig = Rig::restored(file, &flags);
        let settings = Cluster::open(&rig.dir).unwrap().settings().unwrap();
        assert_eq!(settings.lease, Some(Duration::from_secs(1)));
        assert_eq!((settings.rados.is_none(), settings.advertise), (flags.is_empty(), None));
        assert_eq!(get(&rig.serve(&[]), &host, "new").await, b"from RADOS");
    }
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn a_restore_that_fails_or_is_killed_leaves_its_place_to_the_next() {
    use std::io::Write;
    let (_ceph, local, flags) = (CEPH.read().await, Rig::new(&[]), place(&[]));
    let [whole, cut, dir] = ["whole", "cut", "dir"].map(|it| local.file(it));
    succeeds(&mut local.backup(&whole));
    let bytes = fs::read(&whole).unwrap();
    fs::write(&cut, &bytes[..bytes.len() - 1]).unwrap();
    let restore = |file: &Path| {
        let mut command = restore(file, &dir);
        command.args(&flags);
        command
    };
    fails(&mut restore(&cut), "truncated");
    assert!(!dir.exists());

    let mut stuck = restore("-".as_ref()).stdin(Stdio::piped()).spawn().unwrap();
    stuck.stdin.as_mut().unwrap().write_all(&bytes[..bytes.len() - 1]).unwrap();
    while !dir.join("keys/ca.key").exists() {
        assert!(stuck.try_wait().unwrap().is_none());
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    fails(kinfs().arg("init").arg(local.file("other")).args(&flags), "is in use");
    stuck.kill().and_then(|()| stuck.wait()).unwrap();
    succeeds(&mut restore(&whole));
    succeeds(kinfs().arg("check").arg(&dir));
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn revoke_reaches_every_server_and_every_copy_of_the_directory() {
    let (_ceph, rig) = (CEPH.read().await, Rig::on_rados(&place(&[("--io-servers", "2")])));
    let (host, far) = (rig.enroll(&["n1"]), rig.copy());
    let (first, iod) = (rig.serve(&[]), far.serve(&["--role", "iod", "--share", "1"]));
    rig.await_holder(&first, BOTH);
    rig.await_holder(&iod, &[("share", 1)]);
    let standby = far.serve(&["--role", "mds"]);
    let (mut meta, _) = mount(&first, &host, 1).await;
    let mut contents = Client::at(&iod.address, &host, (Channel::Data, 1), 1).await;
    let refused = Errno::PROTONOSUPPORT;
    assert_refused(&first.address, &host, Channel::Control, refused, "only a server may").await;

    assert_eq!(succeeds(rig.command("revoke").arg("n1")), "revoked host n1 (mounts evicted: 1)\n");
    meta.await_end().await;
    contents.await_end().await;
    let refuses = async |server: &Served| {
        let connected = connect_with(&server.address, &host, Channel::Data, ClientId(1)).await;
        let failure = connected.err().unwrap();
        assert_eq!(failure.errno, Errno::KEYREVOKED.raw_os_error(), "{failure}");
        failure.reason.starts_with(&server.address)
    };
    assert!(refuses(&first).await && refuses(&iod).await);
    assert!(refuses(&far.serve(&["--role", "mds"])).await);
    // Nobody tells a standby, which looks for itself.
    tokio::time::timeout(Duration::from_secs(120), async { while !refuses(&standby).await {} })
        .await
        .unwrap();
    mount(&first, &far.enroll(&["n1"]), 2).await;
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn commands_find_the_holder_of_each_role_through_the_cluster_map() {
    let (_ceph, rig) = (CEPH.read().await, Rig::on_rados(&place(&[("--io-servers", "2")])));
    fails(&mut rig.command("stats"), "no server is running");
    assert!(rig.servers().is_empty());
    let (root, other) =
        (rig.serve_with_short_lease(&[]), rig.serve(&["--rank", "1", "--share", "1"]));
    rig.await_holder(&root, BOTH);
    rig.await_holder(&other, &[("rank", 1), ("share", 1)]);
    let (pid, address) = (other.process.id(), &other.address);
    let entry =
        json!({ "office": "rank", "number": 1, "address": address, "pid": pid, "alive": true });
    assert_eq!(rig.servers()[1], entry);
    assert_eq!(succeeds(&mut rig.command("servers")).lines().count(), 5);

    let host = rig.enroll(&["n1"]);
    let ticket = put(&other, &host, "file", b"four").await;
    Client::at(&root.address, &host, (Channel::Data, 1), 1).await.write(ticket, 0, b"2!").await;
    Client::at(&root.address, &host, (Channel::Meta, 1), 1).await;
    let written = |flags| rig.counters(flags)["bytes_written"];
    assert_eq!([written(&[]), written(&["--share", "1"]), written(&["--rank", "1"])], [6, 2, 0]);
    let sessions = |rank| rig.counters(&["--rank", rank])["sessions"];
    assert_eq!([sessions("0"), sessions("1")], [1, 0]);
    let local = Rig::new(&[]);
    let _server = local.serve(&[]);
    assert!(rig.counters(&[]).keys().eq(local.counters(&[]).keys()));
    fails(rig.command("stats").args(["--rank", "2"]), "no server of rank 2");

    assert_eq!(clients(&rig)[0]["host"], "n1");
    assert_eq!(succeeds(rig.command("evict").arg("n1")).lines().count(), 1);
    fails(rig.command("evict").arg("n1"), "no mount or host");
    fails(&mut rig.command("check"), "stop every server first");
    fails(&mut rig.backup(&rig.file("backup")), "stop them all");
    fails(rig.command("serve").args(["--share", "2"]), "io_servers is 2");

    other.stop();
    root.stop();
    assert!(succeeds(&mut rig.command("check")).starts_with("clean"));
    assert_eq!(rig.servers()[1]["address"], entry["address"]);
    assert!(rig.servers().iter().all(|it| it["alive"] == false));
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn a_repair_mends_the_metadata_and_names_the_contents_that_it_cannot() {
    let (_ceph, flags) = (CEPH.read().await, place(&[]));
    let rig = Rig::on_rados(&flags);
    let (server, host) = (rig.serve_with_short_lease(&[]), rig.enroll(&["n1"]));
    let missing = put(&server, &host, "missing", b"abc").await.ino;
    let grown = put(&server, &host, "grown", b"abc").await;
    Client::new(&server, &host, Channel::Data, 1).await.write(grown, 3, b"def").await;
    server.stop();
    let (namespace, head) = (&flags[flags.len() - 1], format!("file.{:x}", missing.0));
    succeeds(Command::new("rados").args(["-p", "kinfs-meta", "-N", namespace, "rm", &head]));

    let report = check(&rig, &["--repair"]);
    assert_eq!(found(&report["repaired"]), ["sizes /grown"]);
    assert_eq!(found(&report["problems"]), ["checksums /missing"]);
    assert_eq!(get(&rig.serve(&[]), &host, "grown").await, b"abcdef");
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn a_place_belongs_to_one_cluster() {
    let (_ceph, flags) = (CEPH.read().await, place(&[]));
    let (rig, stranger) = (Rig::on_rados(&flags), Rig::new(&[]));
    let second = rig.file("second");
    fails(kinfs().arg("init").arg(&second).args(&flags), "already has a file system");
    // The first cluster's map object and its records are in the way of these pools.
    let swapped = [
        ("--namespace", &*flags[flags.len() - 1]),
        ("--meta-pool", "kinfs-data"),
        ("--data-pool", "kinfs-meta"),
    ];
    fails(kinfs().arg("init").arg(&second).args(place(&swapped)), "has other objects");
    assert!(!second.exists());
    fs::copy(rig.dir.join("kinfs.toml"), stranger.dir.join("kinfs.toml")).unwrap();
    fails(&mut stranger.command("serve"), "is of another cluster");
    succeeds(&mut rig.command("check"));
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn a_missing_pool_a_refused_key_and_a_silent_monitor_each_get_one_line() {
    let (_ceph, flags) = (CEPH.read().await, place(&[]));
    let rig = Rig::on_rados(&flags);
    let [conf, keyring, new] = ["ceph.conf", "keyring", "new"].map(|it| rig.file(it));
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    fs::write(&conf, format!("[global]\nmon_host = [v2:{}]\n", silent.local_addr().unwrap()))
        .unwrap();
    fs::write(&keyring, "[client.kinfs]\nkey = AQAAAAAAAAAAABAAAAAAAAAAAAAAAAAAAAAAAA==\n")
        .unwrap();
    let settings = fs::read_to_string(rig.dir.join("kinfs.toml")).unwrap();
    for (flag, value, words) in [
        ("--data-pool", "absent", "Ceph has no pool \"absent\""),
        ("--keyring", keyring.to_str().unwrap(), "Ceph has refused the key of client.kinfs"),
        ("--ceph-conf", conf.to_str().unwrap(), "no Ceph monitor"),
    ] {
        let usual = flags.iter().skip_while(|it| *it != flag).nth(1).unwrap();
        rig.configure(&settings.replace(usual, value));
        std::thread::scope(|scope| {
            scope.spawn(|| fails(&mut rig.command("serve"), words));
            fails(kinfs().arg("init").arg(&new).args(place(&[(flag, value)])), words);
        });
        assert!(!new.exists());
    }
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn a_pool_for_data_belongs_to_one_file_system() {
    let (_ceph, namespace) = (CEPH.read().await, format!("tied-{}", std::process::id()));
    let at = |meta, data| {
        place(&[("--namespace", &namespace), ("--meta-pool", meta), ("--data-pool", data)])
    };
    let rig = Rig::on_rados(&at("kinfs-meta", "kinfs-data"));
    let mut rival = kinfs();
    rival.arg("init").arg(rig.file("other")).args(at("kinfs-data", "kinfs-data"));
    fails(&mut rival, "has other objects there");
    succeeds(&mut rig.command("check"));
    let settings = rig.dir.join("kinfs.toml");
    fs::write(
        &settings,
        fs::read_to_string(&settings).unwrap().replace("kinfs-data", "kinfs-meta"),
    )
    .unwrap();
    fails(&mut rig.command("check"), "does not have the contents");
}

#[tokio::test]
#[ignore = "needs Ceph"]
async fn status_tells_a_vacant_role_from_a_stand_in_and_from_a_server_that_has_died() {
    let (_ceph, rig) = (CEPH.read().await, Rig::on_rados(&place(&[("--io-servers", "2")])));
    let states = || each(&status(&rig).1["cluster"]["servers"], "state");
    assert_eq!(states(), ["vacant"; 3]);
    let server = rig.serve(&[]);
    server.log_until("serving rank 0");
    rig.await_holder(&server, &[("share", 0), ("share", 1)]);
    assert_eq!(states(), ["serving", "serving", "stand-in"]);
    assert_eq!(status(&rig).0, 3);
    drop(server);
    assert_eq!(states(), ["down"; 3]);
}
