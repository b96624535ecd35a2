//! A model of the I/O server, which answers in any order and loses unstable writes when it is killed.

use super::objects::{Object, Write};
use crate::executor::{Nanos, Sim, MICROSECOND, MILLISECOND};
use crate::network::{Frame, Outage, Packet, Route, Socket};
use kinfs_host::Signal;
use kinfs_mds::Signer;
use kinfs_proto::data::{Mac, Reply, Request, Ticket};
use kinfs_proto::{decode, to_vec, Error, Generation, Ino, PerRank, Rank};
use std::cell::{Cell, RefCell, RefMut};
use std::collections::BTreeMap;
use std::rc::Rc;

/// Signs a ticket by spelling it out.
pub struct PlainSigner;

impl Signer for PlainSigner {
    fn sign(&self, host: &[u8; 16], ino: Ino, generation: Generation) -> Mac {
        let fields = u128::from(host[0]) << 120 | u128::from(ino.0) << 56;
        Mac((fields | u128::from(generation.0)).to_le_bytes())
    }
}

/// The identity on a client's certificate.
pub fn host_id(client: usize) -> [u8; 16] {
    [client as u8 + 1; 16]
}

/// A request that has been read from its connection, and is carried out at the time `due`.
struct Started {
    due: Nanos,
    frame: Frame,
}

/// The reply to a `Sync`, which takes until `due` and covers no write that is done meanwhile.
struct Syncing {
    due: Nanos,
    ino: Ino,
    reply: Frame,
}

struct Connection {
    client: usize,
    share: u8,
    /// None once the client has gone. The requests that were started still take effect.
    socket: Option<Socket>,
    started: Vec<Started>,
    syncing: Vec<Syncing>,
}

pub struct Iod {
    sim: Rc<Sim>,
    objects: RefCell<BTreeMap<Ino, Object>>,
    connections: RefCell<Vec<Connection>>,
    incoming: Rc<Signal>,
    /// Whether each write is stable when it is answered, as it is where there are shares.
    writes_through: bool,
    /// The space that each rank can have for inline files.
    room: u64,
    reserved: PerRank<Cell<u64>>,
    kills: Cell<u64>,
    /// How many `Sync`s have been answered after a later write to their file.
    overtaken: Cell<u64>,
    /// Raised then, and when a write is answered before it is stable.
    found_unstable: Signal,
    down: Outage,
    bad_disk: Outage,
}

impl Iod {
    pub fn new(sim: &Rc<Sim>, room: u64, writes_through: bool) -> Self {
        Self {
            sim: sim.clone(),
            objects: RefCell::default(),
            connections: RefCell::default(),
            incoming: Rc::default(),
            writes_through,
            room,
            reserved: PerRank::default(),
            kills: Cell::new(0),
            overtaken: Cell::new(0),
            found_unstable: Signal::default(),
            down: Outage::default(),
            bad_disk: Outage::default(),
        }
    }

    /// The time until which the server is not running.
    pub fn down(&self) -> &Outage {
        &self.down
    }

    /// The time until which the jobs of the metadata servers fail.
    pub fn bad_disk(&self) -> &Outage {
        &self.bad_disk
    }

    /// How often the server has been killed.
    pub fn kills(&self) -> u64 {
        self.kills.get()
    }

    /// Waits until some write is unstable, or until a `Sync` has left one so, or else until `end`.
    pub async fn await_unstable_write(&self, end: Nanos) {
        let (any_will_do, overtaken) = (self.sim.one_in(2), self.overtaken.get());
        let has_any = || self.objects.borrow().values().any(Object::is_unstable);
        let found = || (any_will_do && has_any()) || self.overtaken.get() > overtaken;
        self.sim.wait(&self.found_unstable, || Some(if found() { 0 } else { end })).await;
    }

    /// Kills the server, which runs again at the time `back`.
    pub fn kill(&self, back: Nanos) {
        self.sim.trace(|| "the I/O server is killed".into());
        self.kills.update(|kills| kills + 1);
        self.down.extend_to(back);
        for socket in self.connections.take().into_iter().filter_map(|it| it.socket) {
            socket.sever(&self.sim);
        }
        for object in self.objects.borrow_mut().values_mut() {
            object.crash(&self.sim);
        }
    }

    /// Makes a connection, if the server is running. The server is first done with all that came on
    /// the client's last connection to that share.
    pub fn accept(
        &self,
        client: usize,
        share: u8,
        route: &Route,
        wake: &Rc<Signal>,
    ) -> Option<Socket> {
        if self.down.is_on(&self.sim) {
            return None;
        }
        let mut connections = self.connections.borrow_mut();
        for earlier in connections.extract_if(.., |it| it.client == client && it.share == share) {
            for Started { frame, .. } in earlier.started {
                self.answer(client, frame);
            }
        }
        let sockets = route.connect(wake, &self.incoming);
        connections.push(Connection {
            client,
            share,
            socket: Some(sockets.server),
            started: Vec::new(),
            syncing: Vec::new(),
        });
        Some(sockets.client)
    }

    /// Serves the clients for ever.
    pub async fn serve(self: Rc<Self>) {
        let due = |connection: &Connection| {
            let started = connection.started.iter().map(|request| request.due);
            let syncing = connection.syncing.iter().map(|sync| sync.due);
            started.chain(syncing).chain(connection.socket.as_ref().and_then(Socket::due)).min()
        };
        loop {
            self.sim
                .wait(&self.incoming, || self.connections.borrow().iter().filter_map(due).min())
                .await;
            for connection in self.connections.borrow_mut().iter_mut() {
                self.step(connection);
            }
        }
    }

    fn step(&self, Connection { client, socket, started, syncing, .. }: &mut Connection) {
        let sim = &*self.sim;
        match socket.as_ref().and_then(|socket| socket.receive(sim)) {
            Some(Packet::Frame(frame)) => {
                let longest = sim.pick(&[1, 100 * MICROSECOND, 100 * MICROSECOND, 5 * MILLISECOND]);
                started.push(Started { due: sim.now() + sim.within(0..longest), frame });
            }
            Some(Packet::End) => *socket = None,
            None => {}
        }
        for Started { frame, .. } in started.extract_if(.., |request| request.due <= sim.now()) {
            let request = decode(&frame.body).expect("a client's request decodes");
            let reply = self.answer(*client, frame);
            if let Request::Sync { ticket } = request {
                let longest = sim.pick(&[1, 5 * MILLISECOND, 50 * MILLISECOND, 200 * MILLISECOND]);
                syncing.push(Syncing {
                    due: sim.now() + sim.within(0..longest),
                    ino: ticket.ino,
                    reply,
                });
            } else if let Some(socket) = socket {
                socket.send(sim, reply);
            }
        }
        for Syncing { ino, reply, .. } in syncing.extract_if(.., |sync| sync.due <= sim.now()) {
            if self.object(ino).is_unstable() {
                sim.count("syncs overtaken by a write");
                self.overtaken.update(|count| count + 1);
                self.found_unstable.raise();
            }
            if let Some(socket) = socket {
                socket.send(sim, reply);
            }
        }
    }

    fn answer(&self, client: usize, Frame { id, body, payload }: Frame) -> Frame {
        let request = decode(&body).expect("a client's request decodes");
        self.sim
            .trace(|| format!("the I/O server does {request:?} {payload:?} for client {client}"));
        let (reply, payload) = match request {
            Request::Read { ticket, offset, len } => {
                let object = self.open(client, ticket);
                let bytes = object.bytes().iter().skip(offset as usize).take(len as usize);
                (Reply::Data, bytes.copied().collect())
            }
            Request::Write { ticket, offset, sync } => {
                let write = Write { client, offset: offset as usize, bytes: payload };
                (self.write(ticket, write, sync), Vec::new())
            }
            Request::Sync { ticket } => {
                self.sim.count("syncs");
                self.open(client, ticket).sync();
                (Reply::Done, Vec::new())
            }
            Request::Space => (self.space(Rank::ROOT), Vec::new()),
            request => panic!("client {client} sent {request:?}"),
        };
        Frame { id, body: to_vec(&reply), payload }
    }

    fn write(&self, ticket: Ticket, write: Write, sync: bool) -> Reply {
        let mut object = self.open(write.client, ticket);
        assert_ne!(ticket.generation, Generation(0), "a ticket for reading is used to write");
        if let Err(error) = object.write(&self.sim, ticket.generation, write) {
            self.sim.count("fenced writes");
            return Reply::Failed { error };
        }
        let allocated = object.bytes().len() as u64;
        if sync || self.writes_through {
            object.sync();
            return Reply::Synced { allocated };
        }
        self.sim.count("unstable writes");
        self.found_unstable.raise();
        Reply::Accepted { allocated }
    }

    fn open(&self, client: usize, ticket: Ticket) -> RefMut<'_, Object> {
        let signature = PlainSigner.sign(&host_id(client), ticket.ino, ticket.generation);
        assert_eq!(ticket.mac, signature, "client {client} uses a ticket that is not signed");
        self.object(ticket.ino)
    }

    fn object(&self, ino: Ino) -> RefMut<'_, Object> {
        RefMut::map(self.objects.borrow_mut(), |objects| objects.entry(ino).or_default())
    }

    fn space(&self, rank: Rank) -> Reply {
        Reply::Space { total: self.room, free: self.room - self.reserved(rank) }
    }

    /// Does a job for the metadata server of `rank`.
    pub(super) fn do_job(&self, rank: Rank, request: Request, payload: Vec<u8>) -> Reply {
        match request {
            Request::Cut { ino, size, fence, .. } => {
                self.object(ino).cut(size as usize, fence);
                Reply::Accepted { allocated: size }
            }
            Request::Remove { ino } => {
                self.object(ino).replace(Vec::new());
                Reply::Done
            }
            Request::Put { ino } => {
                self.sim.count("puts");
                let allocated = payload.len() as u64;
                self.object(ino).replace(payload);
                Reply::Accepted { allocated }
            }
            Request::Space => self.space(rank),
            Request::Reserve { bytes } if bytes > self.room => {
                Reply::Failed { error: Error::NoSpace }
            }
            Request::Reserve { bytes } => {
                self.reserved[rank].set(bytes);
                Reply::Done
            }
            Request::Promise { needed, wanted, .. } => {
                Reply::Promised { bytes: wanted.max(needed) }
            }
            request => panic!("the metadata server sent {request:?}"),
        }
    }

    /// The space that is counted as used for the inline files of `rank`.
    pub fn reserved(&self, rank: Rank) -> u64 {
        self.reserved[rank].get()
    }

    /// The contents of `ino` when the write grant of `generation` was fenced off.
    pub fn remains(&self, ino: Ino, generation: Generation) -> Option<Vec<u8>> {
        self.objects.borrow().get(&ino)?.remains(generation).map(Vec::from)
    }

    /// Whether a crash could take something that `client` has written to `ino`.
    pub fn has_unstable_write(&self, ino: Ino, client: usize) -> bool {
        self.objects.borrow().get(&ino).is_some_and(|object| object.has_unstable_write_of(client))
    }

    /// The files that have contents.
    pub fn occupied(&self) -> Vec<Ino> {
        let objects = self.objects.borrow();
        let occupied = objects.iter().filter(|(_, it)| it.bytes().iter().any(|&byte| byte != 0));
        occupied.map(|(ino, _)| *ino).collect()
    }
}
