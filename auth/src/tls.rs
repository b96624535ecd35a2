//! The one TLS profile: version 1.3 with AES-128-GCM, which every kernel's kTLS has.

use rustls::client::Resumption;
use rustls::crypto::{ring, CryptoProvider};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{ClientConfig, Error, RootCertStore, ServerConfig};
use std::sync::Arc;

/// The name in every server's certificate. The CA is the cluster's own and gives this name to no
/// host, so a server can be reached at any address.
pub(crate) const SERVER_NAME: &str = "server.kinfs.invalid";

/// A certificate, its key, and the CA that it and its peers answer to.
pub(crate) struct Keys {
    pub roots: Arc<RootCertStore>,
    pub certificate: CertificateDer<'static>,
    pub key: PrivateKeyDer<'static>,
}

impl Keys {
    /// Checks the certificate as a server will.
    pub fn verify(&self) -> Result<(), Error> {
        self.verifier()?.verify_client_cert(&self.certificate, &[], UnixTime::now()).map(drop)
    }

    pub fn client(&self) -> Result<ClientConfig, Error> {
        let mut config = ClientConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])?
            .with_root_certificates(self.roots.clone())
            .with_client_auth_cert(vec![self.certificate.clone()], self.key.clone_key())?;
        config.resumption = Resumption::disabled();
        config.enable_sni = false;
        config.enable_secret_extraction = true;
        Ok(config)
    }

    pub fn server(&self) -> Result<ServerConfig, Error> {
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(self.verifier()?)
            .with_single_cert(vec![self.certificate.clone()], self.key.clone_key())?;
        // The kernel takes only application data, and a session ticket is not that.
        config.send_tls13_tickets = 0;
        config.session_storage = Arc::new(NoServerSessionStorage {});
        Ok(config)
    }

    fn verifier(&self) -> Result<Arc<dyn ClientCertVerifier>, Error> {
        WebPkiClientVerifier::builder_with_provider(self.roots.clone(), provider())
            .build()
            .map_err(|error| Error::General(error.to_string()))
    }
}

// Deprecated for its lack of a post-quantum key exchange. The provider that has one, aws-lc,
// takes minutes to build.
#[allow(deprecated)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(CryptoProvider {
        cipher_suites: vec![ring::cipher_suite::TLS13_AES_128_GCM_SHA256],
        ..ring::default_provider()
    })
}
