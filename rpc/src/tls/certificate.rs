//! Parsing X.509 certificates, and the identity that Blobweave writes into them.

use std::fmt;
use std::time::Duration;

use blobweave_proto::{Error, ErrorKind, Result};
use jiff::Timestamp;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use x509_parser::prelude::{ASN1Time, FromDer, GeneralName, X509Certificate};

use super::invalid;

/// Certificates are valid from this long before they are issued, for hosts whose clocks are behind.
pub(super) const CLOCK_SKEW_ALLOWANCE: Duration = Duration::from_secs(300);
const SCHEME: &str = "blobweave://";
const PEM_BEGIN: &str = "-----BEGIN CERTIFICATE-----";
const PEM_END: &str = "-----END CERTIFICATE-----";

/// The holder of a certificate, which the certificate names with the URI `blobweave://REALM/ROLE`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Identity {
    /// A DNS name that the cluster goes by. Clusters that share a CA do not trust one another unless they share
    /// the realm too.
    pub realm: String,
    pub role: Role,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Role {
    /// A version manager or a store.
    Member,
    /// A client that may do anything.
    Admin,
    /// A client that may do what the grant of this name allows, for as long as the grant exists.
    Access(String),
}

impl fmt::Display for Identity {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{SCHEME}{}/", self.realm)?;
        match &self.role {
            Role::Member => out.write_str("member"),
            Role::Admin => out.write_str("admin"),
            Role::Access(grant) => write!(out, "access/{grant}"),
        }
    }
}

impl Identity {
    fn from_uri(uri: &str) -> Option<Self> {
        let (realm, role) = uri.strip_prefix(SCHEME)?.split_once('/')?;
        let role = match role {
            "member" => Role::Member,
            "admin" => Role::Admin,
            other => Role::Access(other.strip_prefix("access/")?.to_owned()),
        };
        Some(Self { realm: realm.to_owned(), role })
    }

    /// The first identity among a certificate's alternative names, or `None` if it has none or does not parse.
    pub(crate) fn from_der(der: &[u8]) -> Option<Self> {
        let (_, certificate) = X509Certificate::from_der(der).ok()?;
        let names = &certificate.subject_alternative_name().ok()??.value.general_names;
        names.iter().find_map(|name| if let GeneralName::URI(uri) = name { Self::from_uri(uri) } else { None })
    }
}

/// An X.509 certificate. Parsing one does not verify it.
#[derive(Debug, Clone)]
pub struct Certificate {
    pub(super) der: CertificateDer<'static>,
    pem: String,
    valid_from: Timestamp,
    expires: Timestamp,
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.der == other.der
    }
}

impl Eq for Certificate {}

impl Certificate {
    /// Parses the first certificate in `pem`.
    pub fn parse(pem: &str) -> Result<Self> {
        let none = || Error::new(ErrorKind::Invalid, "there is no certificate: give one in PEM");
        Self::parse_all(pem)?.into_iter().next().ok_or_else(none)
    }

    pub fn parse_all(bundle: &str) -> Result<Vec<Self>> {
        bundle.split_inclusive(PEM_END).filter(|block| block.ends_with(PEM_END)).map(Self::from_block).collect()
    }

    fn from_block(block: &str) -> Result<Self> {
        // Text before the certificate is dropped. It may be a byte-order mark, or a private key that must not leak.
        let pem = format!("{}\n", &block[block.find(PEM_BEGIN).unwrap_or(0)..]);
        let der = CertificateDer::from_pem_slice(pem.as_bytes()).map_err(invalid("a certificate is not sound PEM"))?;
        let (_, parsed) = X509Certificate::from_der(&der).map_err(invalid("a certificate is not sound X.509"))?;
        // The year 9999, which stands for "never", is past the range of a `Timestamp`.
        let time = |time: ASN1Time| Timestamp::from_second(time.timestamp()).unwrap_or(Timestamp::MAX);
        let valid_from = time(parsed.validity().not_before);
        let expires = time(parsed.validity().not_after);
        Ok(Self { der, pem, valid_from, expires })
    }

    pub fn pem(&self) -> String {
        self.pem.clone()
    }

    /// The time of issue, assuming that an [`Authority`](super::Authority) issued the certificate and so backdated it.
    pub fn issued(&self) -> Timestamp {
        self.valid_from.checked_add(CLOCK_SKEW_ALLOWANCE).map_or(self.expires, |issued| issued.min(self.expires))
    }

    pub fn expires(&self) -> Timestamp {
        self.expires
    }

    pub fn identity(&self) -> Option<Identity> {
        Identity::from_der(&self.der)
    }

    /// Whether `signer`'s key made the signature. The dates of both certificates are ignored.
    pub fn is_signed_by(&self, signer: &Self) -> bool {
        let (Some(own), Some(signer)) = (self.parsed(), signer.parsed()) else { return false };
        own.verify_signature(Some(signer.public_key())).is_ok()
    }

    pub(super) fn parsed(&self) -> Option<X509Certificate<'_>> {
        X509Certificate::from_der(&self.der).ok().map(|(_, parsed)| parsed)
    }
}
