//! The cluster's certificate authority, and the directory of keys that it keeps.

use crate::credential::Text;
use crate::{expiry, files, tls::SERVER_NAME, Access, CertClaims, Credential, Identity, TicketKey};
use crate::{Revoked, Subject};
use anyhow::{anyhow, ensure, Context, Result};
use kinfs_proto::{limits::MAX_VALIDITY, Terms};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, SanType,
};
use ring::rand::{generate, SystemRandom};
use rustls::ServerConfig;
use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

const CA_KEY: &str = "ca.key";
const SERVER_CREDENTIAL: &str = "server.credential";
const TICKET_KEY: &str = "ticket.key";
/// A line for each credential that has been made for a host: `NAME SERIAL EXPIRES`.
const ENROLLED: &str = "enrolled";

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// How long a host's credential is good for, unless it is made for less.
pub const HOST_VALIDITY: Duration = MAX_VALIDITY;
const CLUSTER_VALIDITY: Duration = HOST_VALIDITY.saturating_mul(10);

/// Signs credentials.
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    certificate: String,
    dir: PathBuf,
}

impl Authority {
    /// Makes a new cluster's keys in `dir`, which exists and is empty.
    pub fn create(dir: &Path) -> Result<Self> {
        let key = KeyPair::generate()?;
        let params = ca_params(&key);
        let certificate = params.self_signed(&key)?.pem();
        files::create_private(&dir.join(CA_KEY), key.serialize_pem().as_bytes())?;

        let authority = Self { issuer: Issuer::new(params, key), certificate, dir: dir.into() };
        let server =
            authority.issue(&claims(Identity::Server, 0, SystemTime::now() + CLUSTER_VALIDITY)?)?;
        files::create_private(&dir.join(SERVER_CREDENTIAL), server.as_bytes())?;

        Self::new_ticket_key(dir).map(|()| authority)
    }

    /// Voids every ticket that was signed with the keys in `dir`. No server may be using them.
    pub fn new_ticket_key(dir: &Path) -> Result<()> {
        let secret = generate::<[u8; TicketKey::LEN]>(&SystemRandom::new())
            .map_err(|_| anyhow!("the kernel gives no random numbers"))?;
        // If the old file stays, creating the new one reports the error.
        let _ = std::fs::remove_file(dir.join(TICKET_KEY));
        files::create_private(&dir.join(TICKET_KEY), &secret.expose())?;
        Ok(File::open(dir)?.sync_all()?)
    }

    /// Opens the authority that was made in `dir`.
    pub fn open(dir: &Path) -> Result<Self> {
        let path = dir.join(CA_KEY);
        let key = KeyPair::from_pem(&String::from_utf8_lossy(&read_key(&path)?))
            .map_err(|_| damaged(&path))?;
        let certificate = server_credential(dir)?.ca;
        let authority =
            Self { issuer: Issuer::new(ca_params(&key), key), certificate, dir: dir.into() };
        // A key from another cluster would sign credentials that fail only when they are used.
        let trial = authority.issue(&claims(Identity::Server, 0, SystemTime::now() + DAY)?)?;
        Credential::parse(trial.as_bytes()).map_err(|_| damaged(&path))?;
        Ok(authority)
    }

    /// The text of a new credential for a host.
    pub fn enroll(&self, access: Access, expires: SystemTime) -> Result<String> {
        let access = access.normalized()?;
        let era = Revoked::load(&self.dir)?.era(&access.name);
        let claims = claims(Identity::Host(access), era, expires)?;
        let path = self.dir.join(ENROLLED);
        record(&path, &claims).with_context(|| format!("cannot write {}", path.display()))?;
        self.issue(&claims)
    }

    /// Whether the authority in `dir` has made a credential that `subject` names.
    pub fn has_enrolled(dir: &Path, subject: &Subject) -> Result<bool> {
        let path = dir.join(ENROLLED);
        let (column, word) = match subject {
            Subject::Host(name) => (0, name.clone()),
            Subject::Serial(serial) => (1, format!("{serial:016x}")),
        };
        let search = || {
            for line in BufReader::new(File::open(&path)?).split(b'\n') {
                if line?.split(|&byte| byte == b' ').nth(column) == Some(word.as_bytes()) {
                    return Ok(true);
                }
            }
            io::Result::Ok(false)
        };
        match search() {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            found => found.with_context(|| format!("cannot read {}", path.display())),
        }
    }

    fn issue(&self, claims: &CertClaims) -> Result<String> {
        let CertClaims { identity, terms } = claims;
        let expires = SystemTime::UNIX_EPOCH + Duration::from_secs(terms.expires);
        let mut params = params(identity.name(), expires);
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        for uri in claims.uris() {
            params.subject_alt_names.push(SanType::URI(uri.try_into()?));
        }
        if *identity == Identity::Server {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
            params.subject_alt_names.push(SanType::DnsName(SERVER_NAME.try_into()?));
        }
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.issuer)?.pem();
        Ok(Text::new(self.certificate.clone(), certificate, key.serialize_pem()).render(claims))
    }
}

fn claims(identity: Identity, era: u64, expires: SystemTime) -> Result<CertClaims> {
    let serial = generate(&SystemRandom::new());
    let serial = serial.map_err(|_| anyhow!("the kernel gives no random numbers"))?;
    let (serial, expires) = (u64::from_le_bytes(serial.expose()), expiry::seconds(expires));
    Ok(CertClaims { identity, terms: Terms { serial, era, issued: expiry::now(), expires } })
}

fn record(path: &Path, CertClaims { identity, terms }: &CertClaims) -> io::Result<()> {
    let mut file = File::options().append(true).create(true).mode(0o600).open(path)?;
    let (name, expires) = (identity.name(), expiry::date(terms.expires));
    // The line goes in one write, since other commands may be enrolling too.
    file.write_all(format!("{name} {:016x} {expires}\n", terms.serial).as_bytes())?;
    file.sync_all()
}

/// The keys that a running server needs. The CA's own key is not among them.
pub struct ServerKeys {
    /// The TLS configuration for accepting connections.
    pub tls: Arc<ServerConfig>,
    /// The credential for connecting to another server.
    pub credential: Credential,
    /// The key for signing and checking tickets.
    pub tickets: TicketKey,
}

impl ServerKeys {
    /// Reads the keys from the directory of an [`Authority`].
    pub fn load(dir: &Path) -> Result<Self> {
        let credential = server_credential(dir)?;
        let path = dir.join(TICKET_KEY);
        let secret = read_key(&path)?.try_into().map_err(|_| damaged(&path))?;
        let tls = Arc::new(credential.keys.server()?);
        Ok(Self { tls, credential, tickets: TicketKey::new(&secret) })
    }
}

fn server_credential(dir: &Path) -> Result<Credential> {
    let path = dir.join(SERVER_CREDENTIAL);
    let credential = Credential::parse(&read_key(&path)?).map_err(|failure| {
        // The advice after the cause is for hosts: enrolling does not replace this file.
        let cause = failure.reason.rsplit_once(';').map_or(&*failure.reason, |(cause, _)| cause);
        anyhow!("{}: {cause}; check the clock, or restore it from a backup", path.display())
    })?;
    ensure!(*credential.identity() == Identity::Server, damaged(&path));
    Ok(credential)
}

fn read_key(path: &Path) -> Result<Vec<u8>> {
    files::read(path).with_context(|| format!("cannot read {}", path.display()))
}

fn damaged(path: &Path) -> anyhow::Error {
    anyhow!("{} is damaged or not this cluster's; restore it from a backup", path.display())
}

/// The CA's name comes from its key, so that clusters differ by name and signing needs only the key.
fn ca_params(key: &KeyPair) -> CertificateParams {
    let id = CertificateParams::default().key_identifier(key);
    let id: String = id.iter().take(8).map(|byte| format!("{byte:02x}")).collect();
    let mut params = params(&format!("kinfs cluster {id}"), SystemTime::now() + CLUSTER_VALIDITY);
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    params
}

fn params(name: &str, expires: SystemTime) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    // The certificate is backdated, for hosts whose clocks are behind.
    params.not_before = (SystemTime::now() - DAY).into();
    params.not_after = expires.into();
    params
}
