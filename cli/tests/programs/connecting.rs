//! Who gets a connection, and what the others are told.

use crate::support::*;
use kinfs_auth::stream::{read_message, write_message};
use kinfs_proto::data::{Reply, Request};
use kinfs_proto::hello::{Hello, Welcome};
use kinfs_proto::{to_vec, Features, Header, Version};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_rustls::TlsAcceptor;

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
async fn of_several_servers_one_that_is_dead_or_silent_keeps_nobody_from_the_next() {
    let (rig, server, host) = Rig::serving(&[]);
    let (bound, silent) =
        (TcpSocket::new_v4().unwrap(), TcpListener::bind("127.0.0.1:0").await.unwrap());
    bound.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let [dead, silent] = [bound.local_addr(), silent.local_addr()].map(Result::unwrap);
    let servers = format!("{silent},{dead},{}", server.address);
    let mut client = Client::at(&servers, &host, (Channel::Data, 0), 1).await;
    assert!(matches!(client.ask(Request::Space).await, Reply::Space { .. }));

    // Had the silent one been waited for, that would be the failure.
    succeeds(rig.command("revoke").arg("n1"));
    assert_refused(&servers, &host, Channel::Meta, Errno::KEYREVOKED, "revoked").await;
    let all_dead = format!("{dead},no..host");
    assert_refused(&all_dead, &host, Channel::Meta, Errno::CONNREFUSED, "nobody is listening")
        .await;
    let too_many = [&*server.address; MAX_NAMED + 1].join(",");
    assert_refused(&too_many, &host, Channel::Meta, Errno::INVAL, "no more than 8").await;
}

#[tokio::test]
async fn a_server_that_is_elsewhere_is_asked_again_until_it_says_who_has_the_role() {
    let (rig, server, host) = Rig::serving(&[]);
    let [paused, standby] =
        [TcpListener::bind("127.0.0.1:0").await, TcpListener::bind("127.0.0.1:0").await]
            .map(Result::unwrap);
    let [paused, named] = [&paused, &standby].map(|it| it.local_addr().unwrap().to_string());
    let tls = TlsAcceptor::from(Cluster::open(&rig.dir).unwrap().keys().unwrap().tls);
    let point = async |address: &str| {
        let mut stream = tls.accept(standby.accept().await.unwrap().0).await.unwrap();
        read_message(&mut stream).await.unwrap();
        write_message(&mut stream, RequestId::NONE, &Welcome::Elsewhere { address }).await.unwrap();
    };
    let standing_by = async {
        for address in [&*paused, "", &server.address] {
            point(address).await;
        }
    };
    let (_, mut client) =
        tokio::join!(standing_by, Client::at(&named, &host, (Channel::Data, 0), 1));
    assert!(matches!(client.ask(Request::Space).await, Reply::Space { .. }));

    tokio::select! {
        () = async { loop { point("").await } } => {}
        () = assert_refused(&named, &host, Channel::Meta, Errno::TIMEDOUT, "answers has rank 0") => {}
    }
}

#[tokio::test]
async fn a_local_store_has_one_rank_and_no_shares() {
    let (_rig, server, host) = Rig::serving(&[]);
    let connect = |channel, shard| connect_to(&server.address, &host, channel, shard, ClientId(1));
    assert_eq!(connect(Channel::Meta, 0).await.unwrap().shares, 0);
    for (channel, words) in [(Channel::Meta, "no rank 1"), (Channel::Data, "no share 1")] {
        assert!(connect(channel, 1).await.err().unwrap().reason.ends_with(words));
    }
}

#[tokio::test]
async fn a_hello_that_is_too_old_or_requires_too_much_is_refused_in_words_whatever_follows() {
    let rig = Rig::new(&[]);
    let (server, host) = (rig.serve(&[]), rig.enroll(&["n1"]));
    let later = |required| {
        let features = to_vec(&Features { supported: u64::MAX, required });
        [&b"kinf\x63\0\0\0"[..], &features, b"anything at all"].concat()
    };
    for (hello, words) in [
        (b"kinf\x01\0\0\0\0mount id\0".into(), "protocol version 1 and the server version"),
        (later(1 << 63), "(0x8000000000000000); upgrade kinfs on the server"),
        (later(0), "protocol version 99 is malformed"),
    ] {
        let (_, welcome) = greet(&server.address, &host, &hello).await;
        // These are the bytes that every release's helper understands.
        let reason: &str = decode(welcome.strip_prefix(&[0]).unwrap()).unwrap();
        assert!(reason.contains(words), "{reason}");
    }
}

/// Sends the encoded `hello`, and returns the stream and the encoded welcome.
async fn greet(address: &str, host: &Credential, hello: &[u8]) -> (impl Stream + use<>, Vec<u8>) {
    let mut stream = host.handshake(TcpStream::connect(address).await.unwrap()).await.unwrap();
    let header = Header { body: hello.len() as u32, payload: 0, id: RequestId::NONE };
    stream.write_all(&[&to_vec(&header), hello].concat()).await.unwrap();
    stream.flush().await.unwrap();
    let (_, welcome) = read_message(&mut stream).await.unwrap();
    (stream, welcome)
}

/// Some messages as a later release might have them.
mod later {
    use kinfs_proto::{meta::Anchor, wire_enum, wire_struct, Ino, List, Time, Version};

    wire_struct! {
        pub struct Accessed: Nested { pub ino: Ino, pub version: Version, pub atime: Time, }
        + { pub added: u64, }
    }

    wire_enum! {
        pub enum Request<'a>: TopLevel {
            1 => Attach { path: &'a [u8], root: Option<Anchor> } + { added: u64 },
            3 => Ready {} + { added: &'a str },
            7 => GiveBack { seen: u64, inodes: u32, names: u32, accessed: List<'a, Accessed> },
            17 => CountInodes {} + { added: bool },
        }
    }

    wire_enum! {
        pub enum Outcome: Nested { 10 => Count { count: u64 } + { added: u64 }, }
    }

    wire_struct! {
        pub struct Reply: TopLevel { pub outcome: Outcome, pub facts: u32, pub clock: Time, }
        + { pub added: Option<u64>, }
    }
}

#[tokio::test]
async fn a_client_of_a_later_release_and_this_server_go_on_without_the_added_fields() {
    let rig = Rig::new(&[]);
    let (server, host) = (rig.serve(&[]), rig.enroll(&["n1"]));
    let features = Features { supported: u64::MAX, required: 0 };
    let hello = Hello { version: 99, features, ..Hello::new(Channel::Meta, 0, ClientId(1)) };
    let hello = [&to_vec(&hello)[..], b"added"].concat();
    let (mut stream, welcome) = greet(&server.address, &host, &hello).await;
    assert!(matches!(decode(&welcome), Ok(Welcome::Accepted { features: Features::WIRE, .. })));

    let read =
        later::Accessed { ino: Ino::ROOT, version: Version(1), atime: Time::default(), added: 7 };
    let reads = [read; 2];
    let (accessed, last) = (List::new(&reads), RequestId::new(2, 0));
    let attach = later::Request::Attach { path: b"", root: None, added: 7 };
    write_message(&mut stream, RequestId::new(1, 0), &attach).await.unwrap();
    read_message(&mut stream).await.unwrap();
    for (id, request) in [
        (RequestId::NONE, later::Request::Ready { added: "seven" }),
        (RequestId::NONE, later::Request::GiveBack { seen: 0, inodes: 0, names: 0, accessed }),
        (last, later::Request::CountInodes { added: true }),
    ] {
        write_message(&mut stream, id, &request).await.unwrap();
    }
    let body = loop {
        let (id, body) = read_message(&mut stream).await.unwrap();
        if id == last {
            break body;
        }
    };
    let later::Reply { outcome, added, .. } = decode(&body).unwrap();
    assert_eq!((outcome, added), (later::Outcome::Count { count: 1, added: 0 }, None));
}

#[tokio::test]
async fn garbage_and_silence_end_only_their_own_connections() {
    let (_rig, server, host) = Rig::serving(&[]);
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
    let (rig, server, host) = Rig::serving(&[]);
    let mut old = Client::new(&server, &host, Channel::Data, 1).await;
    old.ask(Request::Space).await;
    for (other, mount) in [(&host, 2), (&rig.enroll(&["n2"]), 1)] {
        Client::new(&server, other, Channel::Data, mount).await.ask(Request::Space).await;
    }
    old.ask(Request::Space).await;
    Client::new(&server, &host, Channel::ClearData, 1).await.ask(Request::Space).await;
    assert!(old.receive().await.is_err());
}
