//! What goes wrong is named, and leaves nothing behind.

use super::Mount;
use crate::support::*;
use std::io::{self, Read, Write};

const LABEL: usize = 16;

async fn filled() -> (Rig, Served) {
    let (rig, server, host) = Rig::serving(&[]);
    Mount::new(&server, &server, &host, 1).await.put_big().await;
    (rig, server)
}

fn taken(rig: &Rig) -> Vec<u8> {
    succeeds(&mut rig.backup(&rig.file("backup")));
    fs::read(rig.file("backup")).unwrap()
}

/// A backup that has begun, and stands still.
fn stalled(rig: &Rig) -> Child {
    let mut backup = rig.piped_backup();
    backup.stdout.as_mut().unwrap().read_exact(&mut [0; 2 * LABEL]).unwrap();
    backup
}

/// `backup` with other items, under right checksums.
fn forged(backup: &[u8], edit: impl Fn(&mut Vec<Vec<u8>>)) -> Vec<u8> {
    let (mut forged, mut rest, mut items) = (backup[..LABEL].to_vec(), &backup[LABEL..], vec![]);
    while let Some(len) = rest.first_chunk().map(|&len| u32::from_le_bytes(len) as usize) {
        items.push(rest[8..8 + len].to_vec());
        rest = &rest[12 + len..];
    }
    edit(&mut items);
    let mut checksum = crc32fast::Hasher::new();
    for item in items {
        checksum.update(&item);
        let (len, checksum) = (item.len() as u32, checksum.clone().finalize());
        let parts = [&len.to_le_bytes(), &(!len).to_le_bytes(), &item[..], &checksum.to_le_bytes()];
        forged.extend(parts.concat());
    }
    forged
}

#[tokio::test]
async fn a_backup_that_is_truncated_damaged_or_newer_is_refused_and_nothing_is_left() {
    let (rig, _server) = filled().await;
    let good = taken(&rig);
    assert!(forged(&good, |_| {}) == good);
    let flipped = |at: usize| [&good[..at], &[good[at] ^ 1], &good[at + 1..]].concat();
    let newer = [b"kinfsbak\x02\0\0\0", &crc32fast::hash(b"kinfsbak\x02\0\0\0").to_le_bytes()[..]];
    let first = |items: &[Vec<u8>], tag| items.iter().position(|item| item[0] == tag).unwrap();
    let newer_records = forged(&good, |items| {
        let format = first(items, 4);
        *items[format].last_mut().unwrap() = 1;
    });
    let escaping_key = forged(&good, |items| items.insert(2, b"\x03\x04\0\0\0../x\0\0\0\0".into()));
    let no_contents = forged(&good, |items| items.retain(|item| !matches!(item[0], 5 | 6)));
    let bad = [
        (Vec::new(), "it is empty"),
        (b"listen = 1".into(), "not a kinfs backup"),
        (
            [&newer.concat(), &good[LABEL..]].concat(),
            "format 2, and this kinfs reads up to 1; upgrade",
        ),
        (newer_records, "upgrade kinfs"),
        (good[..good.len() / 2].into(), "truncated"),
        (good[..good.len() - 13].into(), "truncated"),
        (flipped(1000), "damaged"),
        (flipped(good.len() - 100), "damaged"),
        (good.repeat(2), "something follows its end"),
        (escaping_key, "do not fit together"),
        (no_contents, "do not fit together"),
    ];
    let (file, empty) = (rig.file("bad"), rig.file("empty"));
    fs::create_dir(&empty).unwrap();
    for (index, (bytes, words)) in bad.into_iter().enumerate() {
        fs::write(&file, bytes).unwrap();
        fails(&mut restore(&file, &empty.join(["", "a/b"][index % 2])), words);
        assert_eq!(fs::read_dir(&empty).unwrap().count(), 0, "{words}");
    }
}

#[test]
fn nothing_is_overwritten_and_a_failed_backup_leaves_no_file() {
    let rig = Rig::new(&[]);
    let (good, file) = (taken(&rig), rig.file("backup"));
    fails(&mut rig.backup(&file), "exists already");
    fails(&mut restore(&file, &rig.dir), "is not empty");
    fails(&mut restore(&rig.dir, &file), "is a directory");
    fails(&mut rig.backup(&rig.file("none/backup")), "cannot write");
    let full = fs::File::options().write(true).open("/dev/full").unwrap();
    fails(rig.backup("-".as_ref()).stdout(full), "No space left");
    assert!(fs::read(&file).unwrap() == good);
    rig.enroll(&["n1"]);

    rig.configure("iod = \"127.0.0.1:1\"");
    fails(&mut rig.backup(&rig.file("second")), "a backup needs both");
    rig.configure("");
    let _server = rig.serve(&[]);
    fs::write(rig.dir.join("keys/server.credential"), "").unwrap();
    fails(&mut rig.backup(&rig.file("second")), "server.credential");
    assert_eq!(fs::read_dir(rig.scratch.path()).unwrap().count(), 2);
}

#[tokio::test]
async fn a_damaged_file_is_named_and_never_copied() {
    let rig = Rig::new(&[]);
    let mut m = Mounted::new(&rig, 1).await;
    let large = m.put("large\n", b"LARGE BYTES").await.ino;
    create_inline(&mut m.meta, "small", b"SMALL BYTES").await;
    drop(m);
    assert!(corrupt(&object(&rig, large), b"LARGE BYTES"));
    fails(&mut rig.backup(&rig.file("backup")), r#"cannot read "/large\n", inode"#);
    assert!(corrupt(&rig.dir.join("meta/maps.redb"), b"SMALL BYTES"));
    let _server = rig.serve(&[]);
    fails(&mut rig.backup(&rig.file("backup")), r#"cannot read "/small", inode"#);
    assert!(!rig.file("backup").exists());
}

#[tokio::test]
async fn a_killed_restore_is_no_cluster_and_can_be_run_again() {
    let (rig, _server) = filled().await;
    let (good, file, dir) = (taken(&rig), rig.file("backup"), rig.file("new"));
    let mut first = restore(Path::new("-"), &dir).stdin(Stdio::piped()).spawn().unwrap();
    first.stdin.as_mut().unwrap().write_all(&good[..3 * MIB as usize]).unwrap();
    fails(&mut restore(&file, &dir), "another restore");
    first.kill().unwrap();
    first.wait().unwrap();
    fails(kinfs().arg("enroll").arg(&dir).arg("n2"), "has not finished");
    succeeds(&mut restore(&file, &dir));
    succeeds(kinfs().arg("enroll").arg(&dir).arg("n2"));
}

#[tokio::test]
async fn one_backup_runs_at_a_time_and_ends_with_its_command_or_its_server() {
    let (rig, server) = filled().await;
    let mut first = stalled(&rig);
    fails(&mut rig.backup(&rig.file("backup")), "another backup is running");
    first.kill().unwrap();
    first.wait().unwrap();
    let works = || rig.backup(&rig.file("backup")).output().unwrap().status.success();
    let pause = || thread::sleep(Duration::from_millis(50));
    assert!((0..1000).inspect(|_| pause()).any(|_| works()));

    let mut second = stalled(&rig);
    drop(server);
    io::copy(second.stdout.as_mut().unwrap(), &mut io::sink()).unwrap();
    let ended = second.wait_with_output().unwrap();
    let line = String::from_utf8_lossy(&ended.stderr);
    assert!(!ended.status.success() && line.contains("the server has stopped"), "{line}");
}

#[tokio::test]
async fn a_host_cannot_ask_for_the_contents_of_a_backup() {
    let (_rig, server, host) = Rig::serving(&[]);
    let refused = Errno::PROTONOSUPPORT;
    assert_refused(&server.address, &host, Channel::Backup, refused, "only a server").await;
}

#[tokio::test]
async fn a_filtered_backup_is_private_whatever_the_umask_and_restores() {
    let (rig, _server) = filled().await;
    let (packed, copy, plain) = (rig.file("packed"), rig.file("copy"), rig.file("plain"));
    let mut backup = Command::new("sh");
    backup.args(["-c", r#"umask 0; exec "$@""#, "sh", env!("CARGO_BIN_EXE_kinfs"), "backup", "-q"]);
    backup.arg(&rig.dir).arg(&packed).args(["--filter", r#"gzip | tee "$COPY""#]);
    succeeds(backup.env("COPY", &copy));
    for file in [&packed, &copy] {
        assert_eq!(fs::metadata(file).unwrap().permissions().mode() & 0o777, 0o600);
    }
    succeeds(Command::new("zcat").arg(&packed).stdout(fs::File::create(&plain).unwrap()));
    Rig::restored(&plain, &[]);
}

#[tokio::test]
async fn a_filtered_backup_fails_and_leaves_no_file_if_it_or_any_part_of_its_filter_fails() {
    // One backup fits into a pipe's buffer, and the other does not.
    let (small, (large, _server)) = (Rig::new(&[]), filled().await);
    let assert_fails = |rig: &Rig, filter: &str, words: &str| {
        let output = rig.backup(&rig.file("backup")).args(["--filter", filter]).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(words), "{filter}: {said}");
        assert_eq!(fs::read_dir(rig.scratch.path()).unwrap().count(), 1);
    };
    assert_fails(&large, "head -c 100", "the filter");
    for filter in ["cat; exit 3", "(cat; false) | cat", "false; cat", "no-such-filter", "true", ""]
    {
        assert_fails(&small, filter, "the filter");
    }
    small.configure("iod = \"127.0.0.1:1\"");
    assert_fails(&small, "gzip", "a backup needs both");
}
