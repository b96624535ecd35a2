//! `kinfs policy`, through two extended attributes that the module answers itself.

use anyhow::{anyhow, Result};
use kinfs_proto::Policy;
use rustix::fs::{getxattr, setxattr, XattrFlags};
use rustix::io::Errno;
use std::path::Path;

/// The setting.
const POLICY: &str = "kinfs.policy";
/// What is in force now.
const REGIME: &str = "kinfs.regime";

pub fn show_or_pin(path: &Path, pin: Option<Policy>, json: bool) -> Result<String> {
    if let Some(policy) = pin {
        setxattr(path, POLICY, policy.name().as_bytes(), XattrFlags::empty())
            .map_err(|errno| explain("set", path, errno))?;
    }
    let (policy, regime) = (word(path, POLICY)?, word(path, REGIME)?);
    Ok(match json {
        true => format!("{{\"policy\":\"{policy}\",\"regime\":\"{regime}\"}}\n"),
        false => format!("policy  {policy}\nregime  {regime}\n"),
    })
}

fn word(path: &Path, attribute: &str) -> Result<String> {
    let mut value = [0; 32];
    let len =
        getxattr(path, attribute, &mut value).map_err(|errno| explain("read", path, errno))?;
    Ok(value[..len].iter().copied().take_while(u8::is_ascii_alphabetic).map(char::from).collect())
}

fn explain(verb: &str, path: &Path, errno: Errno) -> anyhow::Error {
    match errno {
        Errno::OPNOTSUPP | Errno::NODATA => anyhow!("{} is not on a kinfs mount", path.display()),
        _ => anyhow!("cannot {verb} the policy of {}: {errno}", path.display()),
    }
}
