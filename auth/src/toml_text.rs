//! TOML as people type it and editors save it, and what to tell them of a mistake.

use anyhow::{anyhow, bail, ensure, Result};
use serde::de::DeserializeOwned;

/// Parses TOML. An error gives the line's number and never its text, which may be part of a key.
pub fn parse_toml<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let text = decode(bytes)?;
    let text = Vec::from_iter(text.split('\n').map(quote_amount)).join("\n");
    toml::from_str(&text).map_err(|error| {
        let message = error.message().trim().replace('\n', "; ");
        let message = advise::<T>(&message).unwrap_or(message);
        match error.span().filter(|span| span.end > 0).and_then(|span| text.get(..span.start)) {
            Some(before) => anyhow!("line {}: {message}", before.matches('\n').count() + 1),
            None => anyhow!(message),
        }
    })
}

/// Decodes UTF-8, or the UTF-16 that a byte-order mark announces, with any kind of line end.
fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => match std::str::from_utf8(bytes) {
            Ok(text) if !text.contains('\0') => text.to_owned(),
            _ => bail!("not UTF-8 text; save it as UTF-8"),
        },
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    ensure!(rest.is_empty(), "not UTF-16 text");
    char::decode_utf16(pairs.iter().copied().map(unit))
        .collect::<Result<_, _>>()
        .map_err(|_| anyhow!("not UTF-16 text"))
}

/// Adds the quotes that TOML wants in a line such as `cache = 256 MiB`.
fn quote_amount(line: &str) -> String {
    let Some((key, rest)) = line.split_once('=') else { return line.into() };
    let value = rest.split('#').next().unwrap_or_default().trim();
    let unit = value.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.').trim_start();
    let is_amount = value.starts_with(|c: char| c.is_ascii_digit())
        && unit.starts_with(|c: char| "bkmgtps".contains(c.to_ascii_lowercase()))
        && unit.bytes().all(|byte| byte.is_ascii_alphabetic());
    if is_amount {
        format!("{key}= \"{value}\"")
    } else {
        line.into()
    }
}

/// The key that serde's `message` calls unknown, and those that it would have taken there.
fn unknown_key(message: &str) -> Option<(&str, impl Iterator<Item = &str>)> {
    let (key, known) = message.strip_prefix("unknown field `")?.rsplit_once("`, expected ")?;
    Some((key, known.split('`').skip(1).step_by(2)))
}

/// A better `message`, if that is about an unknown key.
fn advise<T: DeserializeOwned>(message: &str) -> Option<String> {
    let (key, known) = unknown_key(message)?;
    if is_top_level::<T>(key) {
        return Some(format!("`{key}` has ended up in a [table]; move it above that"));
    }
    let typed = key.to_lowercase();
    let likeness = |known: &str| strsim::jaro_winkler(&typed, known);
    let nearest = known.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))?;
    Some(format!("unknown field `{key}`; the nearest valid key is `{nearest}`"))
}

fn is_top_level<T: DeserializeOwned>(key: &str) -> bool {
    let bare = !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let refusal = toml::from_str::<T>(&format!("{key} = ''")).err();
    bare && refusal.is_none_or(|error| unknown_key(error.message().trim()).is_none())
}
