//! A relay in front of the cluster's server, which can record what passes and hold it back.

use std::{
    io::{self, Read, Write},
    net::{Shutdown, TcpListener, TcpStream},
    sync::{Arc, Condvar, Mutex, MutexGuard},
    thread,
};

/// The cluster's own server, by the name that its namespace gives it.
const SERVER: &str = "server:7433";
/// The most bytes that are recorded in each direction.
const MAX_RECORDED: usize = 4 << 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Requests,
    Replies,
}

#[derive(Default)]
struct State {
    holding: Option<Direction>,
    /// Whether the first connection is let through all the same.
    spares_first: bool,
    recorded: [Vec<u8>; 2],
    clients: Vec<TcpStream>,
}

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    released: Condvar,
}

/// A relay. It goes on relaying when dropped, so that its mounts can be unmounted.
pub struct Relay {
    /// `HOST:PORT`, to mount from.
    pub address: String,
    shared: Arc<Shared>,
}

impl Relay {
    pub fn start() -> Self {
        let listener = TcpListener::bind("server:0").expect("a port");
        let address = format!("server:{}", listener.local_addr().expect("an address").port());
        let shared = Arc::<Shared>::default();
        let relay = Self { address, shared: shared.clone() };
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                // While the server is down, the client is hung up on and tries again.
                let _ = shared.connect(client);
            }
        });
        relay
    }

    pub fn hold_replies(&self) {
        self.shared.lock().holding = Some(Direction::Replies);
    }

    /// Holds the I/O server's replies back. A mount has connected to the metadata server first.
    pub fn hold_contents(&self) {
        self.shared.lock().spares_first = true;
        self.hold_replies();
    }

    /// Holds requests back, until the replies are released or lost.
    pub fn hold_requests(&self) {
        self.shared.lock().holding = Some(Direction::Requests);
    }

    pub fn release_replies(&self) {
        self.shared.lock().holding = None;
        self.shared.released.notify_all();
    }

    /// Breaks every connection, so that the replies which were held never arrive.
    pub fn lose_replies(&self) {
        for client in self.shared.lock().clients.drain(..) {
            // The shutdown fails if the client has gone already.
            let _ = client.shutdown(Shutdown::Both);
        }
        self.release_replies();
    }

    pub fn carried(&self, direction: Direction) -> usize {
        self.shared.lock().recorded[direction as usize].len()
    }

    pub fn saw(&self, direction: Direction, text: &str) -> bool {
        let recorded = &self.shared.lock().recorded[direction as usize];
        recorded.windows(text.len()).any(|window| window == text.as_bytes())
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.release_replies();
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing panics with the lock")
    }

    fn connect(self: &Arc<Self>, client: TcpStream) -> io::Result<()> {
        let server = TcpStream::connect(SERVER)?;
        let first = self.lock().clients.is_empty();
        self.lock().clients.push(client.try_clone()?);
        let halves = [
            (Direction::Requests, client.try_clone()?, server.try_clone()?),
            (Direction::Replies, server, client),
        ];
        for (direction, from, to) in halves {
            let shared = self.clone();
            thread::spawn(move || {
                // A broken connection is passed on as a closed one.
                let _ = shared.copy(direction, first, &from, &to);
                to.shutdown(Shutdown::Both)
            });
        }
        Ok(())
    }

    fn copy(
        &self,
        direction: Direction,
        first: bool,
        mut from: &TcpStream,
        mut to: &TcpStream,
    ) -> io::Result<()> {
        to.set_nodelay(true)?;
        let mut buffer = vec![0; 64 << 10];
        loop {
            let length = from.read(&mut buffer)?;
            if length == 0 {
                return Ok(());
            }
            let held = |state: &mut State| {
                state.holding == Some(direction) && !(first && state.spares_first)
            };
            let mut state = self.released.wait_while(self.lock(), held).expect("an intact lock");
            let recorded = &mut state.recorded[direction as usize];
            recorded.extend(&buffer[..length.min(MAX_RECORDED - recorded.len())]);
            drop(state);
            to.write_all(&buffer[..length])?;
        }
    }
}
