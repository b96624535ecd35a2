//! Copies the frames of one direction of a guest's link, and flips a bit in one when asked to.
//!
//! Both ends leave TCP's checksum to their devices. So a frame is changed before it has one, as by
//! a router with bad memory, and only TLS can notice.

use std::{
    collections::HashMap,
    fs::File,
    io::{Read, Write},
    sync::{Arc, Mutex},
    thread,
};

use fastrand::Rng;

use crate::{process::lock, records::Records};

/// More than the largest frame that segmentation offload makes.
const MAX_FRAME: usize = 128 << 10;
/// The most connections that are followed. Beyond that, all are found anew.
const MAX_CONNECTIONS: usize = 1024;
/// The length of `struct virtio_net_hdr`, and its flag for a checksum that is yet to be computed.
const VIRTIO_HEADER: usize = 10;
const NEEDS_CHECKSUM: u8 = 1;
const ETHERNET_HEADER: usize = 14;
const IPV4: [u8; 2] = [8, 0];
const TCP: u8 = 6;
const SYN: u8 = 2;

/// The TLS record in which a bit is to be flipped.
#[derive(Clone, Copy, PartialEq)]
pub enum Aim {
    Next,
    /// The last record of the next message that fills more than one.
    Last,
}

pub struct Flipper {
    /// The flip that has been asked for and has not happened.
    pending: Arc<Mutex<Option<Aim>>>,
}

impl Flipper {
    /// Copies from one tap to another until the cluster ends. Each flip adds a line to `log`,
    /// which begins with `name`.
    pub fn start(mut from: File, mut to: File, name: String, mut log: File) -> Self {
        let pending = Arc::<Mutex<Option<Aim>>>::default();
        let flipper = Self { pending: pending.clone() };
        thread::spawn(move || {
            let (mut buffer, mut connections) = (vec![0; MAX_FRAME], Connections::default());
            let mut rng = Rng::with_seed(1);
            while let Ok(length) = from.read(&mut buffer) {
                let frame = &mut buffer[..length];
                if let Some(segment) = Segment::parse(frame) {
                    if let Some(place) = connections.damage(segment, &mut lock(&pending), &mut rng)
                    {
                        // The test that waits for this line reports that it is missing.
                        let _ = log.write_all(format!("{name}: {place}\n").as_bytes());
                    }
                }
                // A frame that cannot be delivered is lost, as on any link.
                let _ = to.write(frame);
            }
        });
        flipper
    }

    /// Replaces the flip that is pending.
    pub fn aim(&self, aim: Option<Aim>) {
        *lock(&self.pending) = aim;
    }
}

/// The addresses and then the ports of a connection, as in its headers.
type Endpoints = ([u8; 8], [u8; 4]);

struct Segment<'f> {
    endpoints: Endpoints,
    sequence: u32,
    opens: bool,
    payload: &'f mut [u8],
}

impl<'f> Segment<'f> {
    /// The TCP segment in a frame, if it has one that can be changed unnoticed.
    fn parse(frame: &'f mut [u8]) -> Option<Self> {
        let (link, packet) = frame.split_at_mut_checked(VIRTIO_HEADER + ETHERNET_HEADER)?;
        if link[0] & NEEDS_CHECKSUM == 0 || !link.ends_with(&IPV4) || *packet.get(9)? != TCP {
            return None;
        }
        let (ip, segment) = packet.split_at_mut_checked(usize::from(packet[0] & 15) * 4)?;
        let (tcp, payload) =
            segment.split_at_mut_checked(usize::from(segment.get(12)? >> 4) * 4)?;
        Some(Self {
            endpoints: (ip.get(12..20)?.try_into().ok()?, *tcp.first_chunk()?),
            sequence: u32::from_be_bytes(tcp.get(4..8)?.try_into().ok()?),
            opens: tcp.get(13)? & SYN != 0,
            payload,
        })
    }
}

#[derive(Default)]
struct Connections(HashMap<Endpoints, Records>);

impl Connections {
    /// Carries out the `pending` flip if `segment` suits it, and then says where.
    fn damage(
        &mut self,
        segment: Segment<'_>,
        pending: &mut Option<Aim>,
        rng: &mut Rng,
    ) -> Option<String> {
        let Segment { endpoints, sequence, opens, payload } = segment;
        if opens {
            self.0.remove(&endpoints);
            return None;
        }
        if self.0.len() > MAX_CONNECTIONS {
            self.0.clear();
        }
        let pieces = self.0.entry(endpoints).or_default().follow(sequence, payload);
        let aim = (*pending)?;
        let piece = pieces.into_iter().find(|piece| aim == Aim::Next || piece.is_last)?;
        let at = rng.usize(piece.bytes);
        payload[at] ^= 1 << rng.u8(..8);
        *pending = None;
        let (_, [a, b, c, d]) = endpoints;
        let (from, to) = (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]));
        Some(format!("byte {at} of {}, from port {from} to port {to}", payload.len()))
    }
}
