//! A program's certificate, its key and the authorities that it trusts. All three may be rotated while it runs.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};

use blobweave_proto::{Error, ErrorKind, Result};
use jiff::Timestamp;
use parking_lot::Mutex;
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{self, cipher_suite};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::{Certificate, Identity, invalid, strip_byte_order_marks};

/// The contents of a Kubernetes TLS Secret.
#[derive(Clone, PartialEq, Eq)]
pub struct Pem {
    /// Any number of authorities. Each of them is trusted.
    pub ca: String,
    pub cert: String,
    pub key: String,
}

impl fmt::Debug for Pem {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Pem").finish_non_exhaustive()
    }
}

impl Pem {
    /// The names of the files, or of a Secret's keys, in the order of the fields.
    pub const FILES: [&str; 3] = ["ca.crt", "tls.crt", "tls.key"];

    /// Builds it from [`Pem::FILES`]. `get` returns the contents of a file, or `None` if the file is missing.
    pub fn from_files(get: impl Fn(&str) -> Option<Vec<u8>>) -> Result<Self> {
        Self::read_files(|name| {
            let missing = || format!("{name} is missing: credentials are {}", Self::FILES.join(", "));
            get(name).ok_or_else(|| Error::new(ErrorKind::Invalid, missing()))
        })
    }

    fn read_files(get: impl Fn(&str) -> Result<Vec<u8>>) -> Result<Self> {
        let [ca, cert, key] = Self::FILES.map(|name| -> Result<String> {
            let bytes = get(name)?;
            if bytes.starts_with(b"\xff\xfe") || bytes.starts_with(b"\xfe\xff") {
                return Err(Error::new(ErrorKind::Invalid, format!("{name} is in UTF-16: save it as UTF-8")));
            }
            Ok(strip_byte_order_marks(&String::from_utf8_lossy(&bytes)))
        });
        Ok(Self { ca: ca?, cert: cert?, key: key? })
    }

    /// Each file's name and contents.
    pub fn files(&self) -> [(&str, &str); 3] {
        let [ca, cert, key] = Self::FILES;
        [(ca, &self.ca), (cert, &self.cert), (key, &self.key)]
    }
}

/// The certificate that a client or a server presents, and the authorities that it trusts.
///
/// Clones share one set of credentials. Open connections stay open when the credentials change or expire.
#[derive(Clone)]
pub struct Credentials(Arc<Shared>);

struct Shared {
    /// The directory to reload from, if the credentials came from one.
    dir: Option<PathBuf>,
    current: Mutex<Arc<TlsConfigs>>,
}

/// One [`Pem`], parsed and turned into TLS settings.
pub(crate) struct TlsConfigs {
    pem: Pem,
    pub(crate) identity: Identity,
    pub(crate) expires: Timestamp,
    pub(crate) expiry_logged: Once,
    pub(crate) client: Arc<ClientConfig>,
    pub(crate) server: Arc<ServerConfig>,
}

impl fmt::Debug for Credentials {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Credentials").field(&self.0.current.lock().identity).finish()
    }
}

impl TlsConfigs {
    fn new(pem: &Pem) -> Result<Arc<Self>> {
        let refusal = |message: &str| Error::new(ErrorKind::Invalid, message);
        let chain = Certificate::parse_all(&pem.cert)?;
        let own = chain.first().ok_or_else(|| refusal("tls.crt holds no certificate: give one in PEM"))?;
        let identity = own
            .identity()
            .ok_or_else(|| refusal("tls.crt names no role: it needs a URI name like blobweave://REALM/admin"))?;
        let key = PrivateKeyDer::from_pem_slice(strip_byte_order_marks(&pem.key).as_bytes())
            .map_err(invalid("tls.key is not an unencrypted private key in PEM"))?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(Certificate::parse_all(&pem.ca)?.into_iter().map(|ca| ca.der));

        // The fastest cipher comes first, because all bulk data is encrypted with it.
        let cipher_suites = vec![
            cipher_suite::TLS13_AES_128_GCM_SHA256,
            cipher_suite::TLS13_AES_256_GCM_SHA384,
            cipher_suite::TLS13_CHACHA20_POLY1305_SHA256,
        ];
        let provider = Arc::new(CryptoProvider { cipher_suites, ..aws_lc_rs::default_provider() });
        let roots = Arc::new(roots);
        let versions = [&rustls::version::TLS13];
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .build()
            .map_err(|_| refusal("ca.crt holds no certificate: give the CA's, in PEM"))?;

        let der = || chain.iter().map(|certificate| certificate.der.clone()).collect();
        let mismatch = "tls.key does not go with tls.crt: give a matching pair";
        let mut client = ClientConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&versions)
            .and_then(|builder| builder.with_root_certificates(roots).with_client_auth_cert(der(), key.clone_key()))
            .map_err(invalid(mismatch))?;
        let mut server = ServerConfig::builder_with_provider(provider)
            .with_protocol_versions(&versions)
            .and_then(|builder| builder.with_client_cert_verifier(verifier).with_single_cert(der(), key))
            .map_err(invalid(mismatch))?;

        // A resumed session would skip the check of certificates.
        client.resumption = Resumption::disabled();
        server.send_tls13_tickets = 0;
        client.alpn_protocols = vec![b"h2".into()];
        server.alpn_protocols = vec![b"h2".into()];
        Ok(Arc::new(Self {
            pem: pem.clone(),
            identity,
            expires: own.expires(),
            expiry_logged: Once::new(),
            client: Arc::new(client),
            server: Arc::new(server),
        }))
    }
}

fn read_pem(dir: &Path) -> Result<Pem> {
    Pem::read_files(|name| {
        let unreadable = |cause| Error::new(ErrorKind::Invalid, format!("cannot read {name}")).caused_by(cause);
        std::fs::read(dir.join(name)).map_err(unreadable)
    })
}

impl Identity {
    /// The identity in the current certificate of `credentials`.
    pub fn of_credentials(credentials: &Credentials) -> Self {
        credentials.current().identity.clone()
    }
}

impl Credentials {
    /// Loads the [`Pem::FILES`] in a directory. They are read again for each new connection.
    pub fn from_dir(dir: impl Into<PathBuf>) -> Result<Self> {
        let dir = dir.into();
        let configs = read_pem(&dir).and_then(|pem| TlsConfigs::new(&pem)).map_err(|cause| {
            let message = format!("{} holds no credentials (they are {})", dir.display(), Pem::FILES.join(", "));
            Error::new(ErrorKind::Invalid, message).caused_by(cause)
        })?;
        Ok(Self(Arc::new(Shared { dir: Some(dir), current: Mutex::new(configs) })))
    }

    pub fn from_pem(pem: &Pem) -> Result<Self> {
        Ok(Self(Arc::new(Shared { dir: None, current: Mutex::new(TlsConfigs::new(pem)?) })))
    }

    /// Makes new connections use `pem`. If it is invalid, the previous credentials stay in use.
    pub fn replace(&self, pem: &Pem) -> Result<()> {
        let mut current = self.0.current.lock();
        if current.pem != *pem {
            *current = TlsConfigs::new(pem)?;
        }
        Ok(())
    }

    /// When the current certificate expires.
    pub fn expires(&self) -> Timestamp {
        self.current().expires
    }

    pub(crate) fn current(&self) -> Arc<TlsConfigs> {
        // A failed reload is not an error, because the files may be half way through a rotation.
        if let Some(dir) = &self.0.dir
            && let Err(error) = read_pem(dir).and_then(|pem| self.replace(&pem))
        {
            tracing::warn!("keeping the earlier credentials from {}: {error:#}", dir.display());
        }
        self.0.current.lock().clone()
    }
}
