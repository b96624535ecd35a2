//! One guest's link to the bridge, which can be cut and can flip bits.
//!
//! From the first flip on, its frames take a detour through this process:
//!
//! ```text
//! QEMU ── tapN ── bridge sideN ── nearN ── two flippers ── farN ── the cluster's bridge
//! ```

use std::{fs::File, os::fd::AsRawFd, path::PathBuf};

use anyhow::{Context, Result};
use nix::{errno::Errno, libc};

use crate::{
    flip::{Aim, Flipper},
    layout::State,
    network::{ip, tap, BRIDGE},
};

/// The direction of a frame, as the guest sees it.
#[derive(Clone, Copy)]
pub enum Direction {
    In,
    Out,
}

pub struct Link {
    guest: u8,
    log: PathBuf,
    is_cut: bool,
    /// One flipper for each [`Direction`], once there is a detour.
    flippers: Option<[Flipper; 2]>,
}

impl Link {
    pub fn new(guest: u8, state: &State) -> Result<Self> {
        let log = state.file("flips.log");
        File::create(&log)?;
        Ok(Self { guest, log, is_cut: false, flippers: None })
    }

    pub fn set_cut(&mut self, is_cut: bool) -> Result<()> {
        self.is_cut = is_cut;
        self.plug_in()
    }

    /// Has one bit flipped, in the next record that suits `aim`.
    pub fn flip(&mut self, direction: Direction, aim: Aim) -> Result<()> {
        let flippers = match self.flippers.take() {
            Some(flippers) => flippers,
            None => self.make_detour()?,
        };
        flippers[direction as usize].aim(Some(aim));
        self.flippers = Some(flippers);
        self.plug_in()
    }

    pub fn cancel_flips(&self) {
        for flipper in self.flippers.iter().flatten() {
            flipper.aim(None);
        }
    }

    fn plug_in(&self) -> Result<()> {
        let master = match (self.is_cut, &self.flippers) {
            (true, _) => "nomaster".into(),
            (false, None) => format!("master {BRIDGE}"),
            (false, Some(_)) => format!("master side{}", self.guest),
        };
        ip(&format!("link set {} {master}", tap(self.guest)))
    }

    fn make_detour(&self) -> Result<[Flipper; 2]> {
        let guest = self.guest;
        ip(&format!("link add side{guest} up type bridge mcast_snooping 0"))?;
        let near = new_tap(&format!("near{guest}"), &format!("side{guest}"))?;
        let far = new_tap(&format!("far{guest}"), BRIDGE)?;
        let start = |from: &File, to: &File, name: &str| -> Result<Flipper> {
            let (name, log) =
                (format!("{guest} {name}"), File::options().append(true).open(&self.log));
            Ok(Flipper::start(from.try_clone()?, to.try_clone()?, name, log?))
        };
        Ok([start(&far, &near, "in")?, start(&near, &far, "out")?])
    }
}

/// Makes a tap on `bridge`, whose frames are neither segmented nor given checksums.
#[allow(unsafe_code)]
fn new_tap(name: &str, bridge: &str) -> Result<File> {
    let file = File::options().read(true).write(true).open("/dev/net/tun")?;
    let flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as u16;
    let mut request = [0; size_of::<libc::ifreq>()];
    request[..name.len()].copy_from_slice(name.as_bytes());
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    // SAFETY: The request reads and writes one `struct ifreq`, for which `request` has room.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) })
        .with_context(|| format!("cannot make the tap {name}"))?;
    let offloads = libc::c_ulong::from(libc::TUN_F_CSUM | libc::TUN_F_TSO4);
    // SAFETY: The request takes a number.
    Errno::result(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETOFFLOAD, offloads) })?;
    ip(&format!("link set {name} master {bridge} up"))?;
    Ok(file)
}
