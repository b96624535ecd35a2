//! `kinfs policy`, through two extended attributes that the module answers itself.

use crate::attribute;
use anyhow::Result;
use kinfs_proto::Policy;
use rustix::fs::{setxattr, XattrFlags};
use std::path::Path;

/// The attribute for a file's policy.
const POLICY: &str = "kinfs.policy";
/// The attribute for the cache mode that is in force.
const CACHE_MODE: &str = "kinfs.regime";

pub fn show_or_pin(path: &Path, pin: Option<Policy>, json: bool) -> Result<String> {
    if let Some(policy) = pin {
        setxattr(path, POLICY, policy.name().as_bytes(), XattrFlags::empty())
            .map_err(|errno| attribute::refusal("set the policy of", path, errno))?;
    }
    let (policy, cache_mode) = (word(path, POLICY)?, word(path, CACHE_MODE)?);
    Ok(match json {
        true => format!("{{\"policy\":\"{policy}\",\"regime\":\"{cache_mode}\"}}\n"),
        false => format!("policy  {policy}\nregime  {cache_mode}\n"),
    })
}

fn word(path: &Path, name: &str) -> Result<String> {
    let value = attribute::read(path, name, "policy")?;
    Ok(value.into_iter().take_while(u8::is_ascii_alphabetic).map(char::from).collect())
}
