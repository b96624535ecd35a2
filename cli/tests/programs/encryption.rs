//! Servers that insist on `encrypt=all`.

use crate::support::*;
use kinfs_proto::HashKey;

#[tokio::test]
async fn a_server_that_insists_on_encryption_refuses_only_the_clear_channel() {
    let rig = Rig::new(&[]);
    let host = rig.enroll(&["n1"]);
    let by_flag = ("", &["--encrypt", "all"][..]);
    for (settings, flags) in
        [by_flag, ("encrypt = 'all'", &[]), ("encrypt = 'all'", &["--role", "iod"])]
    {
        rig.configure(settings);
        let server = rig.serve(flags);
        let words = "requires encrypt=all; mount without encrypt=metadata";
        assert_refused(&server.address, &host, Channel::ClearData, Errno::PROTONOSUPPORT, words)
            .await;
        Client::new(&server, &host, Channel::Data, 1).await.ask(data::Request::Space).await;
    }
    let server = rig.serve(&["--encrypt", "metadata"]);
    Client::new(&server, &host, Channel::ClearData, 1).await.ask(data::Request::Space).await;
}

/// Whether the writer of a file is named to its reader, if both take pages in the `clear`, or neither.
async fn introduces_peers(rig: &Rig, server: &Served, clear: bool) -> bool {
    let (name, id) = if clear { ("clear", 10) } else { ("encrypted", 20) };
    let (mut writer, _) = mount(server, &rig.enroll(&["n1"]), id).await;
    let (mut reader, _) = mount(server, &rig.enroll(&["n2"]), id + 1).await;
    let offer = Request::Offer { key: HashKey { k0: 1, k1: 2 }, port: 9, clear };
    writer.send(RequestId::NONE, &offer, &[]).await;
    reader.send(RequestId::NONE, &offer, &[]).await;
    let ino = create(&mut writer, name).await.ino;
    let release = Request::Release { ino, written: Some(written(1 << 16)), writing: false };
    writer.call(&release, &[]).await;
    reader.call(&Request::Lookup { place: place(name) }, &[]).await;
    let frame = reader.call(&Request::Open { ino }, &[]).await;
    let mut facts = decode::<Reply>(&frame.body).unwrap().facts.iter();
    facts.any(|fact| matches!(fact, Fact::PeerHint { .. }))
}

#[tokio::test]
async fn a_server_that_insists_on_encryption_introduces_no_peers_that_would_not_encrypt() {
    for (encrypt, in_the_clear) in [("metadata", true), ("all", false)] {
        let rig = Rig::new(&[]);
        let server = rig.serve(&["--encrypt", encrypt, "--directory-grants", "off"]);
        assert!(introduces_peers(&rig, &server, false).await);
        assert_eq!(introduces_peers(&rig, &server, true).await, in_the_clear);
        if !in_the_clear {
            server.log_until("a mount has encrypt=metadata");
        }
    }
}
