//! The helper against a datagram socket in place of the module's device.

mod name_service;

use crate::{device::Device, expiry::Warned, upcalls};
use kinfs_auth::{expiry, Access, Identity};
use kinfs_proto::hello::{Boot, Channel, Hello};
use kinfs_proto::limits::{MAX_IO, MAX_PEER_ADDRESS_HANDSHAKES, MAX_UPCALL, PEER_TIMEOUT};
use kinfs_proto::limits::{MIN_PROTOCOL_VERSION, PROTOCOL_VERSION};
use kinfs_proto::peer::{Ip, Peer};
use kinfs_proto::upcall::{Answer, Downcall, Question, Realm, Upcall};
use kinfs_proto::{data, decode, to_frame, to_vec, ClientId, Features, Header, RequestId};
use kinfs_proto::{Generation, Ino};
use kinfs_server::{Cluster, RoleSet, Server, Settings};
use nix::libc;
use std::io::{Read, Write};
use std::net::{IpAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::{ffi::OsStrExt, net::UnixDatagram};
use std::{fs, path::Path, thread, time::Duration};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

struct Module {
    socket: UnixDatagram,
    version: u32,
    wire_features: Features,
    buffer: Vec<u8>,
}

/// The features of modules of a later release.
const SUPPORTS_MORE: Features = Features { supported: 1 << 63, ..Features::WIRE };
const REQUIRES_MORE: Features = Features { required: 1 << 63, ..SUPPORTS_MORE };

impl Module {
    fn new() -> Self {
        Self::with_peer_port(0)
    }

    fn with_peer_port(port: u16) -> Self {
        let (socket, device) = UnixDatagram::pair().unwrap();
        device.set_nonblocking(true).unwrap();
        let serve =
            async move { upcalls::serve(Device::new(OwnedFd::from(device).into())?, port).await };
        thread::spawn(|| runtime().block_on(serve));
        Self {
            socket,
            version: PROTOCOL_VERSION,
            wire_features: Features::WIRE,
            buffer: vec![0; MAX_UPCALL],
        }
    }

    fn send(&self, id: u64, question: Question<'_>) {
        let Self { version, wire_features, .. } = *self;
        let upcall = Upcall { version, id, features: Features::UPCALL, wire_features, question };
        self.socket.send(&to_vec(&upcall)).unwrap();
    }

    fn receive(&mut self) -> Downcall<'_> {
        let len = self.socket.recv(&mut self.buffer).unwrap();
        decode(&self.buffer[..len]).unwrap()
    }

    fn ask(&mut self, question: Question<'_>) -> Answer<'_> {
        self.send(1, question);
        self.receive().answer
    }
}

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

/// A cluster in a new directory, beside a file named `credential`.
fn cluster() -> (TempDir, Cluster) {
    let dir = TempDir::new().unwrap();
    let cluster = Cluster::init(&dir.path().join("cluster"), None).unwrap();
    fs::write(dir.path().join("credential"), cluster.enroll(Access::full("n1")).unwrap()).unwrap();
    (dir, cluster)
}

fn serve(cluster: &Cluster) -> Server {
    let flags = Settings { listen: Some("127.0.0.1:0".into()), ..Settings::default() };
    Server::start(cluster, RoleSet::All, flags).unwrap()
}

fn connect<'a>(server: &'a str, credential: &'a Path) -> Question<'a> {
    let credential = credential.as_os_str().as_bytes();
    Question::Connect {
        server,
        credential,
        channel: Channel::ClearData,
        client: ClientId(1),
        shard: 0,
    }
}

#[test]
fn names_and_ids_come_from_the_host() {
    let mut module = Module::new();
    for realm in [Realm::User, Realm::Group] {
        assert_eq!(module.ask(Question::NameOf { realm, id: 0 }), Answer::Name { name: b"root" });
        assert_eq!(module.ask(Question::IdOf { realm, name: b"root" }), Answer::Id { id: 0 });
        assert_eq!(module.ask(Question::NameOf { realm, id: 3_999_999_999 }), Answer::Unknown);
        for name in [&b"no such kinfs user"[..], b"root\0", b"\xff", b""] {
            assert_eq!(module.ask(Question::IdOf { realm, name }), Answer::Unknown);
        }
    }
}

#[test]
fn a_silent_server_times_out_and_holds_up_no_other_upcall() {
    let (dir, _) = cluster();
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut module = Module::new();
    module.send(
        1,
        connect(&silent.local_addr().unwrap().to_string(), &dir.path().join("credential")),
    );
    module.send(2, Question::NameOf { realm: Realm::User, id: 0 });
    assert_eq!(module.receive().id, 2);
    let Answer::Failed { errno, reason } = module.receive().answer else { panic!() };
    assert_eq!(i32::from(errno), libc::ETIMEDOUT, "{reason}");
}

#[test]
fn a_reason_is_one_line_that_fits_whatever_the_path() {
    let path = format!("/nowhere\n{}", "é/".repeat(1300));
    let mut module = Module::new();
    let answer = module.ask(connect("127.0.0.1:1", Path::new(&path)));
    let Answer::Failed { errno, reason } = answer else { panic!() };
    assert_eq!(i32::from(errno), libc::ENOKEY);
    assert!(reason.len() < 1024 && !reason.contains('\n'), "{reason}");
}

#[test]
fn a_connect_is_answered_with_a_descriptor() {
    let (dir, cluster) = cluster();
    let server = serve(&cluster);
    let (address, credential) = (server.address().to_string(), dir.path().join("credential"));
    let mut module = Module::new();
    let answer = module.ask(connect(&address, &credential));
    let Answer::Connected { fd: 3.., iod: "", shares: 0, local, .. } = answer else {
        panic!("{answer:?}")
    };
    assert_eq!(local, loopback());
}

/// Uses a socket as the module would: with plain reads and writes that block.
fn write_and_read_back(channel: Channel) {
    let (dir, cluster) = cluster();
    let server = serve(&cluster);
    let (address, credential) = (server.address().to_string(), dir.path().join("credential"));
    let mut socket = runtime().block_on(async {
        let connection = kinfs_auth::connect(&address, &credential, channel, ClientId(1));
        let stream = connection.await.unwrap().stream.into();
        crate::socket::for_kernel(stream, channel == Channel::ClearData).unwrap()
    });
    assert!(socket.nodelay().unwrap());
    let mut call = |request: data::Request, payload: &[u8]| {
        socket.write_all(&to_frame(RequestId(9), &request, payload.len()).unwrap()).unwrap();
        socket.write_all(payload).unwrap();
        let mut head = [0; Header::LEN];
        socket.read_exact(&mut head).unwrap();
        let header = Header::parse(&head).unwrap();
        let mut rest = vec![0; (header.body + header.payload) as usize];
        socket.read_exact(&mut rest).unwrap();
        rest.split_off(header.body as usize)
    };
    let (host, ino, generation) = (Identity::Host(Access::full("n1")).id(), Ino(2), Generation(1));
    let mac = cluster.keys().unwrap().tickets.sign(&host, ino, generation);
    let ticket = data::Ticket { ino, generation, mac, stored: false };
    let bytes: Vec<_> = (0..MAX_IO).map(|index| (index % 251) as u8).collect();
    call(data::Request::Write { ticket, offset: 0, sync: false }, &bytes);
    assert!(call(data::Request::Read { ticket, offset: 0, len: MAX_IO as u32 }, &[]) == bytes);
}

#[test]
fn a_clear_socket_speaks_the_protocol_with_no_tls() {
    write_and_read_back(Channel::ClearData);
}

#[test]
#[ignore = "needs the kernel's tls module"]
fn the_kernel_carries_on_the_tls_session() {
    write_and_read_back(Channel::Data);
}

fn loopback() -> Ip {
    IpAddr::from([127, 0, 0, 1]).into()
}

fn host(name: &str) -> [u8; 16] {
    Identity::Host(Access::full(name)).id()
}

fn listen(credential: &Path, client: ClientId) -> Question<'_> {
    let credential = credential.as_os_str().as_bytes();
    Question::Listen { ip: loopback(), credential, clear: true, client }
}

/// Listens for peer clients of the mount `client` of the host `n1`, and waits for the first.
fn start_peer_server(module: &mut Module, dir: &TempDir, client: ClientId) -> Peer {
    let answer = module.ask(listen(&dir.path().join("credential"), client));
    let Answer::Listening { port: port @ 1.. } = answer else { panic!("{answer:?}") };
    module.send(client.0, Question::Accept { client });
    Peer { client, host: host("n1"), ip: loopback(), port }
}

/// Has the helper of the host `n2` call `peer`. Gives the host that it finds, or else the reason.
fn call(dir: &TempDir, cluster: &Cluster, peer: Peer) -> Result<[u8; 16], String> {
    let path = dir.path().join("reader");
    fs::write(&path, cluster.enroll(Access::full("n2")).unwrap()).unwrap();
    let credential = path.as_os_str().as_bytes();
    match Module::new().ask(Question::Call { peer, credential, clear: true, client: ClientId(9) }) {
        Answer::Peer { fd: 3.., host, clear: true, .. } => Ok(host),
        Answer::Failed { reason, .. } => Err(reason.into()),
        answer => panic!("{answer:?}"),
    }
}

/// The next answer, which must bring a peer client from the host `n2` to the mount of `peer`.
#[track_caller]
fn assert_accepted(module: &mut Module, peer: Peer) {
    let Downcall { id, answer } = module.receive();
    let Answer::Peer { fd: 3.., host: reader, clear: true, .. } = answer else {
        panic!("{answer:?}")
    };
    assert_eq!((id, reader), (peer.client.0, host("n2")));
}

#[test]
fn mounts_of_two_clusters_share_a_port_and_each_gets_its_own_readers() {
    let (clusters, mut module) = ([cluster(), cluster()], Module::new());
    let peers = [0, 1]
        .map(|index| start_peer_server(&mut module, &clusters[index].0, ClientId(index as u64)));
    assert_eq!(peers[0].port, peers[1].port);
    for ((dir, cluster), peer) in clusters.iter().zip(peers).rev() {
        assert_eq!(call(dir, cluster, peer), Ok(host("n1")));
        assert_accepted(&mut module, peer);
    }
}

#[test]
fn refused_or_silent_connections_neither_reach_the_module_nor_keep_a_peer_client_out() {
    let ([(dir, ours), (_other, theirs)], mut module) = ([cluster(), cluster()], Module::new());
    let peer = start_peer_server(&mut module, &dir, ClientId(5));
    let strangers = [(); 2].map(|()| TcpStream::connect(("127.0.0.1", peer.port)).unwrap());
    (&strangers[0]).write_all(b"GET / HTTP/1.0\r\n\r\n").unwrap();
    for (cluster, peer) in [
        (&theirs, peer),
        (&ours, Peer { host: host("n3"), ..peer }),
        (&ours, Peer { client: ClientId(6), ..peer }),
    ] {
        let reason = call(&dir, cluster, peer).unwrap_err();
        assert!(reason.contains(&format!("peer at 127.0.0.1:{}", peer.port)), "{reason}");
    }
    assert_eq!(
        module.ask(Question::NameOf { realm: Realm::User, id: 0 }),
        Answer::Name { name: b"root" }
    );
    assert_eq!(call(&dir, &ours, peer), Ok(host("n1")));
    assert_accepted(&mut module, peer);
}

#[test]
fn one_address_gets_only_so_many_handshakes() {
    let ((dir, _), mut module) = (cluster(), Module::new());
    let port = start_peer_server(&mut module, &dir, ClientId(1)).port;
    let connect = || TcpStream::connect(("127.0.0.1", port)).unwrap();
    let silent = Vec::from_iter((0..MAX_PEER_ADDRESS_HANDSHAKES).map(|_| connect()));
    assert_eq!(connect().read(&mut [0]).unwrap(), 0);
    // That connection was closed before the earlier ones had timed out.
    silent[0].set_nonblocking(true).unwrap();
    assert_eq!((&silent[0]).read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}

#[test]
fn a_mounts_credential_is_warned_of_once_a_day_until_it_is_replaced() {
    const DAY: u64 = 24 * 3600;
    let ((dir, cluster), mut warned) = (cluster(), Warned::default());
    let path = dir.path().join("a b");
    let write = |days| {
        let text = cluster.enroll_for(Access::full("n1"), Duration::from_secs(days * DAY));
        fs::write(&path, text.unwrap()).unwrap();
    };
    let table =
        format!("s:/ /mnt kinfs rw,credential={}/a\\040b,peers=tcp 0 0\n", dir.path().display());
    let mut due =
        |days| runtime().block_on(warned.due(table.as_bytes(), expiry::now() + days * DAY));
    write(40);
    assert_eq!([29, 31, 31, 33].map(|days| due(days).len()), [0, 1, 0, 1]);
    assert!(due(35)[0].contains("a b expires at"));
    write(400);
    assert_eq!(due(37).len(), 0);
    fs::remove_file(&path).unwrap();
    assert!(due(39)[0].contains("does not exist"));
}

#[test]
fn a_silent_holder_times_out() {
    let ((dir, cluster), silent) = (cluster(), TcpListener::bind("127.0.0.1:0").unwrap());
    let peer =
        Peer { ip: loopback(), port: silent.local_addr().unwrap().port(), ..Peer::default() };
    let reason = call(&dir, &cluster, peer).unwrap_err();
    assert!(reason.contains("timed out"), "{reason}");
}

#[test]
fn a_mount_that_has_not_listened_has_no_readers() {
    assert_eq!(Module::new().ask(Question::Accept { client: ClientId(1) }), Answer::Unknown);
}

#[test]
fn a_mount_that_stops_accepting_is_forgotten_and_one_that_waits_is_not() {
    let ((dir, cluster), mut module) = (cluster(), Module::new());
    let [waiting, gone] =
        [1, 2].map(|client| start_peer_server(&mut module, &dir, ClientId(client)));
    assert_eq!(call(&dir, &cluster, gone), Ok(host("n1")));
    assert_accepted(&mut module, gone);
    let refused = |_| {
        thread::sleep(PEER_TIMEOUT / 4);
        call(&dir, &cluster, gone).is_err()
    };
    assert!((0..40).any(refused));
    assert_eq!(module.ask(Question::Accept { client: gone.client }), Answer::Unknown);
    assert_eq!(call(&dir, &cluster, waiting), Ok(host("n1")));
    assert_accepted(&mut module, waiting);
}

#[test]
fn a_mount_that_leaves_ends_its_wait_and_has_no_more_readers() {
    let ((dir, cluster), mut module) = (cluster(), Module::new());
    let peer @ Peer { client, .. } = start_peer_server(&mut module, &dir, ClientId(1));
    module.send(2, Question::Leave { client });
    for _ in 0..2 {
        assert_eq!(module.receive().answer, Answer::Unknown);
    }
    assert!(call(&dir, &cluster, peer).is_err());
}

#[test]
fn a_peer_port_that_is_taken_is_named_in_the_reason() {
    let ((dir, _), taken) = (cluster(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = taken.local_addr().unwrap();
    let mut module = Module::with_peer_port(address.port());
    let answer = module.ask(listen(&dir.path().join("credential"), ClientId(1)));
    let Answer::Failed { errno, reason } = answer else { panic!("{answer:?}") };
    assert_eq!(i32::from(errno), libc::EADDRINUSE);
    assert!(reason.contains(&format!("listen for peers at {address}")), "{reason}");
}

#[test]
fn a_module_that_is_too_old_or_requires_too_much_is_told_the_way_out_each_time() {
    let mut module = Module::new();
    for (version, id, features, errno, words) in [
        (1, 6u64, REQUIRES_MORE, libc::EPROTONOSUPPORT, "rmmod kinfs"),
        (MIN_PROTOCOL_VERSION - 1, 7, Features::UPCALL, libc::EPROTONOSUPPORT, "older"),
        (99, 8, REQUIRES_MORE, libc::EPROTONOSUPPORT, "newer"),
        (99, 9, SUPPORTS_MORE, libc::EOPNOTSUPP, "does not know the module's question"),
    ] {
        let upcall =
            [to_vec(&version), to_vec(&id), to_vec(&features), b"any question".into()].concat();
        module.socket.send(&upcall).unwrap();
        let len = module.socket.recv(&mut module.buffer).unwrap();
        // These are the bytes that every release's module understands.
        let errno = (errno as u16).to_le_bytes();
        let head = [&id.to_le_bytes()[..], &[0], &errno].concat();
        let reason: &str = decode(module.buffer[..len].strip_prefix(&head[..]).unwrap()).unwrap();
        assert!(reason.contains(words), "{reason}");
    }
}

#[test]
fn a_server_judges_the_features_of_the_module_and_not_those_of_the_helper() {
    let (dir, cluster) = cluster();
    let server = serve(&cluster);
    let (address, credential) = (server.address().to_string(), dir.path().join("credential"));
    let mut module = Module { version: 99, wire_features: SUPPORTS_MORE, ..Module::new() };
    let answer = module.ask(connect(&address, &credential));
    let Answer::Connected { features, helper_features, .. } = answer else { panic!("{answer:?}") };
    assert_eq!((features, helper_features), (Features::WIRE, Features::UPCALL));

    module.wire_features = REQUIRES_MORE;
    let answer = module.ask(connect(&address, &credential));
    let Answer::Failed { errno, reason } = answer else { panic!("{answer:?}") };
    assert_eq!(i32::from(errno), libc::EPROTONOSUPPORT);
    assert!(reason.ends_with("(0x8000000000000000); upgrade kinfs on the server"), "{reason}");
}

#[test]
fn the_hello_states_this_boot_and_the_address_that_it_is_sent_from() {
    let ((dir, cluster), module) = (cluster(), Module::new());
    let tls = tokio_rustls::TlsAcceptor::from(cluster.keys().unwrap().tls);
    let (_, hello) = runtime().block_on(async {
        let server = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = server.local_addr().unwrap().to_string();
        module.send(1, connect(&address, &dir.path().join("credential")));
        let mut stream = tls.accept(server.accept().await.unwrap().0).await.unwrap();
        kinfs_auth::stream::read_message(&mut stream).await.unwrap()
    });
    let expected = Boot { address: loopback(), ..kinfs_auth::this_boot().unwrap() };
    assert_eq!(decode::<Hello>(&hello).unwrap().boot, Some(expected));
}

#[test]
fn peers_are_linked_only_if_their_modules_have_the_features_that_each_requires() {
    let (dir, cluster) = cluster();
    let mut server = Module { wire_features: REQUIRES_MORE, ..Module::new() };
    let peer = start_peer_server(&mut server, &dir, ClientId(1));
    let reason = call(&dir, &cluster, peer).unwrap_err();
    assert!(reason.contains("the client lacks features"), "{reason}");

    let path = dir.path().join("reader");
    let credential = path.as_os_str().as_bytes();
    let mut client = Module { version: 99, wire_features: SUPPORTS_MORE, ..Module::new() };
    let answer = client.ask(Question::Call { peer, credential, clear: true, client: ClientId(9) });
    assert!(matches!(answer, Answer::Peer { features: REQUIRES_MORE, .. }), "{answer:?}");
    let answer = server.ask(Question::Accept { client: peer.client });
    assert!(matches!(answer, Answer::Peer { features: SUPPORTS_MORE, .. }), "{answer:?}");
}

#[test]
fn a_missing_device_means_that_the_module_is_not_loaded() {
    let dir = TempDir::new().unwrap();
    let error = Device::open(&dir.path().join("kinfs")).err().unwrap();
    assert!(error.to_string().contains("not loaded"), "{error}");
}
