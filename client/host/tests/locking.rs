//! What a mount does without the lock that all its files have in common.

use kinfs_client::{ops::driver::Mount as _, ConnectionId, Event, Host};
use kinfs_host::{Environment, File, Mount, Options};
use kinfs_mds::{Config, ConnId, Effect, Engine, Input, Signer};
use kinfs_proto::data::{Mac, Reply, Request};
use kinfs_proto::{ClientId, Generation, HashKey, Header, Ino, Instant, Kind, Name, Rank, Time};
use std::future::Future;
use std::pin::pin;
use std::task::{Context, Poll, Waker};

const NOW: Instant = Instant(1);
const CONN: ConnId = ConnId(1);

/// A machine whose clock stands still, and a server whose signatures are zeros.
struct Still;

impl Host for Still {
    fn now(&self) -> Instant {
        NOW
    }

    fn observe(&self, _: Event<'_>) {}
}

impl Environment for Still {}

impl Signer for Still {
    fn sign(&self, _: &[u8; 16], _: Ino, _: Generation) -> Mac {
        Mac::default()
    }
}

/// The metadata server of one mount.
struct Server {
    engine: Engine,
    connection: ConnectionId,
}

impl Server {
    fn new(mount: &Mount) -> Self {
        let store = Engine::format_in_memory(HashKey::default(), Time::default());
        let mut engine =
            Engine::in_memory((&store, 1 << 20), Config::default(), Box::new(Still), NOW).unwrap();
        engine.handle(
            NOW,
            Input::Connected { conn: CONN, client: ClientId(1), host: Default::default() },
        );
        Self {
            engine,
            connection: mount.client().update_client(|it| it.connected(Rank::ROOT)).unwrap(),
        }
    }

    /// Carries messages until `call` has ended.
    fn run<T>(&mut self, mount: &Mount, call: impl Future<Output = T>) -> T {
        let mut call = pin!(call);
        for _ in 0..100 {
            if let Poll::Ready(result) = call.as_mut().poll(&mut Context::from_waker(Waker::noop()))
            {
                return result;
            }
            let mut frames = Vec::new();
            mount.client().send(self.connection, &mut frames);
            let mut rest = &frames[..];
            while let Some((header, body)) = kinfs_host::next_message(&mut rest).unwrap() {
                self.engine
                    .handle(NOW, Input::Message { conn: CONN, id: header.id, body: body.into() });
            }
            for effect in self.engine.poll().unwrap() {
                self.carry_out(mount, effect);
            }
        }
        panic!("the call does not end");
    }

    fn carry_out(&mut self, mount: &Mount, effect: Effect) {
        match effect {
            Effect::Send { frame, .. } => {
                let (header, body) = frame.split_first_chunk().unwrap();
                mount
                    .client()
                    .receive(self.connection, Header::parse(header).unwrap(), body)
                    .unwrap();
            }
            Effect::Store { job, request, .. } => {
                let reply = match request {
                    Request::Space => Reply::Space { total: 1 << 40, free: 1 << 40 },
                    Request::Promise { wanted, .. } => Reply::Promised { bytes: wanted },
                    Request::Reserve { .. } => Reply::Done,
                    request => panic!("the server has sent {request:?}"),
                };
                self.engine.handle(NOW, Input::Stored { job, reply });
            }
            Effect::Close { reason, .. } => panic!("the server has refused the mount: {reason}"),
        }
    }
}

async fn write(file: &File, offset: u64) {
    file.writer().await.unwrap().write(offset, b"bytes", Time::default(), false).await.unwrap();
}

#[test]
fn a_write_or_a_fault_under_a_held_grant_never_takes_the_lock_of_the_mount() {
    let mount = Mount::new(Still, Options::default());
    let mut server = Server::new(&mount);
    let file = server.run(&mount, async {
        let (root, name) = (mount.root().await.unwrap(), Name::new(b"file").unwrap());
        let file = mount.create(&root, name, Kind::File, true).await.unwrap().file;
        write(&file, 0).await;
        file
    });
    let before = mount.client().lockings();
    assert!(before > 0);
    server.run(&mount, async {
        // The first write finds its page dirty, and the second has to be charged for a new one.
        write(&file, 5).await;
        write(&file, Options::default().page_size as u64).await;
        assert_eq!(file.load(&(0..10)).await.unwrap(), b"bytesbytes");
    });
    assert_eq!(mount.client().lockings(), before);
}
