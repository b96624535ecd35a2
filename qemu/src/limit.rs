//! A slower server. What the host sends passes the bridge's own queue, and what one guest sends to
//! another does not.

use std::{ops::RangeInclusive, process::Command};

use anyhow::{Context, Result};

use crate::{network::BRIDGE, process::output};

/// The limits that can be set, in MB/s.
const RATES: RangeInclusive<f64> = 0.01..=10_000.0;
/// The bytes that may go at once: more than the largest packet, and than a late timer lets pile up.
const BURST: u32 = 256 << 10;
/// The bytes that may be held back: more than TCP has in flight, so that none is dropped.
const QUEUE: u32 = 256 << 20;

/// The bytes a second that the host may send to all guests together, or zero for any number.
#[derive(Clone, Copy)]
pub struct Limit(u64);

impl Limit {
    pub fn parse(text: &str) -> Result<Self> {
        let rate = text.parse().ok().filter(|rate| *rate == 0.0 || RATES.contains(rate));
        rate.map(|rate: f64| Self((rate * 1e6) as u64)).with_context(|| {
            format!("a limit is 0, or {} to {} MB/s, not {text:?}", RATES.start(), RATES.end())
        })
    }

    /// Makes this the limit, in place of any other.
    pub fn impose(self) -> Result<()> {
        let queue = match self.0 {
            0 => "noqueue".into(),
            rate => format!("tbf rate {rate}bps burst {BURST} limit {QUEUE}"),
        };
        let arguments = format!("qdisc replace dev {BRIDGE} root {queue}");
        output(Command::new("/sbin/tc").args(arguments.split(' ')))
            .map(drop)
            .context("cannot limit the server, which needs sch_tbf in the host's kernel")
    }
}
