//! Damage to a store on disk, and `kinfs check`.

use crate::support::*;

#[tokio::test]
async fn a_repair_counts_a_file_whose_inode_says_that_it_takes_up_no_space() {
    let rig = Rig::new(&[]);
    let mut m = Mounted::new(&rig, 1).await;
    let (Ticket { ino, .. }, written) = m.store("file", b"bytes").await;
    let written = Some(Written { allocated: 0, ..written });
    m.meta.call(&Request::Release { ino, written, writing: false }, &[]).await;
    drop(m);
    assert_eq!(found(&check(&rig, &[])["problems"]), ["sizes /file"]);
    assert_eq!(check(&rig, &["--repair"])["clean"], true);
    let mut m = Mounted::new(&rig, 2).await;
    assert!(look_up(&mut m.meta, "file").await.1.stored);
}

#[tokio::test]
async fn damaged_contents_fail_that_file_alone_and_are_named_in_the_log_and_by_check() {
    const NAMES: [&str; 2] = ["large\n\x1b", "small\n\x1b"];
    let rig = Rig::new(&[]);
    let mut m = Mounted::new(&rig, 1).await;
    m.put("good", b"untouched").await;
    let large = m.put(NAMES[0], b"LARGE BYTES").await.ino;
    let small = create_inline(&mut m.meta, NAMES[1], b"SMALL BYTES").await;
    drop(m);
    assert_eq!(check(&rig, &[])["clean"], true);
    assert!(corrupt(&object(&rig, large), b"LARGE BYTES"));
    assert!(
        ["journal", "maps.redb"].map(|f| corrupt(&rig.dir.join("meta").join(f), b"SMALL BYTES"))[0]
    );

    let shown = [r"checksums /small\n\x1b", r"checksums /large\n\x1b"];
    for (mount, list) in [(2, "problems"), (3, "lost")] {
        assert_eq!(found(&check(&rig, &[])[list]), shown);
        let mut m = Mounted::new(&rig, mount).await;
        for (name, ino) in NAMES.into_iter().zip([large, small]) {
            assert_eq!(m.cat(name).await, Err(Error::Io));
            let name = name.as_bytes().escape_ascii();
            m.server.log_until(&format!("inode {} \"/{name}\": its contents are damaged", ino.0));
        }
        assert_eq!(m.cat("good").await.unwrap(), b"untouched");
        assert_has_problem(&rig, "damage");
        drop(m);
        let report = check(&rig, &["--repair"]);
        assert!(
            report["clean"] == true && report["repaired_count"] == if mount == 2 { 2 } else { 0 }
        );
    }
}

#[tokio::test]
async fn check_finds_and_repairs_sizes_strays_and_missing_contents() {
    let rig = Rig::new(&[]);
    let mut m = Mounted::new(&rig, 1).await;
    let (grown, missing) = (m.put("grown", b"abc").await, m.put("missing", b"abc").await.ino);
    m.data.write(grown, 3, b"def").await;
    let stray = rig.ticket(&m.host, grown.ino.0 + 1, 1);
    m.data.write(stray, 0, b"stray").await;
    drop(m);
    let object = |ino| object(&rig, ino);
    fs::remove_file(object(missing)).unwrap();

    let database = || fs::read(rig.dir.join("meta/maps.redb")).unwrap();
    let before = database();
    let expected = ["sizes /grown", "orphans -", "checksums /missing", "orphans -"];
    assert_eq!(found(&check(&rig, &[])["problems"]), expected);
    assert!(before == database() && object(stray.ino).exists());
    assert_eq!(found(&check(&rig, &["--repair"])["repaired"]), expected);
    assert!(object(stray.ino).exists());
    assert_eq!(check(&rig, &[])["inodes"], 5);
    assert!(succeeds(&mut rig.command("check")).starts_with("lost: inode"));

    let mut m = Mounted::new(&rig, 2).await;
    assert_eq!(
        (m.cat("grown").await, m.cat("missing").await),
        (Ok(b"abcdef".into()), Err(Error::Io))
    );
}

/// As on an I/O server's machine, to which all of the directory was once copied.
#[tokio::test]
async fn repairs_with_outdated_metadata_leave_all_contents() {
    let rig = Rig::new(&[]);
    let [meta, outdated, current] = ["meta", "outdated", "current"].map(|it| rig.dir.join(it));
    succeeds(std::process::Command::new("cp").arg("-a").arg(&meta).arg(&outdated));
    let swap = |out, into| fs::rename(&meta, out).and_then(|()| fs::rename(into, &meta)).unwrap();
    for (id, name) in [(1, "first"), (2, "second")] {
        Mounted::new(&rig, id).await.put(name, name.as_bytes()).await;
        swap(&current, &outdated);
        assert_eq!(check(&rig, &["--repair"])["clean"], true);
        swap(&outdated, &current);
    }
    let mut m = Mounted::new(&rig, 3).await;
    for name in ["first", "second"] {
        assert_eq!(m.cat(name).await.unwrap(), name.as_bytes());
    }
}

#[tokio::test]
async fn a_damaged_journal_is_refused_and_a_repair_keeps_the_contents() {
    let rig = Rig::new(&[]);
    let mut m = Mounted::new(&rig, 1).await;
    m.put("first", b"first").await;
    m.put("second", b"second").await;
    drop(m);
    assert!(corrupt(&rig.dir.join("meta/journal"), b"kinfsjnl"));
    fails(&mut rig.command("serve"), "run \"kinfs check\"");
    assert_eq!(found(&check(&rig, &[])["problems"]), ["checksums -"]);
    let report = check(&rig, &["--repair"]);
    assert!(
        report["clean"] == true && report["bytes"] == 8192 && report["inodes"].as_u64() >= Some(3)
    );
    Mounted::new(&rig, 2).await;
}

#[tokio::test]
async fn check_makes_the_stores_own_files_anew_and_accepts_a_fence_above_every_old_ticket() {
    let rig = Rig::new(&[]);
    let mut m = Mounted::new(&rig, 1).await;
    let ticket = m.put("file", b"bytes").await;
    drop(m);
    std::os::unix::fs::symlink("odd", object(&rig, ticket.ino).with_extension("fence")).unwrap();
    fs::write(rig.dir.join("data/reserved"), "odd").unwrap();
    fs::remove_dir(rig.dir.join("data/ff")).unwrap();
    fails(&mut rig.command("serve"), "run \"kinfs check");
    let report = check(&rig, &["--repair"]);
    assert_eq!(found(&report["repaired"]), ["records -", "records -", "checksums /file"]);

    let mut m = Mounted::new(&rig, 2).await;
    assert_eq!(m.cat("file").await.unwrap(), b"bytes");
    let late = m.data.write(rig.ticket(&m.host, ticket.ino.0, ticket.generation.0), 0, b"x").await;
    assert_eq!(late, data::Reply::Failed { error: Error::Revoked });
}

#[test]
fn check_refuses_a_store_that_is_served_or_is_none() {
    let rig = Rig::new(&[]);
    assert_eq!(succeeds(&mut rig.command("check")), "clean: 1 inodes, 0 bytes in objects\n");
    for role in [&[][..], &["--role", "iod"]] {
        let _server = rig.serve(role);
        fails(rig.command("check").arg("--repair"), "is in use");
    }
    fails(kinfs().arg("check").arg(rig.scratch.path()), "not a kinfs cluster");
}

#[tokio::test]
async fn the_space_of_removed_files_comes_back_wherever_sigkill_strikes() {
    const SEED: u64 = 1;
    println!("seed {SEED}");
    let (rig, mut random) = (Rig::new(&[]), fastrand::Rng::with_seed(SEED));
    let mut removed = Vec::new();
    // Each round uses the same mount, which comes back with nothing open.
    for round in 0..5 {
        let mut m = Mounted::new(&rig, 1).await;
        for name in (0..6).map(|at| format!("{round}.{at}")) {
            let ino = m.put(&name, &[1; 100_000]).await.ino;
            m.unlink(&name, ino).await;
            removed.push(ino);
        }
        // Otherwise they are still open at the crash.
        if round % 2 == 1 {
            m.meta.send(kinfs_proto::RequestId::new(999, 1), &Request::Detach, &[]).await;
            tokio::time::sleep(Duration::from_micros(random.u64(..5000))).await;
        }
        drop(m);
        assert_eq!(check(&rig, &[])["clean"], true);
    }
    assert!(removed.iter().any(|&ino| object(&rig, ino).exists()));
    let mut m = Mounted::new(&rig, 1).await;
    let counted = m.meta.call(&Request::CountInodes, &[]).await;
    assert_eq!(outcome(&counted.body), Outcome::Count { count: 1 });
    m.meta.call(&Request::CountInodes, &[]).await;
    drop(m);
    let shards = fs::read_dir(rig.dir.join("data"))
        .unwrap()
        .flat_map(|shard| fs::read_dir(shard.unwrap().path()));
    let left = Vec::from_iter(shards.flatten().map(|entry| entry.unwrap().path()));
    assert!(left.is_empty(), "{left:?}");
}
