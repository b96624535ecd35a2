//! A credential's life by this host's clock, and the words for it.

use kinfs_proto::{limits::MAX_VALIDITY, Terms};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

const DAY: u64 = 24 * 3600;
/// How often a warning is repeated.
pub const REMINDER: Duration = Duration::from_secs(DAY);
/// The last second that [`date`] can spell.
const END_OF_9999: u64 = 253_402_300_799;

/// Converts `time` to seconds since 1970.
pub fn seconds(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

/// The present, in seconds since 1970.
pub fn now() -> u64 {
    seconds(SystemTime::now())
}

/// A time in seconds since 1970, as in `2031-05-17T08:30:00Z`.
pub fn date(seconds: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(seconds.min(END_OF_9999));
    humantime::format_rfc3339_seconds(time).to_string()
}

/// The warning that follows a credential's name, if it expires soon after `now` or has expired.
pub fn warning(terms: &Terms, now: u64) -> Option<String> {
    let tense = if now < terms.expires { "expires" } else { "has expired" };
    (now >= terms.warn_from()).then(|| {
        let date = date(terms.expires);
        format!("{tense} at {date}; replace its file with a new one from \"kinfs enroll\"")
    })
}

/// Parses how long a credential is to be good for, such as `90d` or `1 year`.
pub fn parse_validity(text: &str) -> Result<Duration, String> {
    let span = humantime::parse_duration(text)
        .map_err(|_| format!("{text:?} is not a time; write it like 12h, 90d or 1y"))?;
    let allowed = Duration::from_secs(1)..=MAX_VALIDITY;
    allowed.contains(&span).then_some(span).ok_or_else(|| {
        format!("a credential is good for 1s to {}d, not {text:?}", MAX_VALIDITY.as_secs() / DAY)
    })
}
