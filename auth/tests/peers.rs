//! A peer client (the reader) and a peer server (the holder), over loopback.

use kinfs_auth::peer::{admit, call, Link, ModuleInfo, PeerAcceptor};
use kinfs_auth::{Access, Authority, Credential, ServerKeys, HOST_VALIDITY};
use kinfs_proto::{limits::PROTOCOL_VERSION, peer::Peer, ClientId, Features};
use std::future::Future;
use std::io::{self, ErrorKind};
use std::time::SystemTime;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

const MOUNT: ClientId = ClientId(0xfeed_0000_0000_0001);

/// The credentials of one cluster.
struct Cluster {
    reader: Credential,
    holder: Credential,
    server: Credential,
}

fn cluster() -> Cluster {
    let dir = TempDir::new().unwrap();
    Authority::create(dir.path()).unwrap();
    let (authority, expires) =
        (Authority::open(dir.path()).unwrap(), SystemTime::now() + HOST_VALIDITY);
    let [reader, holder] = ["reader", "holder"].map(|name| {
        let text = authority.enroll(Access::full(name), expires).unwrap();
        Credential::parse(text.as_bytes()).unwrap()
    });
    Cluster { reader, holder, server: ServerKeys::load(dir.path()).unwrap().credential }
}

fn module_info(clear: bool) -> ModuleInfo {
    ModuleInfo { version: PROTOCOL_VERSION, features: Features::WIRE, clear }
}

type Admitted = io::Result<(ClientId, Link)>;

/// Has `connect` go to the one mount of `holder`, and gives what both ends make of that.
fn handshake<T, F: Future<Output = T>>(
    holder: &Credential,
    clear: bool,
    connect: impl FnOnce(Peer) -> F,
) -> (T, Admitted, tokio::runtime::Runtime) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
    let (address, acceptor) =
        (listener.local_addr().unwrap(), PeerAcceptor::new(holder, module_info(clear)).unwrap());
    let admitted = runtime.spawn(async move {
        admit(listener.accept().await?.0, |mount| (mount == MOUNT).then_some(acceptor)).await
    });
    let (host, ip, port) = (holder.identity().id(), address.ip().into(), address.port());
    let connected = runtime.block_on(connect(Peer { client: MOUNT, host, ip, port }));
    (connected, runtime.block_on(admitted).unwrap(), runtime)
}

/// Why the reader and the holder each get no link, with the peer hint changed by `change_hint`.
#[track_caller]
fn refusals(
    reader: &Credential,
    holder: &Credential,
    change_hint: fn(Peer) -> Peer,
) -> [String; 2] {
    let (called, admitted, _) = handshake(holder, true, |peer| {
        call(change_hint(peer), reader, module_info(true), ClientId(1))
    });
    [called.err(), admitted.err()].map(|error| error.expect("there is a link").to_string())
}

#[test]
fn each_end_learns_the_others_host_and_the_link_carries_bytes() {
    let Cluster { reader, holder, .. } = cluster();
    let (called, admitted, runtime) =
        handshake(&holder, false, |peer| call(peer, &reader, module_info(false), ClientId(1)));
    let (mut near, (mount, mut far)) = (called.unwrap(), admitted.unwrap());
    assert_eq!([near.host, far.host], [holder.identity().id(), reader.identity().id()]);
    runtime.block_on(near.stream.write_u8(7)).unwrap();
    assert_eq!((mount, runtime.block_on(far.stream.read_u8()).unwrap()), (MOUNT, 7));
}

#[test]
fn a_link_is_in_the_clear_only_if_both_ends_allow_that() {
    let Cluster { reader, holder, .. } = cluster();
    for (near, far) in [(false, false), (false, true), (true, false), (true, true)] {
        let (called, admitted, _) =
            handshake(&holder, far, |peer| call(peer, &reader, module_info(near), ClientId(1)));
        assert_eq!([called.unwrap().clear, admitted.unwrap().1.clear], [near && far; 2]);
    }
}

#[test]
fn another_host_than_the_one_that_was_named_is_refused() {
    let Cluster { reader, holder, .. } = cluster();
    let [why, _] = refusals(&reader, &holder, |peer| Peer { host: [1; 16], ..peer });
    assert!(why.contains("another host"), "{why}");
}

#[test]
fn a_mount_that_the_holder_lacks_is_refused() {
    let Cluster { reader, holder, .. } = cluster();
    let [_, why] = refusals(&reader, &holder, |peer| Peer { client: ClientId(1), ..peer });
    assert!(why.contains("no such mount"), "{why}");
}

#[test]
fn a_host_of_the_same_name_in_another_cluster_is_refused() {
    let [ours, theirs] = [cluster(), cluster()];
    assert_eq!(ours.holder.identity().id(), theirs.holder.identity().id());
    let [why, _] = refusals(&ours.reader, &theirs.holder, |peer| peer);
    assert!(why.contains("invalid peer certificate"), "{why}");
}

#[test]
fn the_servers_own_credential_is_refused_at_either_end() {
    let Cluster { reader, holder, server } = cluster();
    let ([as_holder, _], [_, as_reader]) =
        (refusals(&reader, &server, |peer| peer), refusals(&server, &holder, |peer| peer));
    for why in [as_holder, as_reader] {
        assert!(why.contains("not a host's"), "{why}");
    }
}

#[test]
fn what_is_not_tls_is_refused() {
    let holder = cluster().holder;
    for garbage in [&b""[..], b"GET / HTTP/1.0\r\n\r\n", b"\x16\x03\x01\x00\x04\x01\0\0\0"] {
        let (_socket, admitted, _) = handshake(&holder, true, |peer| async move {
            let address = (std::net::IpAddr::from(peer.ip), peer.port);
            let mut socket = TcpStream::connect(address).await.unwrap();
            socket.write_all(garbage).await.unwrap();
            // The holder may have hung up already.
            let _ = socket.shutdown().await;
            socket
        });
        let kind = admitted.err().expect("there is a link").kind();
        let malformed = [ErrorKind::InvalidData, ErrorKind::InvalidInput, ErrorKind::UnexpectedEof];
        assert!(malformed.contains(&kind), "{garbage:?}: {kind}");
    }
}
