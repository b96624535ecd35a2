//! Carrying a client's bytes to the servers and back.

use super::{audit, Machine};
use crate::executor::{Priority, Sim, LEASE, MICROSECOND, MILLISECOND};
use crate::network::{Frame, Outage, Packet, Route, Socket};
use kinfs_client::{ops::driver::Mount as _, ConnectionId, Disconnect};
use kinfs_host::Signal;
use kinfs_proto::{Error, PerRank, Rank};
use std::cell::RefCell;
use std::collections::BTreeMap;
use std::{rc::Rc, time::Duration};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Server {
    Rank(u8),
    Share(u8),
}

/// A client's paths to the servers, and its sockets on them.
#[derive(Default)]
pub struct Network {
    pub meta: PerRank<Route>,
    /// The path to the I/O server and to peers.
    pub data: Route,
    /// The helper, without which no connection is made.
    pub helper: Outage,
    sockets: RefCell<BTreeMap<Server, Socket>>,
}

impl Network {
    /// Breaks the connections that are `chosen`.
    pub fn sever(&self, sim: &Sim, chosen: impl Fn() -> bool) {
        for socket in self.sockets.borrow().values().filter(|_| chosen()) {
            socket.sever(sim);
        }
    }

    /// Closes the socket to `rank`, because a subtree has moved.
    pub(super) fn hang_up(&self, sim: &Sim, rank: Rank) {
        sim.add("connections ended by a move", self.close(sim, Server::Rank(rank.number())).into());
    }

    /// Closes the socket to `server`, and says whether there was one.
    fn close(&self, sim: &Sim, server: Server) -> bool {
        self.sockets.borrow_mut().remove(&server).map(|socket| socket.close(sim)).is_some()
    }

    /// Waits until a connection can be made along `route`.
    async fn await_route(&self, sim: &Sim, route: &Route) {
        if self.helper.wait(sim).await {
            sim.count("waits for a helper");
        }
        sim.wait(&Signal::default(), || Some(route.opens())).await;
    }
}

/// Starts a task for each of the machine's connections, and its watchdog.
pub fn start(machine: &Rc<Machine>) {
    let scenario = &machine.world.scenario;
    for &rank in &scenario.ranks {
        machine.spawn(Priority::Prompt, async move |machine| serve_rank(machine, rank).await);
    }
    for share in 0..scenario.options.shares.max(1) {
        machine.spawn(Priority::Prompt, async move |machine| serve_share(machine, share).await);
    }
    machine.spawn(Priority::Prompt, watchdog);
}

async fn watchdog(machine: &Machine) {
    let (sim, network) = (machine.sim(), &machine.network);
    loop {
        sim.sleep(LEASE / 4..3 * LEASE / 4).await;
        let [meta, data] = machine.client().examine(Duration::from_nanos(LEASE / 2));
        let hung = |shards: u16| (0..16).filter(move |shard| shards & (1 << shard) != 0);
        for server in hung(meta.hung_shards)
            .map(Server::Rank)
            .chain(hung(data.hung_shards).map(Server::Share))
        {
            sim.add("hung connections", network.close(sim, server).into());
        }
    }
}

async fn pause_before_dialing(sim: &Sim) {
    sim.sleep(0..sim.pick(&[MILLISECOND, LEASE / 10])).await;
}

async fn serve_rank(machine: &Machine, rank: Rank) {
    let (sim, client, network) = (machine.sim(), machine.client(), &machine.network);
    let (signal, route) = (client.meta_outgoing(), &network.meta[rank]);
    loop {
        signal.until(|| client.peek_client(|meta| meta.wants(rank))).await;
        network.await_route(sim, route).await;
        if let Some(socket) = machine.world.servers.rank(rank).accept(machine.index, route, signal)
        {
            network.sockets.borrow_mut().insert(Server::Rank(rank.number()), socket.clone());
            let connection = client.update_client(|meta| meta.connected(rank)).unwrap();
            converse(machine, connection, &socket).await;
            sim.trace(|| format!("client {} is disconnected from {rank}", machine.index));
            client.update_client(|meta| meta.disconnected(connection, client));
        }
        pause_before_dialing(sim).await;
    }
}

/// Moves the messages of one connection to a rank, until it ends.
async fn converse(machine: &Machine, connection: ConnectionId, socket: &Socket) {
    let (sim, client, rank) = (machine.sim(), machine.client(), connection.rank);
    let sending =
        || client.peek_client(|meta| meta.due(rank)).map(|due| machine.clock.reaches(due));
    let mut frames = Vec::new();
    loop {
        sim.wait(client.meta_outgoing(), || socket.due().into_iter().chain(sending()).min()).await;
        if sim.one_in(8) {
            sim.sleep(0..500 * MICROSECOND).await;
        }
        match socket.receive(sim) {
            Some(Packet::Frame(frame)) => {
                sim.trace(|| {
                    format!("client {} takes in {} from {rank}", machine.index, frame.id.0)
                });
                let receive = || client.receive(connection, frame.header(), &frame.body);
                match audit::around_receiving(machine, rank, &frame, receive) {
                    // The rank has just started, and has not heard from the root's yet.
                    Err(Disconnect::Refused(Error::NoRank)) => return socket.close(sim),
                    taken_in => taken_in.expect("the client can follow the server"),
                }
            }
            Some(Packet::End) => return,
            None => {}
        }
        if sending().is_some_and(|due| due <= sim.now()) {
            client.send(connection, &mut frames);
            send(sim, socket, &mut frames);
        }
    }
}

async fn serve_share(machine: &Machine, share: u8) {
    let (sim, client, network) = (machine.sim(), machine.client(), &machine.network);
    let (iod, signal) = (machine.world.servers.iod(), client.data_outgoing());
    let mut frames = Vec::new();
    loop {
        iod.down().wait(sim).await;
        network.await_route(sim, &network.data).await;
        if let Some(socket) = iod.accept(machine.index, share, &network.data, signal) {
            network.sockets.borrow_mut().insert(Server::Share(share), socket.clone());
            client.update_data(|data| data.connected(share));
            let mut unanswered = 0;
            loop {
                let due = || {
                    client.send_data(share, &mut frames);
                    unanswered += send(sim, &socket, &mut frames);
                    socket.due()
                };
                sim.wait(signal, due).await;
                let Some(Packet::Frame(frame)) = socket.receive(sim) else { break };
                let taken_in =
                    client.receive_data(share, frame.header(), &frame.body, &frame.payload);
                taken_in.expect("the client can follow the I/O server");
                unanswered -= 1;
            }
            sim.add("repeated transfers", unanswered);
            sim.trace(|| format!("client {} is disconnected from share {share}", machine.index));
            client.update_data(|data| data.disconnected(share));
        }
        pause_before_dialing(sim).await;
    }
}

/// Sends `frames` and empties that, and says how many there were.
fn send(sim: &Sim, socket: &Socket, frames: &mut Vec<u8>) -> u64 {
    Frame::split(&std::mem::take(frames))
        .map(|frame| socket.send(sim, frame))
        .fold(0, |count, ()| count + 1)
}
