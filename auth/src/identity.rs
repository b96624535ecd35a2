//! What a certificate says of its holder.
//!
//! The claims are two URIs among the certificate's alternative names. The first is `kinfs:server`,
//! or `kinfs:host:NAME:rw|ro:root|squash:SUBTREE` with the subtree percent-encoded. The second is
//! `kinfs:terms:SERIAL:ERA:ISSUED:EXPIRES`, in hexadecimal.

use anyhow::{ensure, Result};
use kinfs_proto::limits::{MAX_HOST_NAME, MAX_NAME, MAX_PATH};
use kinfs_proto::{Name, Terms};
use percent_encoding::{percent_decode_str, percent_encode, AsciiSet, NON_ALPHANUMERIC};
use ring::digest::{digest, SHA256};
use rustls::pki_types::CertificateDer;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/');

/// A digest of an [`Identity`], so that a renewed credential keeps its mounts and its tickets.
pub type HostId = [u8; 16];

pub(crate) fn check_name(name: &str) -> Result<()> {
    let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    ensure!(
        (1..=MAX_HOST_NAME).contains(&name.len()) && name.bytes().all(plain),
        "{name:?} is not a host name; use 1 to {MAX_HOST_NAME} ASCII letters, digits, '-', '.' or '_'"
    );
    Ok(())
}

/// What a host may do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Access {
    /// The host's name, for people.
    pub name: String,
    /// The absolute path of the directory to which the host is confined.
    pub subtree: Vec<u8>,
    /// Whether the host may change nothing.
    pub read_only: bool,
    /// Whether the host's root acts as nobody.
    pub root_squash: bool,
}

impl Access {
    /// The right to do anything anywhere.
    pub fn full(name: &str) -> Self {
        Self { name: name.into(), subtree: b"/".into(), read_only: false, root_squash: false }
    }

    /// Checks the name, and gives the subtree its one spelling.
    pub(crate) fn normalized(mut self) -> Result<Self> {
        check_name(&self.name)?;
        ensure!(self.subtree.len() <= MAX_PATH, "the subtree is longer than {MAX_PATH} bytes");
        let shown = self.subtree.escape_ascii();
        ensure!(self.subtree.starts_with(b"/"), "the subtree \"{shown}\" must start with /");
        let parts = self.subtree.split(|&byte| byte == b'/');
        let parts: Vec<_> = parts.filter(|part| !matches!(*part, b"" | b".")).collect();
        ensure!(
            parts.iter().all(|part| Name::new(part).is_ok()),
            "the subtree \"{shown}\" must have no \"..\" and no name over {MAX_NAME} bytes"
        );
        self.subtree = [b"/", &parts.join(&b'/')[..]].concat();
        Ok(self)
    }
}

/// The holder of a certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Identity {
    /// One of the cluster's servers.
    Server,
    /// A host that mounts.
    Host(Access),
}

impl Identity {
    /// The digest that tickets and mounts are tied to.
    pub fn id(&self) -> HostId {
        let hash = digest(&SHA256, self.uri().as_bytes());
        std::array::from_fn(|index| hash.as_ref()[index])
    }

    /// A name for logs.
    pub fn name(&self) -> &str {
        match self {
            Self::Server => "(server)",
            Self::Host(access) => &access.name,
        }
    }

    pub(crate) fn uri(&self) -> String {
        let Self::Host(access) = self else { return "kinfs:server".into() };
        let mode = if access.read_only { "ro" } else { "rw" };
        let root = if access.root_squash { "squash" } else { "root" };
        let subtree = percent_encode(&access.subtree, ESCAPED);
        format!("kinfs:host:{}:{mode}:{root}:{subtree}", access.name)
    }

    // Anything unknown is refused: it might be a restriction that this version would not enforce.
    fn parse(uri: &str) -> Option<Self> {
        match uri.split(':').collect::<Vec<_>>()[..] {
            ["kinfs", "server"] => Some(Self::Server),
            ["kinfs", "host", name, mode @ ("ro" | "rw"), root @ ("root" | "squash"), subtree] => {
                let access = Access {
                    name: name.into(),
                    subtree: percent_decode_str(subtree).collect(),
                    read_only: mode == "ro",
                    root_squash: root == "squash",
                };
                access.normalized().ok().map(Self::Host)
            }
            _ => None,
        }
    }
}

/// All that one certificate says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CertClaims {
    /// The holder of the certificate.
    pub identity: Identity,
    /// The serial and the dates, which tell this certificate from the holder's others.
    pub terms: Terms,
}

impl CertClaims {
    /// The claims in `certificate`, whose signature the caller has checked.
    pub fn of(certificate: &CertificateDer<'_>) -> Option<Self> {
        let certificate = webpki::EndEntityCert::try_from(certificate).ok()?;
        let [identity, terms] = certificate.valid_uri_names().collect::<Vec<_>>()[..] else {
            return None;
        };
        let numbers = terms.strip_prefix("kinfs:terms:")?.split(':');
        let numbers = numbers.map(|number| u64::from_str_radix(number, 16).ok());
        let [serial, era, issued, expires] = numbers.collect::<Option<Vec<_>>>()?[..] else {
            return None;
        };
        let terms = Terms { serial, era, issued, expires };
        Some(Self { identity: Identity::parse(identity)?, terms })
    }

    pub(crate) fn uris(&self) -> [String; 2] {
        let Terms { serial, era, issued, expires } = self.terms;
        [self.identity.uri(), format!("kinfs:terms:{serial:x}:{era:x}:{issued:x}:{expires:x}")]
    }
}
