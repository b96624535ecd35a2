//! Who gets a connection, and what the others are told.

use crate::client::Client;
use crate::rig::Rig;
use kinfs_auth::stream::{read_message, write_message};
use kinfs_auth::{connect_with, Credential};
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::hello::{Channel, Welcome};
use kinfs_proto::{decode, ClientId, RequestId};
use rustix::io::Errno;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

pub async fn assert_refused(
    address: &str,
    host: &Credential,
    channel: Channel,
    errno: Errno,
    words: &str,
) {
    let failure = connect_with(address, host, channel, ClientId(1)).await.err().unwrap();
    assert_eq!(failure.errno, errno.raw_os_error(), "{failure}");
    assert!(failure.reason.contains(words), "{failure}");
}

#[tokio::test]
async fn each_failure_to_connect_names_its_cause() {
    let rig = Rig::new(&[]);
    let (server, host, meta) = (rig.serve(&[]), rig.enroll(&["n1"]), Channel::Meta);

    let stranger = Rig::new(&[]).enroll(&["n1"]);
    assert_refused(&server.address, &stranger, meta, Errno::KEYREJECTED, "another cluster").await;
    let own = rig.server_credential();
    assert_refused(&server.address, &own, meta, Errno::PROTONOSUPPORT, "cannot mount").await;

    // The C library refuses a name with an empty label without asking any server.
    assert_refused("no..host", &host, meta, Errno::HOSTUNREACH, "no such host").await;

    let bound = TcpSocket::new_v4().unwrap();
    bound.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = bound.local_addr().unwrap().to_string();
    assert_refused(&address, &host, meta, Errno::CONNREFUSED, "nobody is listening").await;

    let other = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = other.local_addr().unwrap().to_string();
    let greet = async {
        let (mut stream, _) = other.accept().await.unwrap();
        stream.write_all(b"SSH-2.0-mock\r\n").await.unwrap();
        stream
    };
    tokio::join!(greet, assert_refused(&address, &host, meta, Errno::PROTO, "not a kinfs server"));
}

#[tokio::test]
async fn another_protocol_version_is_refused_in_words_whatever_follows_it() {
    let rig = Rig::new(&[]);
    let server = rig.serve(&[]);
    let socket = TcpStream::connect(&server.address).await.unwrap();
    let mut stream = rig.enroll(&["n1"]).handshake(socket).await.unwrap();
    write_message(&mut stream, RequestId::NONE, b"kinf\x63\0\0\0anything at all").await.unwrap();
    let (_, welcome) = read_message(&mut stream).await.unwrap();
    let Ok(Welcome::Refused { reason }) = decode(&welcome) else { panic!() };
    assert!(reason.contains("protocol version 99"), "{reason}");
}

#[tokio::test]
async fn garbage_and_silence_end_only_their_own_connections() {
    let rig = Rig::new(&[]);
    let (server, host) = (rig.serve(&[]), rig.enroll(&["n1"]));
    let mut silent = TcpStream::connect(&server.address).await.unwrap();
    let mut good = Client::new(&server, &host, Channel::Data, 1).await;

    for channel in [Channel::Meta, Channel::Data, Channel::ClearData] {
        let mut oversized = Client::new(&server, &host, channel, 2).await;
        oversized.stream.write_all(&[0xff; 16]).await.unwrap();
        assert!(oversized.receive().await.is_err());

        let mut unknown = Client::new(&server, &host, channel, 3).await;
        unknown.send(RequestId::new(1, 0), &[0xff_u8; 3], &[]).await;
        assert!(unknown.receive().await.is_err());
    }
    assert_eq!(silent.read(&mut [0]).await.unwrap(), 0);
    assert!(matches!(good.ask(Request::Space).await, Reply::Space { .. }));
}

#[tokio::test]
async fn a_mounts_new_data_connection_ends_its_old_one_and_nobody_elses() {
    let rig = Rig::new(&[]);
    let (server, host) = (rig.serve(&[]), rig.enroll(&["n1"]));
    let mut old = Client::new(&server, &host, Channel::Data, 1).await;
    old.ask(Request::Space).await;
    for (other, mount) in [(&host, 2), (&rig.enroll(&["n2"]), 1)] {
        Client::new(&server, other, Channel::Data, mount).await.ask(Request::Space).await;
    }
    old.ask(Request::Space).await;
    Client::new(&server, &host, Channel::ClearData, 1).await.ask(Request::Space).await;
    assert!(old.receive().await.is_err());
}
