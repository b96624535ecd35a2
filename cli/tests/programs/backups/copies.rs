//! What comes back.

use super::{Mount, BIG};
use crate::support::*;
use std::io::{self, Read};
use std::sync::mpsc;

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[tokio::test]
async fn names_bytes_holes_settings_and_credentials_come_back() {
    const FAR: u64 = 1 << 40;
    const DIRS: usize = 800;
    for (split, stopped) in [(false, false), (true, false), (false, true)] {
        let rig = Rig::new(&[]);
        let ((mds, iod), host) = (rig.serve_both(split), rig.enroll(&["n1"]));
        let mut old = Mount::new(&mds, iod.as_ref().unwrap_or(&mds), &host, 1).await;
        create_inline(&mut old.meta, "small", b"inline").await;
        let ticket = old.put("sparse", &[0, 4 * MIB - 2, FAR], b"data").await;
        old.contents.write(ticket, FAR + 4, b"never published").await;
        for dir in 0..DIRS {
            let id = RequestId::new(dir as u64 + 1, 1 + dir % 50);
            old.meta.send(id, &creation(&format!("dir{dir}"), Kind::Directory), &[]).await;
            if dir % 50 == 49 {
                // Replies come in any order, and no slot may be used again before its own.
                for _ in 0..50 {
                    while old.meta.receive().await.unwrap().id == RequestId::NONE {}
                }
            }
        }
        fs::write(rig.dir.join("keys/long"), vec![7; 3 << 19]).unwrap();
        let (inodes, servers) = (rig.counter("inodes"), (!stopped).then_some((mds, iod)));
        succeeds(&mut rig.backup(&rig.file("backup")));
        drop(servers);

        let restored = Rig::restored(&rig.file("backup"), &[]);
        for name in ["kinfs.toml", "keys/long"] {
            assert!(
                fs::read(restored.dir.join(name)).unwrap() == fs::read(rig.dir.join(name)).unwrap()
            );
        }
        // The lease outlasts the test's time limit, so nobody may wait for the old mount's grants.
        let server = restored.serve(&[]);
        assert_eq!((restored.counter("inodes"), restored.counter("sessions")), (inodes, 0));
        let mut new = Mount::new(&server, &server, &host, 2).await;
        assert_eq!(new.get("sparse", 0, 5).await, (FAR + 4, b"data\0".into()));
        assert_eq!(new.get("sparse", 4 * MIB - 3, 6).await.1, b"\0data\0");
        assert_eq!(new.get("sparse", FAR, 6).await.1, b"data\0\0");
        let sparse = new.meta.call(&Request::Lookup { place: place("sparse") }, &[]).await;
        assert!((1..MIB).contains(&attrs(&sparse.body).allocated));
        let ino = look_up(&mut new.meta, "small").await.1.ino;
        let small =
            new.meta.call(&Request::ReadInline { ino, ahead: Default::default() }, &[]).await;
        assert_eq!(outcome(&small.body), Outcome::Bytes { bytes: b"inline" });
        for dir in (0..DIRS).step_by(7) {
            look_up(&mut new.meta, &format!("dir{dir}")).await;
        }
        new.put("new", &[0], b"new").await;
        mount(&server, &restored.enroll(&["n2"]), 3).await;
    }
}

/// Each round marks the blocks of a file from the last to the first, makes another file, and
/// empties that of two rounds before.
#[tokio::test]
async fn a_backup_shows_one_instant_while_a_client_keeps_changing_things() {
    for split in [false, true] {
        let rig = Rig::new(&[]);
        let ((mds, iod), host) = (rig.serve_both(split), rig.enroll(&["n1"]));
        let mut old = Mount::new(&mds, iod.as_ref().unwrap_or(&mds), &host, 1).await;
        let (big, mut files) = (old.put_big().await, Vec::new());
        let (mut copying, (step, steps)) = (None, mpsc::sync_channel(0));
        let mut steps = Some(steps);
        for round in 0u64.. {
            for block in (0..BIG / MIB).rev() {
                old.contents.write(big, block * MIB, &round.to_le_bytes()).await;
            }
            files.push(old.put(&format!("file{round}"), &[0], &round.to_le_bytes()).await.ino);
            let Some(emptied) = round.checked_sub(2) else { continue };
            let ino = files[emptied as usize];
            old.meta.call(&Request::Truncate { ino, written: written(0) }, &[]).await;
            if let Some(steps) = steps.take() {
                let (mut backup, file) = (rig.piped_backup(), rig.file("backup"));
                copying = Some(thread::spawn(move || {
                    let (mut from, mut to) =
                        (backup.stdout.take().unwrap(), File::create(file).unwrap());
                    while io::copy(&mut from.by_ref().take(MIB / 2), &mut to).unwrap() > 0 {
                        steps.recv().unwrap();
                    }
                    backup.wait_with_output().unwrap()
                }));
            }
            if step.try_send(()) == Err(mpsc::TrySendError::Disconnected(())) {
                break;
            }
        }
        let ended = copying.unwrap().join().unwrap();
        assert!(ended.status.success(), "{ended:?}");

        let restored = Rig::restored(&rig.file("backup"), &[]);
        let server = restored.serve(&[]);
        let mut new = Mount::new(&server, &server, &host, 2).await;
        let made = restored.counter("inodes") - 2;
        let mut whole = Vec::new();
        for round in 0..made {
            let (size, bytes) = new.get(&format!("file{round}"), 0, 8).await;
            assert_eq!(bytes, if size == 0 { [0; 8] } else { round.to_le_bytes() });
            whole.extend((size > 0).then_some(round));
        }
        let mut marks = Vec::new();
        for block in 0..BIG / MIB {
            let bytes = new.get("big", block * MIB, 8).await.1;
            marks.push(u64::from_le_bytes(bytes.try_into().unwrap()));
        }
        let (last, state) = (whole[whole.len() - 1], format!("{made} {whole:?} {marks:?}"));
        let marking = marks.is_sorted() && marks.iter().all(|n| (last..=last + 1).contains(n));
        assert!(
            match made - last {
                1 if whole == [last - 2, last - 1, last] => marks.iter().all(|&n| n == last),
                1 => whole == [last - 1, last] && marking,
                2 => whole == [last - 1, last] && marks.iter().all(|&n| n == last + 1),
                _ => false,
            },
            "{state}"
        );
        assert!(files.len() as u64 > made + 8, "it did not change meanwhile: {state}");
    }
}

#[tokio::test]
async fn a_mount_from_before_a_restore_is_refused_and_so_are_its_tickets() {
    let (rig, server, host) = Rig::serving(&[]);
    let session = mount(&server, &host, 2).await.1;
    let ticket = Mount::new(&server, &server, &host, 1).await.put("file", &[0], b"kept").await;
    succeeds(&mut rig.backup(&rig.file("backup")));

    let restored = Rig::restored(&rig.file("backup"), &[]);
    let server = restored.serve(&[]);
    let attach = Request::Attach { path: b"", root: Some(session.anchor()) };
    let refusal = Client::new(&server, &host, Channel::Meta, 2).await.call(&attach, &[]).await;
    assert_eq!(outcome(&refusal.body), Outcome::Failed { error: Error::Restored });
    let mut new = Mount::new(&server, &server, &host, 3).await;
    let late = new.contents.write(ticket, 0, b"late").await;
    assert_eq!(late, data::Reply::Failed { error: Error::Denied });
    assert_eq!(new.get("file", 0, 4).await, (4, b"kept".into()));
}

#[tokio::test]
async fn both_show_their_progress_in_plain_lines_when_piped_and_keep_the_keys_private() {
    let (rig, server, host) = Rig::serving(&[]);
    Mount::new(&server, &server, &host, 1).await.put_big().await;
    let (file, redirected, dir) = (rig.file("backup"), rig.file("redirected"), rig.file("new"));
    let taken = rig.command("backup").arg(&file).output().unwrap();
    succeeds(rig.backup("-".as_ref()).stdout(File::create(&redirected).unwrap()));
    let mut restore = kinfs();
    restore.args(["restore", "--json", "-"]).arg(&dir).stdin(File::open(&redirected).unwrap());
    let restored = restore.output().unwrap();

    for output in [&taken, &restored] {
        let shown = String::from_utf8_lossy(&output.stderr);
        for line in ["metadata: 0 of 2 inodes (0%)", "contents: 0 B of 6.00 MiB (0%)", "syncing"] {
            assert!(shown.lines().any(|shown| shown == line), "{shown}");
        }
    }
    assert_eq!(taken.stdout, b"backed up 2 inodes and 6.00 MiB of contents\n");
    assert!(restored.stdout.ends_with(format!(",\"inodes\":2,\"bytes\":{BIG}}}\n").as_bytes()));
    let private = [&file, &redirected, &dir.join("keys/ca.key"), &rig.dir.join("backup.sock")];
    assert_eq!((private.map(|path| mode(path)), mode(&dir.join("keys"))), ([0o600; 4], 0o700));
}
