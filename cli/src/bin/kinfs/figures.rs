//! Numbers and names as the screens show them.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// A count, such as `17`, `0.5` or `1.2k`.
pub fn count(value: f64) -> String {
    scaled(value, 1000.0, ["", "k", "M", "G", "T", "P", "E"])
}

/// Bytes as `df -h` gives them, such as `512`, `1.2K` or `340M`.
pub fn bytes(value: f64) -> String {
    scaled(value, 1024.0, ["", "K", "M", "G", "T", "P", "E"])
}

fn scaled(mut value: f64, base: f64, units: [&str; 7]) -> String {
    let mut power = 0;
    while value >= 999.5 && power + 1 < units.len() {
        (value, power) = (value / base, power + 1);
    }
    let whole = value >= 9.95 || (power == 0 && (value - value.round()).abs() < 0.05);
    format!("{value:.decimals$}{}", units[power], decimals = usize::from(!whole))
}

/// `part` of `all` in per cent, rounded down, or `-` if there was nothing.
pub fn percent(part: u64, all: u64) -> String {
    let share = (u128::from(part) * 100).checked_div(all.into());
    share.map_or("-".into(), |share| format!("{share}%"))
}

/// A time, in its two largest units.
pub fn span(seconds: u64) -> String {
    match (seconds / 86_400, seconds / 3600 % 24, seconds / 60 % 60) {
        (0, 0, 0) => format!("{seconds}s"),
        (0, 0, minutes) => format!("{minutes}m {}s", seconds % 60),
        (0, hours, minutes) => format!("{hours}h {minutes}m"),
        (days, hours, _) => format!("{days}d {hours}h"),
    }
}

/// `number` of the thing that `noun` names.
pub fn plural(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A path, with `\` escapes for all but printable ASCII, as in the servers' logs.
pub fn path(path: &Path) -> String {
    path.as_os_str().as_bytes().escape_ascii().to_string()
}
