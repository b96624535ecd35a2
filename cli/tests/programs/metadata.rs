//! The engine, as the daemon drives it.

use crate::support::*;

#[tokio::test]
async fn what_was_synced_is_there_after_sigkill_and_a_restart_on_the_same_port() {
    let (rig, server, host) = Rig::serving(&[]);
    let (mut meta, _) = mount(&server, &host, 1).await;
    let mut contents = Client::new(&server, &host, Channel::Data, 1).await;
    let ticket = create(&mut meta, "file").await;
    contents.write(ticket, 0, b"synced").await;
    assert_eq!(contents.ask(data::Request::Sync { ticket }).await, data::Reply::Done);
    meta.call(
        &Request::Release { ino: ticket.ino, written: Some(written(6)), writing: false },
        &[],
    )
    .await;

    let address = server.address.clone();
    drop(server);
    let server = rig.serve_at(&address, &[]);
    let (size, ticket) = look_up(&mut mount(&server, &host, 2).await.0, "file").await;
    let mut contents = Client::new(&server, &host, Channel::ClearData, 2).await;
    assert_eq!((size, contents.read(ticket, 0, 6).await), (6, b"synced".into()));
}

#[tokio::test]
async fn flags_override_the_settings_and_a_credentials_rights_reach_the_engine() {
    let rig = Rig::new(&[]);
    rig.configure("lease = 3");
    let server = rig.serve(&["--lease", "4"]);
    let (mut admin, session) = mount(&server, &rig.enroll(&["n1"]), 1).await;
    assert_eq!((session.lease_ms, session.read_only, session.root_squash), (4000, false, false));
    let frame = admin.call(&creation("dir", Kind::Directory), &[]).await;
    let Outcome::Inode { ino: dir } = outcome(&frame.body) else { panic!() };

    let guest = rig.enroll(&["n2", "--subtree", "/dir", "--read-only", "--root-squash"]);
    let (_, session) = mount(&server, &guest, 2).await;
    assert_eq!((session.root, session.read_only, session.root_squash), (dir, true, true));
}

#[tokio::test]
async fn a_role_overrides_that_of_the_settings_and_ignores_what_is_the_others() {
    let rig = Rig::new(&[]);
    rig.configure("role = 'mds'\nrank = 0\nshare = 0");
    let host = rig.enroll(&["n1"]);
    Client::new(&rig.serve(&["--role", "iod"]), &host, Channel::Data, 1).await;
    let server = rig.serve(&["--role", "both"]);
    let ticket = create(&mut mount(&server, &host, 1).await.0, "file").await;
    let stored = Client::new(&server, &host, Channel::Data, 1).await.write(ticket, 0, b"x").await;
    assert!(matches!(stored, data::Reply::Accepted { .. }), "{stored:?}");
}

#[tokio::test]
async fn a_silent_writer_is_fenced_when_its_lease_ends() {
    let (_rig, server, host) = Rig::serving(&["--lease", "1"]);
    let (mut silent, _) = mount(&server, &host, 1).await;
    let ticket = create(&mut silent, "file").await;

    let (mut other, _) = mount(&server, &host, 2).await;
    look_up(&mut other, "file").await;
    let frame = other.call(&Request::Acquire { ino: ticket.ino, grant: Grant::Write }, &[]).await;
    assert_eq!(outcome(&frame.body), Outcome::Inode { ino: ticket.ino });
    let mut late = Client::new(&server, &host, Channel::Data, 1).await;
    assert_eq!(late.write(ticket, 0, b"late").await, data::Reply::Failed { error: Error::Revoked });
}

#[tokio::test]
async fn split_roles_finish_a_truncation_across_a_restart_of_the_io_server() {
    let rig = Rig::new(&[]);
    let (iod, host) = (rig.serve(&["--role", "iod"]), rig.enroll(&["n1"]));
    rig.configure(&format!("iod = \"{}\"", iod.address));
    let mds = rig.serve(&["--role", "mds"]);
    let refused = Errno::PROTONOSUPPORT;
    assert_refused(&iod.address, &host, Channel::Meta, refused, "only an I/O server").await;
    assert_refused(&mds.address, &host, Channel::Data, refused, "only a metadata server").await;

    let (mut meta, _) = mount(&mds, &host, 1).await;
    assert_eq!(meta.iod, iod.address);
    let ticket = create(&mut meta, "file").await;
    Client::new(&iod, &host, Channel::Data, 1).await.write(ticket, 0, b"abcdef").await;
    meta.call(&Request::Publish { ino: ticket.ino, written: written(6) }, &[]).await;
    meta.call(&Request::Truncate { ino: ticket.ino, written: written(4) }, &[]).await;

    drop(iod);
    let id = RequestId::new(1, 1);
    meta.send(id, &Request::Truncate { ino: ticket.ino, written: written(2) }, &[]).await;
    meta.call(&Request::Renew, &[]).await;
    let iod = rig.serve_at(&meta.iod, &["--role", "iod"]);
    meta.reply_to(id).await;
    let mut contents = Client::new(&iod, &host, Channel::Data, 1).await;
    assert_eq!(contents.read(ticket, 0, 4).await, b"ab\0\0");
    assert_eq!(rig.counter("data_cuts"), 1);
}

#[tokio::test]
async fn grants_and_inline_files_are_on_unless_the_settings_or_flags_say_otherwise() {
    let off = "directory_grants = \"off\"\ninline_files = \"off\"";
    for (settings, flags, expected) in [
        ("", &[][..], (true, true)),
        (off, &[], (false, false)),
        (off, &["--directory-grants", "on"], (true, false)),
        ("", &["--directory-grants", "off"], (false, true)),
        ("", &["--inline-files", "off"], (true, false)),
    ] {
        let rig = Rig::new(&[]);
        rig.configure(settings);
        let server = rig.serve(flags);
        let (mut meta, _) = mount(&server, &rig.enroll(&["n1"]), 1).await;
        let dir = meta.call(&creation("dir", Kind::Directory), &[]).await;
        let delegated =
            fact(&dir.body, |fact| matches!(fact, Fact::Delegated { .. }).then_some(()));
        if expected.1 {
            await_reservation(&mut meta).await;
        }
        let file = meta.call(&creation("file", Kind::File), &[]).await;
        assert_eq!(
            (delegated.is_some(), attrs(&file.body).inline),
            expected,
            "{settings} {flags:?}"
        );
    }
}

#[tokio::test]
async fn a_spill_brings_the_contents_to_an_io_server_in_this_process_or_another() {
    for split in [false, true] {
        let rig = Rig::new(&[]);
        let iod = split.then(|| rig.serve(&["--role", "iod"]));
        if let Some(iod) = &iod {
            rig.configure(&format!("iod = \"{}\"", iod.address));
        }
        let mds = rig.serve(if split { &["--role", "mds"] } else { &[] });
        let host = rig.enroll(&["n1"]);
        let (mut meta, _) = mount(&mds, &host, 1).await;
        let ino = create_inline(&mut meta, "file", b"inline").await;
        let ticket = spill(&mut meta, ino).await;
        let mut contents = Client::new(iod.as_ref().unwrap_or(&mds), &host, Channel::Data, 1).await;
        assert_eq!(contents.read(ticket, 0, 7).await, b"inline\0");
        assert_eq!(rig.counter("data_puts"), 1);
    }
}
