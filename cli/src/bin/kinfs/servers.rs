//! `kinfs servers`.

use crate::owner::with_cluster;
use crate::screen::Screen;
use crate::table::{self, Head::*};
use anyhow::Result;
use kinfs_auth::printable;
use kinfs_server::Member;
use std::path::Path;

pub fn list(dir: &Path, json: bool) -> Result<String> {
    let members = with_cluster(dir, |it| it.servers())?;
    if json {
        return Ok(serde_json::to_string(&members)? + "\n");
    }
    let row = |Member { role, address, pid, alive }: &Member| {
        let address = if address.is_empty() { "(a command)".into() } else { printable(address) };
        [role.to_string(), address, pid.to_string(), if *alive { "yes" } else { "no" }.into()]
    };
    let heads = [Text("ROLE"), Loose("ADDRESS"), Text("PID"), Text("ALIVE")];
    Ok(table::render(Screen::measure(), heads, members.iter().map(row)))
}
