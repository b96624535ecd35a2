//! The file that proves who a host or a server is.

use crate::tls::{Keys, SERVER_NAME};
use crate::{expiry, files, CertClaims, Failure, Identity};
use kinfs_proto::Terms;
use rustix::io::Errno;
use rustls::pki_types::{pem::PemObject, CertificateDer, PrivateKeyDer, ServerName};
use rustls::{CertificateError, ClientConfig, RootCertStore};
use serde::Deserialize;
use std::{fmt::Display, io, path::Path, sync::Arc};
use tokio::net::TcpStream;
use tokio_rustls::{client::TlsStream, TlsConnector};

const VERSION: u32 = 1;

/// The field that every version of the file has.
#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

/// The file's three PEM texts.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Text {
    version: u32,
    pub ca: String,
    certificate: String,
    key: String,
}

impl Text {
    pub fn new(ca: String, certificate: String, key: String) -> Self {
        Self { version: VERSION, ca, certificate, key }
    }

    pub fn render(&self, CertClaims { identity, terms }: &CertClaims) -> String {
        let Self { version, ca, certificate, key } = self;
        let (claims, serial, expires) = (identity.uri(), terms.serial, expiry::date(terms.expires));
        format!(
            "# A kinfs credential. It holds a private key: let nobody else read it.\n\
             # Only what the certificate says counts: {claims}\n\
             # Its serial is {serial:016x}, and it expires at {expires}.\n\
             version = {version}\n\
             ca = '''\n{ca}'''\n\
             certificate = '''\n{certificate}'''\n\
             key = '''\n{key}'''\n"
        )
    }
}

/// A credential that is whole and has not expired.
pub struct Credential {
    claims: CertClaims,
    pub(crate) ca: String,
    pub(crate) keys: Keys,
    client: Arc<ClientConfig>,
}

impl Credential {
    /// Reads and checks the file at `path`.
    pub fn load(path: &Path) -> Result<Self, Failure> {
        let shown = path.display();
        let bytes = files::read(path).map_err(|error| {
            let reason = match error.kind() {
                io::ErrorKind::NotFound => {
                    format!("credential {shown} does not exist; make one with \"kinfs enroll\"")
                }
                _ => format!("cannot read credential {shown}: {error}"),
            };
            Failure::new(Errno::NOKEY, reason)
        })?;
        Self::check(&bytes).map_err(|flaw| flaw.of(&format!("credential {shown}")))
    }

    /// Checks a credential's text.
    pub fn parse(bytes: &[u8]) -> Result<Self, Failure> {
        Self::check(bytes).map_err(|flaw| flaw.of("the credential"))
    }

    /// The identity of the credential's holder.
    pub fn identity(&self) -> &Identity {
        &self.claims.identity
    }

    /// The credential's serial, and when it expires.
    pub fn terms(&self) -> &Terms {
        &self.claims.terms
    }

    /// Does mutual TLS with one of the cluster's servers. [`crate::connect`] does the rest too.
    pub async fn handshake(&self, socket: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let name = ServerName::try_from(SERVER_NAME).map_err(io::Error::other)?;
        TlsConnector::from(self.client.clone()).connect(name, socket).await
    }

    fn check(bytes: &[u8]) -> Result<Self, Flaw> {
        match files::parse_toml(bytes).map_err(Flaw::damaged)? {
            Versioned { version: VERSION } => {}
            Versioned { version: 0 } => return Err(Flaw::damaged("there is no version 0")),
            Versioned { version } => return Err(Flaw::TooNew(version)),
        }
        let text: Text = files::parse_toml(bytes).map_err(Flaw::damaged)?;
        let mut roots = RootCertStore::empty();
        roots.add(pem("ca", &text.ca)?).map_err(|_| Flaw::damaged("its CA is unreadable"))?;
        let keys = Keys {
            roots: Arc::new(roots),
            certificate: pem::<CertificateDer>("certificate", &text.certificate)?,
            key: pem::<PrivateKeyDer>("key", &text.key)?,
        };
        keys.verify().map_err(Flaw::from)?;
        let client =
            keys.client().map_err(|_| Flaw::damaged("its key is not its certificate's"))?;
        let claims = CertClaims::of(&keys.certificate).ok_or(Flaw::UnknownClaims)?;
        Ok(Self { claims, ca: text.ca, keys, client: Arc::new(client) })
    }
}

fn pem<T: PemObject>(field: &str, text: &str) -> Result<T, Flaw> {
    // Pasting into another file's syntax often indents or pads the lines.
    let lines: String = text.lines().flat_map(|line| [line.trim(), "\n"]).collect();
    T::from_pem_slice(lines.as_bytes()).map_err(|_| Flaw::Damaged(format!("`{field}` is not PEM")))
}

enum Flaw {
    Damaged(String),
    TooNew(u32),
    UnknownClaims,
    Expired,
    NotYetValid,
}

impl Flaw {
    fn damaged(cause: impl Display) -> Self {
        Self::Damaged(cause.to_string())
    }

    fn of(self, subject: &str) -> Failure {
        let renew = "make a new one with \"kinfs enroll\"";
        let upgrade = "upgrade kinfs on this host";
        let (errno, rest) = match self {
            Self::Damaged(cause) => (Errno::KEYREJECTED, format!("is damaged ({cause}); {renew}")),
            Self::TooNew(version) => (
                Errno::KEYREJECTED,
                format!("is too new: it has version {version}, not {VERSION}; {upgrade}"),
            ),
            Self::UnknownClaims => {
                (Errno::KEYREJECTED, format!("is too new: its rights are unknown here; {upgrade}"))
            }
            Self::Expired => (Errno::KEYEXPIRED, format!("has expired; {renew}")),
            Self::NotYetValid => {
                (Errno::KEYREJECTED, "is not valid yet; check this host's clock".into())
            }
        };
        Failure::new(errno, format!("{subject} {rest}"))
    }
}

impl From<rustls::Error> for Flaw {
    fn from(error: rustls::Error) -> Self {
        use CertificateError::{Expired, ExpiredContext, NotValidYet, NotValidYetContext};
        match error {
            rustls::Error::InvalidCertificate(Expired | ExpiredContext { .. }) => Self::Expired,
            rustls::Error::InvalidCertificate(NotValidYet | NotValidYetContext { .. }) => {
                Self::NotYetValid
            }
            _ => Self::damaged("its certificate is not signed by its CA"),
        }
    }
}
