//! Issuing certificates.

use std::fmt;
use std::time::Duration;

use blobweave_core::limits::check_label;
use blobweave_proto::{Error, ErrorKind, Result};
use jiff::Timestamp;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
    PublicKeyData, SanType,
};
use rustls::pki_types::DnsName;

use super::certificate::BACKDATED;
use super::{Certificate, Identity, Role, invalid, without_marks};
use crate::runtime;

/// A certificate authority: its certificate, and the key that it signs with.
#[derive(Clone)]
pub struct Authority {
    certificate: Certificate,
    cert: String,
    key: String,
}

impl fmt::Debug for Authority {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Authority").field("expires", &self.certificate.expires()).finish_non_exhaustive()
    }
}

fn check_realm(realm: &str) -> Result<()> {
    let message = || format!("{realm:?} is not a realm: give a DNS name, like main.blobweave");
    DnsName::try_from(realm).map(drop).map_err(|_| Error::new(ErrorKind::Invalid, message()))
}

/// For a certificate that is valid from now on.
fn parameters(name: &str, lifetime: Duration, latest: Timestamp) -> CertificateParams {
    let (mut parameters, now) = (CertificateParams::default(), runtime::now());
    let date = |time: Timestamp| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(time.as_second().max(0) as u64);
    parameters.not_before = date(now) - BACKDATED;
    parameters.not_after = date(now.checked_add(lifetime).map_or(latest, |end| end.min(latest)));
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters
}

impl Authority {
    pub fn generate(realm: &str, lifetime: Duration) -> Result<Self> {
        check_realm(realm)?;
        // While one CA replaces another, both are trusted, and some TLS libraries tell them apart only by name.
        let name = format!("Blobweave CA {:016x}", runtime::random::<u64>());
        let mut parameters = parameters(&name, lifetime, Timestamp::MAX);
        parameters.distinguished_name.push(DnType::OrganizationName, &realm[..realm.len().min(64)]);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let key = KeyPair::generate().map_err(invalid("cannot make a key"))?;
        let certificate = parameters.self_signed(&key).map_err(invalid("cannot make a CA"))?;
        Self::from_pem(&certificate.pem(), &key.serialize_pem())
    }

    /// Of a chain in `cert`, the first is the authority.
    pub fn from_pem(cert: &str, key: &str) -> Result<Self> {
        let certificate = Certificate::parse(cert)?;
        let authority = Self { cert: certificate.pem(), certificate, key: without_marks(key) };
        let (parsed, key) = (authority.certificate.parsed(), authority.key_pair()?);
        let fault = match parsed.filter(|parsed| parsed.is_ca()) {
            None => "the certificate is not a CA's: give one whose basic constraints say CA:TRUE",
            Some(parsed) if *parsed.public_key().subject_public_key.data != *key.der_bytes() => {
                "the CA's key does not belong to its certificate: give a matching pair"
            }
            Some(_) => return Ok(authority.clone()),
        };
        Err(Error::new(ErrorKind::Invalid, fault))
    }

    fn key_pair(&self) -> Result<KeyPair> {
        KeyPair::from_pem(&self.key).map_err(invalid("the CA's key is not an unencrypted private key in PEM"))
    }

    pub fn cert_pem(&self) -> &str {
        &self.cert
    }

    pub fn key_pem(&self) -> &str {
        &self.key
    }

    /// A certificate and its new key, in PEM. It expires with the authority at the latest.
    pub fn issue(&self, identity: &Identity, lifetime: Duration) -> Result<(String, String)> {
        check_realm(&identity.realm)?;
        let ends = self.certificate.expires();
        if ends < runtime::now() {
            return Err(Error::new(ErrorKind::Invalid, format!("the CA expired at {ends}: make a new one")));
        }
        let text = |text: &str| text.try_into().map_err(invalid("a certificate's names must be ASCII"));
        let mut parameters = parameters("Blobweave", lifetime, ends);
        parameters.use_authority_key_identifier_extension = true;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        parameters.subject_alt_names = vec![SanType::URI(text(&identity.to_string())?)];
        match &identity.role {
            // Only members can pass for a server.
            Role::Member => {
                parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
                parameters.subject_alt_names.push(SanType::DnsName(text(&identity.realm)?));
            }
            Role::Access(grant) => check_label("grant", grant)?,
            Role::Admin => {}
        }
        let issuer = Issuer::from_ca_cert_der(&self.certificate.der, self.key_pair()?);
        let key = KeyPair::generate().map_err(invalid("cannot make a key"))?;
        let certificate = issuer.and_then(|issuer| parameters.signed_by(&key, &issuer));
        Ok((certificate.map_err(invalid("the CA cannot sign a certificate"))?.pem(), key.serialize_pem()))
    }
}
