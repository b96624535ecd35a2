//! Credentials and tickets, with no network.

use kinfs_auth::{
    split_address, Access, Authority, Credential, Identity, Revoked, ServerKeys, Subject,
    HOST_VALIDITY,
};
use kinfs_proto::{data::Ticket, Generation, Ino};
use rustix::io::Errno;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, SystemTime};
use std::{fs, path::Path};
use tempfile::TempDir;

fn authority() -> (TempDir, Authority) {
    let dir = TempDir::new().unwrap();
    Authority::create(dir.path()).unwrap();
    let authority = Authority::open(dir.path()).unwrap();
    (dir, authority)
}

fn enroll(authority: &Authority, access: Access) -> String {
    authority.enroll(access, SystemTime::now() + HOST_VALIDITY).unwrap()
}

fn identity(text: impl AsRef<[u8]>) -> Identity {
    Credential::parse(text.as_ref()).unwrap().identity().clone()
}

#[track_caller]
fn assert_refused(text: &str, errno: Errno, words: &str) {
    let failure = Credential::parse(text.as_bytes()).err().expect("it was accepted");
    assert_eq!(failure.errno, errno.raw_os_error(), "{failure}");
    assert!(failure.reason.contains(words) && !failure.reason.contains('\n'), "{failure}");
}

#[test]
fn rights_come_from_the_certificate_and_not_from_the_text_around_it() {
    let (_dir, authority) = authority();
    let subtree = b"/a b/\xff:%\n".to_vec();
    let access = Access { name: "n1".into(), subtree, read_only: true, root_squash: true };
    let text = enroll(&authority, access.clone());
    assert!(text.contains(":ro:squash:"));
    assert_eq!(identity(text.replace(":ro:squash:", ":rw:root:")), Identity::Host(access));
    assert_refused(&format!("{text}read_only = false\n"), Errno::KEYREJECTED, "read_only");
}

#[test]
fn a_subtree_has_one_spelling_and_cannot_climb() {
    let (_dir, authority) = authority();
    let with = |subtree: &str| Access { subtree: subtree.into(), ..Access::full("n1") };
    assert_eq!(identity(enroll(&authority, with("//a/./b/"))), Identity::Host(with("/a/b")));
    for access in [with("a"), with(""), with("/a/../b"), Access::full(""), Access::full("a:b")] {
        assert!(authority.enroll(access.clone(), SystemTime::now()).is_err(), "{access:?}");
    }
}

#[test]
fn a_credential_survives_editors() {
    let (_dir, authority) = authority();
    let text = enroll(&authority, Access::full("n1"));
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(identity(windows), identity(&text));
    assert_eq!(identity(utf16), identity(&text));
    assert_eq!(identity(text.replace('\n', " \n  ")), identity(&text));
}

#[test]
fn a_newer_or_an_expired_credential_says_so() {
    let (_dir, authority) = authority();
    assert_refused("version = 2\nother = true\n", Errno::KEYREJECTED, "too new");
    let past = SystemTime::now() - Duration::from_secs(60);
    let text = authority.enroll(Access::full("n1"), past).unwrap();
    assert_refused(&text, Errno::KEYEXPIRED, "expired");
}

#[test]
fn a_credential_that_is_cut_short_or_lacks_a_line_is_damaged() {
    let (_dir, authority) = authority();
    let text = enroll(&authority, Access::full("n1"));
    for len in 0..text.trim_end().len() {
        assert_refused(&text[..len], Errno::KEYREJECTED, "damaged");
    }
    for line in text.lines().filter(|line| !line.starts_with('#')) {
        assert_refused(&text.replacen(&format!("{line}\n"), "", 1), Errno::KEYREJECTED, "damaged");
    }
}

#[test]
fn parts_of_two_credentials_do_not_make_one() {
    let [(_a, ours), (_b, theirs)] = [authority(), authority()];
    let text = enroll(&ours, Access::full("n1"));
    let splice = |other: String, field: &str| {
        format!("{}{}", &text[..text.find(field).unwrap()], &other[other.find(field).unwrap()..])
    };
    let other_key = splice(enroll(&ours, Access::full("n1")), "\nkey =");
    assert_refused(&other_key, Errno::KEYREJECTED, "its key");
    let other_ca = splice(enroll(&theirs, Access::full("n1")), "\ncertificate =");
    assert_refused(&other_ca, Errno::KEYREJECTED, "not signed");
}

#[test]
fn only_a_small_regular_file_is_read() {
    let dir = TempDir::new().unwrap();
    let [absent, large, fifo] = ["absent", "large", "fifo"].map(|name| dir.path().join(name));
    fs::write(&large, vec![b'#'; 65 << 10]).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, &fifo, rustix::fs::Mode::RWXU).unwrap();
    let cases: [(&Path, _); 4] = [
        (&absent, "does not exist"),
        (&large, "larger than"),
        (&fifo, "not a regular file"),
        (dir.path(), "not a regular file"),
    ];
    for (path, words) in cases {
        let failure = Credential::load(path).err().unwrap();
        assert_eq!(failure.errno, Errno::NOKEY.raw_os_error());
        assert!(failure.reason.contains(words), "{failure}");
    }
}

#[test]
fn keys_are_private_and_another_clusters_are_noticed() {
    let [(ours, authority), (theirs, _)] = [authority(), authority()];
    enroll(&authority, Access::full("n1"));
    Revoked::update(ours.path(), |list| list.add(&Subject::Serial(1))).unwrap();
    for entry in fs::read_dir(ours.path()).unwrap() {
        assert_eq!(entry.unwrap().metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    fs::copy(theirs.path().join("ca.key"), ours.path().join("ca.key")).unwrap();
    assert!(Authority::open(ours.path()).err().unwrap().to_string().contains("ca.key"));
}

#[test]
fn a_ticket_is_for_one_host_file_generation_and_cluster() {
    let [ours, theirs] =
        [authority(), authority()].map(|(dir, _)| ServerKeys::load(dir.path()).unwrap().tickets);
    let host = Identity::Host(Access::full("n1")).id();
    let weaker = Identity::Host(Access { read_only: true, ..Access::full("n1") }).id();
    let (ino, generation) = (Ino(2), Generation(3));
    let ticket = Ticket { ino, generation, mac: ours.sign(&host, ino, generation), stored: false };
    assert!(ours.verify(&host, &ticket));
    assert!(!ours.verify(&weaker, &ticket));
    assert!(!ours.verify(&host, &Ticket { ino: Ino(3), ..ticket }));
    assert!(!ours.verify(&host, &Ticket { generation: Generation(4), ..ticket }));
    assert!(!theirs.verify(&host, &ticket));
}

#[test]
fn addresses_split_into_host_and_port() {
    for (address, host, port) in [
        ("a", "a", 7433),
        ("a:1", "a", 1),
        ("[::1]", "::1", 7433),
        ("[::1]:2", "::1", 2),
        ("::", "::", 7433),
    ] {
        assert_eq!(split_address(address), Ok((host, port)));
    }
    for address in ["", ":1", "a:", "a:65536", "a:b", "[::1", "[::1]2", "a b"] {
        assert!(split_address(address).is_err(), "{address}");
    }
}
