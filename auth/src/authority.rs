//! The cluster's certificate authority, and the directory of keys that it keeps.

use crate::credential::Text;
use crate::{files, tls::SERVER_NAME, Access, Credential, Identity, TicketKey};
use anyhow::{anyhow, ensure, Context, Result};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose, SanType,
};
use ring::rand::{generate, SystemRandom};
use rustls::ServerConfig;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

const CA_KEY: &str = "ca.key";
const SERVER_CREDENTIAL: &str = "server.credential";
const TICKET_KEY: &str = "ticket.key";

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
/// How long a host's credential is good for.
pub const HOST_VALIDITY: Duration = DAY.saturating_mul(3653);
const CLUSTER_VALIDITY: Duration = HOST_VALIDITY.saturating_mul(10);

/// Signs credentials.
pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    certificate: String,
}

impl Authority {
    /// Makes a new cluster's keys in `dir`, which exists and is empty.
    pub fn create(dir: &Path) -> Result<Self> {
        let key = KeyPair::generate()?;
        let params = ca_params(&key);
        let certificate = params.self_signed(&key)?.pem();
        files::create_private(&dir.join(CA_KEY), key.serialize_pem().as_bytes())?;

        let authority = Self { issuer: Issuer::new(params, key), certificate };
        let server = authority.issue(&Identity::Server, SystemTime::now() + CLUSTER_VALIDITY)?;
        files::create_private(&dir.join(SERVER_CREDENTIAL), server.as_bytes())?;

        let secret = generate::<[u8; TicketKey::LEN]>(&SystemRandom::new())
            .map_err(|_| anyhow!("the kernel gives no random numbers"))?;
        files::create_private(&dir.join(TICKET_KEY), &secret.expose())?;
        File::open(dir)?.sync_all()?;
        Ok(authority)
    }

    /// Opens the authority that was made in `dir`.
    pub fn open(dir: &Path) -> Result<Self> {
        let path = dir.join(CA_KEY);
        let key = KeyPair::from_pem(&String::from_utf8_lossy(&read_key(&path)?))
            .map_err(|_| damaged(&path))?;
        let certificate = server_credential(dir)?.ca;
        let authority = Self { issuer: Issuer::new(ca_params(&key), key), certificate };
        // A key from another cluster would sign credentials that fail only when they are used.
        let trial = authority.issue(&Identity::Server, SystemTime::now() + DAY)?;
        Credential::parse(trial.as_bytes()).map_err(|_| damaged(&path))?;
        Ok(authority)
    }

    /// The text of a new credential for a host.
    pub fn enroll(&self, access: Access, expires: SystemTime) -> Result<String> {
        self.issue(&Identity::Host(access.normalized()?), expires)
    }

    fn issue(&self, identity: &Identity, expires: SystemTime) -> Result<String> {
        let mut params = params(identity.name(), expires);
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        params.subject_alt_names = vec![SanType::URI(identity.uri().try_into()?)];
        if *identity == Identity::Server {
            params.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
            params.subject_alt_names.push(SanType::DnsName(SERVER_NAME.try_into()?));
        }
        let key = KeyPair::generate()?;
        let certificate = params.signed_by(&key, &self.issuer)?.pem();
        Ok(Text::new(self.certificate.clone(), certificate, key.serialize_pem()).render(identity))
    }
}

/// What a running server needs of the keys. The CA's own key is not among them.
pub struct ServerKeys {
    /// For accepting connections.
    pub tls: Arc<ServerConfig>,
    /// For connecting to another server.
    pub credential: Credential,
    /// For signing and checking tickets.
    pub tickets: TicketKey,
}

impl ServerKeys {
    /// Reads them from the directory of an [`Authority`].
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
    // Backdated, for hosts whose clocks are behind.
    params.not_before = (SystemTime::now() - DAY).into();
    params.not_after = expires.into();
    params
}
