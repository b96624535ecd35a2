//! A slower link. Each guest holds back what it sends, so the host's kernel needs no netem.

use std::{process::Stdio, time::Duration};

use anyhow::{Context, Result};

use crate::{guest::Guest, process::output};

const MAX_DELAY: Duration = Duration::from_secs(10);
/// The most packets that may be held back: more than TCP has in flight, so that none is dropped.
const MAX_PACKETS: u32 = 100_000;

/// The time that is added to a round trip between a guest and the server.
#[derive(Clone, Copy)]
pub struct Delay(Duration);

impl Delay {
    pub fn parse(text: &str) -> Result<Self> {
        let seconds = text.parse::<f64>().ok().map(|milliseconds| milliseconds / 1e3);
        let delay = seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
        delay.filter(|&delay| delay <= MAX_DELAY).map(Self).with_context(|| {
            format!("a delay is 0 to {} milliseconds, not {text:?}", MAX_DELAY.as_millis())
        })
    }

    /// Makes this the delay on the guest's link, in place of any other.
    pub fn impose(self, guest: &Guest) -> Result<()> {
        let text = match self.0.as_micros() {
            0 => "[[ $(tc qdisc show dev eth0) != *netem* ]] || tc qdisc del dev eth0 root".into(),
            micros => format!(
                "modprobe sch_netem && \
                tc qdisc replace dev eth0 root netem delay {micros}us limit {MAX_PACKETS}"
            ),
        };
        output(guest.on(&text).stdin(Stdio::null())).map(drop).with_context(|| {
            format!("cannot delay the link of guest {}, which needs --kernel stock", guest.number)
        })
    }
}
