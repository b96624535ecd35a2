//! `on N 'SHELL TEXT'`: runs the text in guest N, as ssh would.

use std::{
    env,
    ffi::OsString,
    fs::File,
    io::{self, ErrorKind, Read, Write},
    os::{
        fd::AsFd,
        unix::{ffi::OsStrExt, net::UnixStream},
    },
    sync::Arc,
    thread,
};

use anyhow::{bail, ensure, Context, Result};
use nix::sys::signal::Signal;

use crate::{
    frame::{Frame, Kind, Outlet, Session, MAX_PAYLOAD},
    layout::State,
    window::Window,
};

const USAGE: &str = "usage: on N 'SHELL TEXT'";

pub fn main() -> Result<u8> {
    let arguments: Vec<OsString> = env::args_os().skip(1).collect();
    let [guest, words @ ..] = &arguments[..] else { bail!(USAGE) };
    let guest: u8 = guest
        .to_str()
        .and_then(|text| text.parse().ok())
        .filter(|_| !words.is_empty())
        .context(USAGE)?;
    let text = words.join(" ".as_ref());
    ensure!(
        text.len() < MAX_PAYLOAD,
        "the text is longer than {MAX_PAYLOAD} bytes; send it as input to bash"
    );

    let state = State::from_env()?;
    let Ok(relay) = UnixStream::connect(state.guest_socket(guest)) else {
        bail!("this cluster has no guest {guest}")
    };
    run(relay, text.as_bytes())?.with_context(|| {
        format!("guest {guest} is down; its log is {}", state.console(guest).display())
    })
}

/// Returns the command's status, or nothing if the guest went down first.
fn run(mut relay: UnixStream, text: &[u8]) -> Result<Option<u8>> {
    let outlet = Arc::new(Outlet::new(relay.try_clone()?));
    let window = Arc::new(Window::default());
    // This handle is unbuffered, unlike the standard library's own handle.
    let mut stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);

    // Failures to send show as the end of what the relay sends.
    let _ = outlet.send(Session::default(), Kind::Run, text);
    thread::spawn({
        let (outlet, window) = (outlet.clone(), window.clone());
        move || send_input(&outlet, &window)
    });
    while let Ok(frame) = Frame::read(&mut relay) {
        let written = match frame.kind {
            Kind::Stdout => stdout.write_all(&frame.payload),
            Kind::Stderr => io::stderr().write_all(&frame.payload),
            Kind::Exit => return Ok(frame.payload.first().copied()),
            Kind::Consumed => {
                window.release();
                continue;
            }
            kind => bail!("the guest sent {kind:?}"),
        };
        match written {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => {
                return Ok(Some(128 + Signal::SIGPIPE as u8))
            }
            written => written.context("cannot write the command's output")?,
        }
        let _ = outlet.send(Session::default(), Kind::Consumed, &[]);
    }
    Ok(None)
}

fn send_input(outlet: &Outlet<UnixStream>, window: &Window) -> io::Result<()> {
    let mut buffer = vec![0; MAX_PAYLOAD];
    while window.reserve() {
        // Input that cannot be read has ended.
        let length = io::stdin().read(&mut buffer).unwrap_or(0);
        outlet.send(Session::default(), Kind::Stdin, &buffer[..length])?;
        if length == 0 {
            break;
        }
    }
    Ok(())
}
