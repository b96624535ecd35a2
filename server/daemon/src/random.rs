//! Random numbers from the kernel.

use anyhow::{Context, Result};
use rustix::rand::{getrandom, GetRandomFlags};

pub fn random() -> Result<u64> {
    let mut bytes = [0; 8];
    // A request this small is never cut short.
    getrandom(&mut bytes, GetRandomFlags::empty()).context("the kernel gives no random numbers")?;
    Ok(u64::from_le_bytes(bytes))
}
