//! One guest makes a series of changes while another looks without pause.
//!
//! The changer reports each return over a connection of their own, which is the quickest way for
//! one host to learn of another's change. A look that begins after the report must show the
//! change, and so must every look after one that did.

mod subjects;

use std::{
    io::{self, ErrorKind, Read, Write},
    net::{TcpListener, TcpStream},
    sync::Mutex,
};

use crate::words::{bad, number, require, Outcome, Shown};
use subjects::Subject;

/// The listener, from the command `listen` until `watch`.
static LISTENER: Mutex<Option<TcpListener>> = Mutex::new(None);

pub fn run(words: &[&str]) -> Outcome {
    let listener = || LISTENER.lock().expect("nothing panics with the lock");
    Ok(Some(match *words {
        ["prepare", subject, rounds] => subjects::prepare(subject, number(rounds)?)?.shown(),
        ["listen", host] => {
            listener().insert(TcpListener::bind((host, 0))?).local_addr()?.to_string()
        }
        ["watch", subject, rounds] => {
            let (peer, _) = listener().take().ok_or_else(|| bad("watch"))?.accept()?;
            watch(&Subject::open(subject, number(rounds)?)?, peer)?.shown()
        }
        ["change", subject, rounds, address] => {
            let peer = TcpStream::connect(address)?;
            change(&Subject::open(subject, number(rounds)?)?, peer)?.shown()
        }
        _ => return Ok(None),
    }))
}

fn change(subject: &Subject, mut watcher: TcpStream) -> io::Result<()> {
    watcher.set_nodelay(true)?;
    for round in 1..=subject.rounds {
        watcher.read_exact(&mut [0])?;
        subject.change(round)?;
        watcher.write_all(&[0])?;
    }
    // What is open or mapped here must stay so until the last look.
    watcher.read_exact(&mut [0])
}

fn watch(subject: &Subject, mut changer: TcpStream) -> io::Result<()> {
    changer.set_nodelay(true)?;
    changer.set_nonblocking(true)?;
    for round in 1..=subject.rounds {
        // This look also caches the old state.
        require(!subject.shows(round)?, || format!("change {round} shows before it is made"))?;
        changer.write_all(&[0])?;
        let (mut returned, mut seen) = (false, false);
        while !returned {
            returned = has_reported(&mut changer)?;
            let shows = subject.shows(round)?;
            require(shows || !returned, || format!("stale after change {round} returned"))?;
            require(shows || !seen, || format!("change {round} showed, and then did not"))?;
            seen = shows;
        }
    }
    changer.write_all(&[0])
}

fn has_reported(changer: &mut TcpStream) -> io::Result<bool> {
    match changer.read(&mut [0]) {
        Ok(0) => Err(io::Error::other("the changer has gone")),
        Ok(_) => Ok(true),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(false),
        Err(error) => Err(error),
    }
}
