// SPDX-License-Identifier: GPL-2.0

//! Mount options, and the source.

use core::time::Duration;
use kinfs_proto::limits::{MAX_NAMED, MAX_PATH, MAX_TIMEOUT};
use sys::context::{Context, SeqFile};
use sys::memory::{self, Bytes};
use sys::prelude::*;

/// The longest list of `SERVER[:PORT]`.
const MAX_SERVER: usize = 300 * MAX_NAMED;

/// An option that takes one of a few words. The first is the default.
struct Choice {
    key: &'static str,
    words: &'static [&'static str],
}

const ENCRYPT: Choice = Choice { key: "encrypt", words: &["all", "metadata"] };
const IDS: Choice = Choice { key: "ids", words: &["names", "numbers"] };
const PEERS: Choice = Choice { key: "peers", words: &["tcp", "rdma", "off"] };
const PREFETCH: Choice = Choice { key: "prefetch", words: &["on", "off"] };

/// The options of one mount.
#[derive(Default)]
pub(crate) struct Options {
    pub(crate) credential: Option<Bytes>,
    encrypt: Option<&'static str>,
    ids: Option<&'static str>,
    peers: Option<&'static str>,
    prefetch: Option<&'static str>,
    /// In seconds. Zero is none.
    timeout: Option<u64>,
}

fn parse_timeout(context: &Context, value: Option<&[u8]>) -> Result<u64> {
    let (value, most) = (value.unwrap_or_default(), MAX_TIMEOUT.as_secs());
    let seconds = core::str::from_utf8(value).ok().and_then(|text| text.parse().ok());
    seconds.filter(|&seconds| seconds <= most).ok_or_else(|| {
        let value = value.escape_ascii();
        context.fail(EINVAL, fmt!("timeout={value} is not valid; use 1 to {most} seconds, or 0"))
    })
}

impl Choice {
    fn parse(&self, context: &Context, value: Option<&[u8]>) -> Result<&'static str> {
        let word = self.words.iter().find(|word| Some(word.as_bytes()) == value);
        word.copied().ok_or_else(|| {
            let (key, value) = (self.key, value.unwrap_or_default().escape_ascii());
            context.fail(EINVAL, fmt!("{key}={value} is not valid; use one of {:?}", self.words))
        })
    }

    fn or_default(&self, word: Option<&'static str>) -> &'static str {
        word.or(self.words.first().copied()).unwrap_or_default()
    }
}

impl Options {
    pub(crate) fn parse(&mut self, context: &Context, key: &[u8], value: Option<&[u8]>) -> Result {
        match (key, value) {
            (b"credential", Some(path @ [b'/', ..])) if path.len() <= MAX_PATH => {
                self.credential = Some(memory::copied(path)?);
            }
            (b"credential", _) => {
                return Err(context.fail(EINVAL, fmt!("credential= needs a file's absolute path")));
            }
            (b"encrypt", _) => self.encrypt = Some(ENCRYPT.parse(context, value)?),
            (b"ids", _) => self.ids = Some(IDS.parse(context, value)?),
            (b"peers", _) => self.peers = Some(PEERS.parse(context, value)?),
            (b"prefetch", _) => self.prefetch = Some(PREFETCH.parse(context, value)?),
            (b"timeout", _) => self.timeout = Some(parse_timeout(context, value)?),
            _ => {
                let key = key.escape_ascii();
                let reason = fmt!(
                    "unknown mount option \"{key}\"; kinfs has credential, encrypt, ids, peers, \
                     prefetch and timeout"
                );
                return Err(context.fail(EINVAL, reason));
            }
        }
        Ok(())
    }

    /// Whether file contents travel in the clear.
    pub(crate) fn clear_data(&self) -> bool {
        self.encrypt == Some("metadata")
    }

    /// Whether users and groups are stored by this host's numbers, and not by their names.
    pub(crate) fn stores_numbers(&self) -> bool {
        self.ids == Some("numbers")
    }

    /// Whether pages go between mounts.
    pub(crate) fn uses_peers(&self) -> bool {
        self.peers != Some("off")
    }

    /// Whether they go by RDMA, where that is possible.
    pub(crate) fn uses_rdma(&self) -> bool {
        self.peers == Some("rdma")
    }

    /// Refuses options that do not go together.
    pub(crate) fn check(&self, context: &Context) -> Result {
        let reason = fmt!("peers=rdma cannot encrypt file contents; add encrypt=metadata");
        match self.uses_rdma() && !self.clear_data() {
            true => Err(context.fail(EINVAL, reason)),
            false => Ok(()),
        }
    }

    pub(crate) fn prefetches(&self) -> bool {
        PREFETCH.or_default(self.prefetch) == "on"
    }

    /// How long programs wait for a server that does not answer, if not for ever.
    pub(crate) fn timeout(&self) -> Option<Duration> {
        self.timeout.filter(|&seconds| seconds > 0).map(Duration::from_secs)
    }

    /// Whether `new`, from a remount, gives any option another value.
    pub(crate) fn contradicts(&self, new: &Self) -> bool {
        new.credential.as_ref().is_some_and(|path| Some(path) != self.credential.as_ref())
            || new.encrypt.is_some_and(|word| word != ENCRYPT.or_default(self.encrypt))
            || new.ids.is_some_and(|word| word != IDS.or_default(self.ids))
            || new.peers.is_some_and(|word| word != PEERS.or_default(self.peers))
            || new.prefetch.is_some_and(|word| word != PREFETCH.or_default(self.prefetch))
            || (new.timeout.is_some() && new.timeout() != self.timeout())
    }

    pub(crate) fn show(&self, out: &mut SeqFile) {
        out.print(fmt!(",credential="));
        out.escaped(self.credential.as_deref().unwrap_or_default());
        out.print(fmt!(",encrypt={}", ENCRYPT.or_default(self.encrypt)));
        out.print(fmt!(",peers={}", PEERS.or_default(self.peers)));
        out.print(fmt!(",prefetch={}", PREFETCH.or_default(self.prefetch)));
        out.print(fmt!(",ids={}", IDS.or_default(self.ids)));
        self.timeout().inspect(|timeout| out.print(fmt!(",timeout={}", timeout.as_secs())));
    }
}

/// Splits `SERVER[:PORT][,...]:/PATH` before its path.
pub(crate) fn split_source(context: &Context) -> Result<(&str, &[u8])> {
    let source = context.source().unwrap_or_default();
    let colon = source.windows(2).position(|pair| pair == b":/");
    let parts = colon.and_then(|colon| {
        let server = core::str::from_utf8(source.get(..colon)?).ok()?;
        Some((server, source.get(colon + 1..)?))
    });
    parts
        .filter(|(server, path)| (1..=MAX_SERVER).contains(&server.len()) && path.len() <= MAX_PATH)
        .ok_or_else(|| {
            let source = source.escape_ascii();
            context.fail(EINVAL, fmt!("\"{source}\" is not of the form SERVER[:PORT]:/PATH"))
        })
}
