//! The helper against a datagram socket in place of the module's device.

use crate::{device::Device, upcalls};
use kinfs_auth::{Access, Identity};
use kinfs_proto::limits::{MAX_IO, MAX_UPCALL, UPCALL_VERSION};
use kinfs_proto::upcall::{Answer, Downcall, Question, Realm, Upcall};
use kinfs_proto::{data, decode, hello::Channel, to_frame, to_vec, ClientId, Header, RequestId};
use kinfs_proto::{Generation, Ino};
use kinfs_server::{Cluster, Role, Server, Settings};
use nix::libc;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::{ffi::OsStrExt, net::UnixDatagram};
use std::{fs, net::TcpListener, path::Path, thread};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};

struct Module {
    socket: UnixDatagram,
    helper: thread::JoinHandle<anyhow::Result<()>>,
    buffer: Vec<u8>,
}

impl Module {
    fn new() -> Self {
        let (socket, device) = UnixDatagram::pair().unwrap();
        device.set_nonblocking(true).unwrap();
        let serve = async { upcalls::serve(Device::new(OwnedFd::from(device).into())?).await };
        let helper = thread::spawn(|| runtime().block_on(serve));
        Self { socket, helper, buffer: vec![0; MAX_UPCALL] }
    }

    fn send(&self, id: u64, question: Question<'_>) {
        self.socket.send(&to_vec(&Upcall { version: UPCALL_VERSION, id, question })).unwrap();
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
    Server::start(cluster, Role::All, flags).unwrap()
}

fn connect<'a>(server: &'a str, credential: &'a Path) -> Question<'a> {
    let credential = credential.as_os_str().as_bytes();
    Question::Connect { server, credential, channel: Channel::ClearData, client: ClientId(1) }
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
    assert!(matches!(answer, Answer::Connected { fd: 3.., iod: "" }), "{answer:?}");
}

/// Uses a socket as the module would: with plain reads and writes that block.
fn write_and_read_back(channel: Channel) {
    let (dir, cluster) = cluster();
    let server = serve(&cluster);
    let (address, credential) = (server.address().to_string(), dir.path().join("credential"));
    let mut socket = runtime().block_on(async {
        let connection = kinfs_auth::connect(&address, &credential, channel, ClientId(1));
        crate::socket::for_kernel(connection.await.unwrap(), channel).unwrap()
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
    let ticket = data::Ticket { ino, generation, mac };
    let bytes: Vec<_> = (0..MAX_IO).map(|index| (index % 251) as u8).collect();
    call(data::Request::Write { ticket, offset: 0 }, &bytes);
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

#[test]
fn a_module_of_another_version_ends_the_helper_with_a_reason() {
    let module = Module::new();
    module.socket.send(&(UPCALL_VERSION + 1).to_le_bytes()).unwrap();
    let error = module.helper.join().unwrap().unwrap_err();
    assert!(error.to_string().contains("same release"), "{error}");
}

#[test]
fn a_missing_device_means_that_the_module_is_not_loaded() {
    let dir = TempDir::new().unwrap();
    let error = Device::open(&dir.path().join("kinfs")).err().unwrap();
    assert!(error.to_string().contains("not loaded"), "{error}");
}
