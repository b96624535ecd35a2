//! Joins the connections of any number of `on` to one guest's serial port.

use std::{
    collections::HashMap,
    io::{self, BufReader},
    net::Shutdown,
    os::unix::net::{UnixListener, UnixStream},
    sync::{mpsc, Arc, Mutex},
    thread,
};

use crate::{
    frame::{Frame, Kind, Outlet, Session},
    process::lock,
};

struct Relay {
    port: Outlet<UnixStream>,
    /// The queue to each `on`, which its window bounds. `None` once the guest is down.
    callers: Mutex<Option<HashMap<Session, mpsc::Sender<Frame>>>>,
}

pub fn start(listener: UnixListener, port: UnixStream) -> io::Result<()> {
    let relay = Arc::new(Relay {
        port: Outlet::new(port.try_clone()?),
        callers: Some(HashMap::new()).into(),
    });
    let from_guest = relay.clone();
    thread::spawn(move || from_guest.distribute(port));
    thread::spawn(move || {
        for (number, caller) in (1..).zip(listener.incoming().flatten()) {
            let relay = relay.clone();
            thread::spawn(move || relay.serve(Session(number), &caller));
        }
    });
    Ok(())
}

impl Relay {
    fn distribute(&self, port: UnixStream) {
        let mut port = BufReader::new(port);
        while let Ok(frame) = Frame::read(&mut port) {
            if let Some(queue) =
                lock(&self.callers).as_ref().and_then(|callers| callers.get(&frame.session))
            {
                // Sending fails only when the caller has gone, and the agent is about to hear so.
                let _ = queue.send(frame);
            }
        }
        *lock(&self.callers) = None;
    }

    /// Closing the connection without an `Exit` tells `on` that the guest is down.
    fn serve(&self, session: Session, caller: &UnixStream) {
        let (queue, frames) = mpsc::channel::<Frame>();
        match lock(&self.callers).as_mut() {
            Some(callers) => callers.insert(session, queue),
            None => return,
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                let outlet = Outlet::new(caller);
                let _ = frames
                    .into_iter()
                    .try_for_each(|frame| outlet.send(session, frame.kind, &frame.payload));
                let _ = caller.shutdown(Shutdown::Both);
            });
            // If the port fails, `distribute` sees it too, and ends every session.
            while let Ok(frame) = Frame::read(&mut &*caller) {
                let _ = self.port.send(session, frame.kind, &frame.payload);
            }
            let _ = self.port.send(session, Kind::Hangup, &[]);
            lock(&self.callers).as_mut().map(|callers| callers.remove(&session));
        });
    }
}
