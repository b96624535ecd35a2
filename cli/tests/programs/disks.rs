//! A server whose disk is full, or fails.

use crate::support::*;
use rustix::mount::{mount as mount_fs, MountFlags};
use rustix::process::{prlimit, Resource, Rlimit};
use std::env;
use std::io::Write;

/// Runs the test `name` again, with a small file system as its temporary directory. True in that run.
fn on_a_small_disk(name: &str) -> bool {
    const INSIDE: &str = "KINFS_SMALL_DISK";
    if env::var_os(INSIDE).is_some() {
        mount_fs("small", env::temp_dir(), "tmpfs", MountFlags::empty(), c"size=32m").unwrap();
        return true;
    }
    let (dir, mut again) = (tempfile::tempdir().unwrap(), Command::new("unshare"));
    again.arg("-Urm").arg(env::current_exe().unwrap()).args(["--exact", &format!("disks::{name}")]);
    let output = again.env(INSIDE, "1").env("TMPDIR", dir.path()).output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(said.contains("1 passed"), "{said}");
    false
}

async fn make(m: &mut Mounted, name: &str) -> Result<(), Error> {
    match outcome(&m.meta.call(&creation(name, Kind::Directory), &[]).await.body) {
        Outcome::Failed { error } => Err(error),
        _ => Ok(()),
    }
}

#[tokio::test]
async fn a_full_disk_is_enospc_for_contents_and_for_names_and_loses_nothing() {
    if !on_a_small_disk("a_full_disk_is_enospc_for_contents_and_for_names_and_loses_nothing") {
        return;
    }
    let rig = Rig::new(&[]);
    let mut m = Mounted::new(&rig, 1).await;
    let (kept, mut offset) = (m.put("kept", b"kept").await, 0);
    let large = create(&mut m.meta, "large").await;
    while let data::Reply::Accepted { .. } = m.data.write(large, offset, &[1; 1 << 18]).await {
        offset += 1 << 18;
    }
    let refused = m.data.write(large, offset, &[1; 1 << 18]).await;
    assert_eq!(refused, data::Reply::Failed { error: Error::NoSpace });
    assert_eq!(m.data.read(large, offset - 1, 2).await, [1, 0]);

    // Another program takes what contents leave.
    let mut other = fs::File::create(rig.file("other")).unwrap();
    while other.write_all(&[1; 4096]).is_ok() {}
    let name = |at: usize| format!("{at:0250}");
    let mut made = 0;
    let error = loop {
        match make(&mut m, &name(made)).await {
            Ok(()) => made += 1,
            Err(error) => break error,
        }
        // The journal is written back every few seconds.
        tokio::time::sleep(Duration::from_millis((made / 1000 * 20) as u64)).await;
    };
    assert_eq!(error, Error::NoSpace);
    m.server.log_until("the metadata's disk is full");
    assert!(matches!(m.data.write(kept, 0, b"K").await, data::Reply::Accepted { .. }));

    drop(m);
    assert_eq!(check(&rig, &[])["inodes"], 3 + made);
    let mut m = Mounted::new(&rig, 1).await;
    assert_eq!(m.cat("kept").await.unwrap(), b"Kept");
    assert_eq!(make(&mut m, "more").await, Err(Error::NoSpace));
    look_up(&mut m.meta, "large").await;
    m.unlink("large", large.ino).await;
    m.meta.call(&Request::Detach, &[]).await;
    m.attach_again(2).await;
    while make(&mut m, "more").await.is_err() {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    m.put("again", &[2; 1 << 20]).await;
}

#[tokio::test]
async fn promised_space_can_be_written_after_a_restart_and_another_program_filling_the_disk() {
    if !on_a_small_disk(
        "promised_space_can_be_written_after_a_restart_and_another_program_filling_the_disk",
    ) {
        return;
    }
    const PIECE: u64 = 1 << 18;
    let (rig, server, host) = Rig::serving(&["--role", "iod"]);
    let mut mds = Client::new(&server, &rig.server_credential(), Channel::Data, 0).await;
    let bytes = 20 * PIECE;
    let promise =
        data::Request::Promise { rank: Rank::ROOT, held: 0, needed: bytes, wanted: bytes };
    assert_eq!(mds.ask(promise).await, data::Reply::Promised { bytes });
    drop(server);

    let server = rig.serve(&["--role", "iod"]);
    let mut client = Client::new(&server, &host, Channel::Data, 1).await;
    let mut other = fs::File::create(rig.file("other")).unwrap();
    for ticket in (2..22).map(|ino| rig.ticket(&host, ino, 1)) {
        while other.write_all(&[1; 4096]).is_ok() {}
        let allocate = data::Request::Allocate { ticket, offset: 0, len: 1 };
        assert_eq!(client.ask(allocate).await, data::Reply::Failed { error: Error::NoSpace });
        let stored = client.write(ticket, 0, &[1; PIECE as usize]).await;
        assert_eq!(stored, data::Reply::Accepted { allocated: PIECE });
        assert_eq!(client.ask(data::Request::Sync { ticket }).await, data::Reply::Done);
    }
}

#[tokio::test]
async fn a_disk_that_fails_is_eio_until_it_works_again_and_loses_nothing() {
    let rig = Rig::new(&[]);
    let mut m = Mounted::new(&rig, 1).await;
    let ticket = m.put("kept", b"kept").await;
    let pid = Some(Pid::from_child(&m.server.process));
    let limit = |current| prlimit(pid, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();

    limit(Some(0));
    assert_eq!(m.data.write(ticket, 0, b"lost").await, data::Reply::Failed { error: Error::Io });
    let id = RequestId::new(999, 1);
    m.meta.send(id, &creation("unsure", Kind::Directory), &[]).await;
    while let Ok(frame) = m.meta.receive().await {
        assert!(frame.id != id, "what is not stable was acknowledged");
    }
    m.server.log_until("the metadata store has failed");
    assert_has_problem(&rig, "failed");
    let mut again = Client::new(&m.server, &m.host, Channel::Meta, 1).await;
    let refusal = again.call(&Request::Attach { path: b"/", root: None }, &[]).await;
    assert_eq!(outcome(&refusal.body), Outcome::Failed { error: Error::Io });

    limit(None);
    m.server.log_until("the metadata store is open again");
    m.attach_again(1).await;
    assert_eq!(m.cat("kept").await.unwrap(), b"kept");
    m.put("new", b"new").await;
    drop(m);
    assert_eq!(check(&rig, &[])["clean"], true);
}

#[tokio::test]
async fn a_disk_that_another_program_keeps_full_is_refused_in_words_until_there_is_room() {
    if !on_a_small_disk(
        "a_disk_that_another_program_keeps_full_is_refused_in_words_until_there_is_room",
    ) {
        return;
    }
    let rig = Rig::new(&[]);
    let mut m = Mounted::new(&rig, 1).await;
    // The other program gets the reserve too, as it would when the server gives that up.
    fs::write(rig.dir.join("meta/reserve"), "").unwrap();
    let mut other = fs::File::create(rig.file("other")).unwrap();
    while other.write_all(&[1; 4096]).is_ok() {}
    let mut made = 0;
    'full: loop {
        m.meta.sequence += 1;
        let (id, name) = (RequestId::new(m.meta.sequence, 0), format!("{made:0250}"));
        let frame = to_frame(id, &creation(&name, Kind::Directory), 0).unwrap();
        let _ = m.meta.stream.write_all(&frame).await.and(m.meta.stream.flush().await);
        loop {
            match m.meta.receive().await {
                Ok(frame) if frame.id == id => {
                    break made += u64::from(matches!(outcome(&frame.body), Outcome::Inode { .. }))
                }
                Ok(_) => {}
                Err(_) => break 'full,
            }
        }
        tokio::time::sleep(Duration::from_millis(made / 1000 * 20)).await;
    }
    m.server.log_until("the metadata store has failed");
    let mut again = Client::new(&m.server, &m.host, Channel::Meta, 1).await;
    let refusal = again.call(&Request::Attach { path: b"/", root: None }, &[]).await;
    assert_eq!(outcome(&refusal.body), Outcome::Failed { error: Error::NoSpace });

    other.set_len(0).unwrap();
    m.server.log_until("the metadata store is open again");
    m.attach_again(1).await;
    m.put("new", b"new").await;
    drop(m);
    // The last change may have been journalled without being acknowledged.
    let inodes = check(&rig, &[])["inodes"].as_u64().unwrap();
    assert!((2 + made..=3 + made).contains(&inodes), "{inodes} inodes after {made} names");
}

#[tokio::test]
async fn a_bad_last_flush_of_the_journal_is_reported_by_check_and_by_the_next_start() {
    let rig = Rig::new(&[]);
    let mut m = Mounted::new(&rig, 1).await;
    make(&mut m, "THE LAST NAME").await.unwrap();
    drop(m);
    // The flush is damaged, and the note after it has not reached the disk.
    let path = rig.dir.join("meta/journal");
    let mut journal = fs::read(&path).unwrap();
    let at = journal.windows(13).position(|bytes| bytes == b"THE LAST NAME").unwrap();
    journal[at..].fill(0);
    fs::write(&path, journal).unwrap();

    for flags in [&[][..], &["--repair"]] {
        let checked = check(&rig, flags);
        assert_eq!((&checked["clean"], &checked["lost_count"]), (&true.into(), &1.into()));
        assert!(checked["lost"][0]["text"].as_str().unwrap().contains("the last flush"));
    }
    let logged = rig.serve(&[]).log_until("the last flush").pop().unwrap();
    assert!(logged.contains("ERROR"), "{logged}");
    assert_eq!(check(&rig, &[])["lost_count"], 0);
}
