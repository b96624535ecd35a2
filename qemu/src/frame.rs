//! The messages between `on` and a guest's agent. All commands of a guest share one serial port.

use std::{
    io::{self, ErrorKind, Read, Write},
    sync::Mutex,
};

use crate::process::lock;

/// The longest payload. It is also Linux's limit for one argument, and so for a command's text.
pub const MAX_PAYLOAD: usize = 128 << 10;
const HEADER: usize = 9;

/// One command. The relay numbers them, so `on` leaves this zero.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, PartialEq)]
pub struct Session(pub u32);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// The agent sends this once, before anything else.
    Booted,
    /// `on` sends this first, with the shell text.
    Run,
    /// Bytes for the command; none at the end of its input.
    Stdin,
    Stdout,
    Stderr,
    /// The receiver has passed on one frame of input or output. See [`crate::window`].
    Consumed,
    /// The agent sends this last, with one byte of status.
    Exit,
    /// The relay sends this last, when `on` has gone.
    Hangup,
}

impl Kind {
    const ALL: [Self; 8] = [
        Self::Booted,
        Self::Run,
        Self::Stdin,
        Self::Stdout,
        Self::Stderr,
        Self::Consumed,
        Self::Exit,
        Self::Hangup,
    ];
}

#[derive(Debug, PartialEq)]
pub struct Frame {
    pub session: Session,
    pub kind: Kind,
    pub payload: Vec<u8>,
}

impl Frame {
    pub fn read(from: &mut impl Read) -> io::Result<Self> {
        let mut header = [0; HEADER];
        from.read_exact(&mut header)?;
        let [kind, s0, s1, s2, s3, length @ ..] = header;
        let kind = Kind::ALL
            .into_iter()
            .find(|known| *known as u8 == kind)
            .ok_or(ErrorKind::InvalidData)?;
        let length = u32::from_le_bytes(length) as usize;
        if length > MAX_PAYLOAD {
            return Err(ErrorKind::InvalidData.into());
        }
        let mut payload = vec![0; length];
        from.read_exact(&mut payload)?;
        Ok(Self { session: Session(u32::from_le_bytes([s0, s1, s2, s3])), kind, payload })
    }
}

/// The sending half of a stream, which threads share a whole frame at a time.
pub struct Outlet<W>(Mutex<W>);

impl<W: Write> Outlet<W> {
    pub fn new(stream: W) -> Self {
        Self(Mutex::new(stream))
    }

    pub fn send(&self, session: Session, kind: Kind, payload: &[u8]) -> io::Result<()> {
        let length = payload.len() as u32;
        let frame =
            [&[kind as u8][..], &session.0.to_le_bytes(), &length.to_le_bytes(), payload].concat();
        lock(&self.0).write_all(&frame)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn encode(kind: Kind, payload: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        Outlet::new(&mut bytes).send(Session(0x0102_0304), kind, payload).unwrap();
        bytes
    }

    #[test]
    fn every_kind_round_trips() {
        for kind in Kind::ALL {
            let frame = Frame::read(&mut &encode(kind, b"text")[..]).unwrap();
            assert_eq!(
                frame,
                Frame { session: Session(0x0102_0304), kind, payload: b"text".into() }
            );
        }
    }

    #[test]
    fn an_oversized_payload_is_refused() {
        let bytes = encode(Kind::Stdout, &vec![0; MAX_PAYLOAD + 1]);
        assert_eq!(Frame::read(&mut &bytes[..]).unwrap_err().kind(), ErrorKind::InvalidData);
    }
}
