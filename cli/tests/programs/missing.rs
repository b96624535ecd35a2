//! Contents that are missing or another cluster's, and the stores of earlier releases.

use crate::support::*;
use kinfs_proto::data::{Reply, Request};

const FOREIGN: &str = "is another cluster's";
const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/fixtures/format-1");

impl Rig {
    /// The cluster that a shell `script` makes in `$1`, in the directory of the first release's sample.
    fn unpacked(script: &str) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let dir = scratch.path().join("cluster");
        let mut shell = Command::new("sh");
        shell.args(["-ec", script, env!("CARGO_BIN_EXE_kinfs")]).arg(&dir).current_dir(FIXTURE);
        succeeds(&mut shell);
        Self::at(dir, scratch)
    }

    fn of_format_1() -> Self {
        Self::unpacked(r#"mkdir "$1"; tar -C "$1" --no-same-owner -xf store.tar.xz"#)
    }

    fn take_data_of(&self, other: &Self) {
        fs::remove_dir_all(self.dir.join("data")).unwrap();
        succeeds(Command::new("cp").arg("-a").arg(other.dir.join("data")).arg(&self.dir));
    }
}

#[tokio::test]
async fn a_missing_file_fails_every_request_until_it_is_emptied() {
    let (rig, server, host) = Rig::serving(&["--role", "iod"]);
    let mut client = Client::new(&server, &host, Channel::Data, 1).await;
    let mut mds = Client::new(&server, &rig.server_credential(), Channel::Data, 0).await;
    let (ino, ticket) = (Ino(2), Ticket { stored: true, ..rig.ticket(&host, 2, 5) });
    let cut = |size| Request::Cut { ino, size, fence: Generation(5), stored: true };
    for _ in 0..2 {
        assert_eq!(client.write(ticket, 0, b"x").await, EIO);
        for request in [
            Request::Read { ticket, offset: 0, len: 1 },
            Request::Seek { ticket, offset: 0, hole: false },
            Request::Punch { ticket, offset: 0, len: 1 },
            Request::Allocate { ticket, offset: 0, len: 1 },
        ] {
            assert_eq!(client.ask(request).await, EIO, "{request:?}");
        }
        assert!(matches!(mds.ask(cut(1)).await, Reply::Accepted { allocated: 1.. }));
    }
    let late = client.write(rig.ticket(&host, 2, 4), 0, b"x").await;
    assert_eq!(late, Reply::Failed { error: Error::Revoked });

    assert_eq!(mds.ask(cut(0)).await, Reply::Accepted { allocated: 0 });
    client.write(ticket, 1, b"x").await;
    assert_eq!(client.read(ticket, 0, 2).await, b"\0x");
    assert_eq!(mds.ask(Request::Remove { ino }).await, Reply::Done);
    assert!(!object(&rig, ino).exists());
}

#[tokio::test]
async fn a_missing_file_is_eio_stops_a_backup_and_is_found_by_check_though_it_has_a_writer() {
    let rig = Rig::new(&[]);
    let mut m = Mounted::new(&rig, 1).await;
    let closed = m.put("closed", b"bytes").await.ino;
    let open = m.put_and_keep("open", b"bytes").await.ino;
    drop(m);
    for ino in [closed, open] {
        fs::remove_file(object(&rig, ino)).unwrap();
    }
    assert_eq!(found(&check(&rig, &[])["problems"]), ["checksums /closed", "checksums /open"]);

    let mut backup = rig.backup(&rig.file("backup"));
    fails(&mut backup, "cannot read \"/closed\"");
    let mut m = Mounted::new(&rig, 2).await;
    fails(&mut backup, "cannot read \"/closed\"");
    for name in ["closed", "open"] {
        assert_eq!(m.cat(name).await, Err(Error::Io));
    }
}

#[tokio::test]
async fn the_data_of_another_cluster_or_from_before_a_restore_is_refused() {
    let (rig, other) = (Rig::new(&[]), Rig::new(&[]));
    Mounted::new(&rig, 1).await.put("file", b"bytes").await;
    let backup = rig.file("backup");
    succeeds(rig.command("backup").arg(&backup).arg("--quiet"));
    let restored = Rig::unpacked(&format!(r#""$0" restore --quiet '{}' "$1""#, backup.display()));
    assert_eq!(Mounted::new(&restored, 2).await.cat("file").await.unwrap(), b"bytes");

    for wrong in [other, restored] {
        wrong.take_data_of(&rig);
        fails(&mut wrong.command("serve"), FOREIGN);
        fails(wrong.command("serve").args(["--role", "iod"]), FOREIGN);
        fails(&mut wrong.command("check"), FOREIGN);
        fails(wrong.command("check").arg("--repair"), FOREIGN);
        fails(kinfs().arg("backup").arg(&wrong.dir).arg(wrong.file("out")), FOREIGN);
    }
}

#[tokio::test]
async fn an_older_copy_of_the_clusters_own_data_is_refused_until_it_is_accepted() {
    let (rig, copy) = (Rig::new(&[]), Rig::new(&[]));
    Mounted::new(&rig, 1).await.put("file", b"bytes").await;
    copy.take_data_of(&rig);
    drop(rig.serve(&[]));
    rig.take_data_of(&copy);
    fails(&mut rig.command("serve"), "is an older copy");
    std::fs::remove_file(rig.dir.join("meta/starts")).unwrap();
    drop(rig.serve(&[]));
}

#[tokio::test]
async fn data_without_a_mark_is_refused_if_it_contradicts_the_metadata() {
    let (old, empty, filled) = (Rig::of_format_1(), Rig::new(&[]), Rig::new(&[]));
    empty.take_data_of(&old);
    fails(&mut empty.command("serve"), FOREIGN);

    // These have the same numbers as the first files of any cluster.
    let twin = Rig::new(&[]);
    for (rig, texts) in [(&filled, ["long text", "short"]), (&twin, ["short", "long text"])] {
        let mut m = Mounted::new(rig, 1).await;
        for (name, text) in ["a", "b"].into_iter().zip(texts) {
            m.put(name, text.repeat(500).as_bytes()).await;
        }
    }
    fs::remove_file(twin.dir.join("data/cluster")).unwrap();
    for rig in [&filled, &old] {
        rig.take_data_of(&twin);
        fails(&mut rig.command("serve"), FOREIGN);
    }
    drop(twin.serve(&[]));
    assert!(twin.dir.join("data/cluster").exists());
}

async fn whole(m: &mut Mounted, name: &str) -> Vec<u8> {
    let (size, ticket) = look_up(&mut m.meta, name).await;
    let mut bytes = Vec::new();
    for offset in (0..size).step_by(MAX_IO) {
        bytes.extend(m.data.read(ticket, offset, (size - offset).min(MAX_IO as u64) as u32).await);
    }
    bytes
}

#[tokio::test]
async fn the_store_and_the_backup_of_the_first_release_have_every_byte_and_take_more() {
    let numbers = String::from_iter((1..=20000).map(|number| format!("{number}\n"))).into_bytes();
    let sparse = [b"start\n", &vec![0; (9 << 20) - 6][..], b"end\n"].concat();
    let files = [
        ("cut", numbers[..30000].to_vec()),
        ("large", numbers),
        ("objects", b"y\n".repeat(5 << 19)),
        ("reserved", vec![0; 64 << 10]),
        ("sparse", sparse),
    ];
    let old = Rig::of_format_1();
    assert_eq!(check(&old, &[])["clean"], true);
    assert_eq!(fs::read(old.dir.join("data/format")).unwrap(), b"kinfs objects 1\n");
    let restored = Rig::unpacked(r#"xz -dc backup.xz | "$0" restore --quiet - "$1""#);
    // These writes go behind the metadata server's back, and a restore makes a hole of "reserved".
    for (rig, miscounted) in [(old, &[][..]), (restored, &["sizes /reserved"])] {
        let mut m = Mounted::new(&rig, 1).await;
        for (name, bytes) in &files {
            assert!(whole(&mut m, name).await == *bytes, "{name}");
            let ticket = rig.ticket(&m.host, look_up(&mut m.meta, name).await.1.ino.0, 1 << 40);
            for offset in [1, OBJECT_SIZE + 1].into_iter().filter(|&at| at < bytes.len() as u64) {
                m.data.write(ticket, offset, b"?").await;
            }
        }
        drop(m);
        assert_eq!(found(&check(&rig, &[])["problems"]), miscounted);
        let mut m = Mounted::new(&rig, 2).await;
        for (name, mut bytes) in files.clone() {
            for byte in bytes.iter_mut().skip(1).step_by(OBJECT_SIZE as usize).take(2) {
                *byte = b'?';
            }
            assert!(whole(&mut m, name).await == bytes, "{name}");
        }
    }
}
