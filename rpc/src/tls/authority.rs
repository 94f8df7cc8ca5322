//! A certificate authority, which issues the certificates of members and clients.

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

use super::certificate::CLOCK_SKEW_ALLOWANCE;
use super::{Certificate, Identity, Role, invalid, strip_byte_order_marks};
use crate::runtime;

/// X.509's limit on an organization name.
const ORGANIZATION_NAME_BYTES: usize = 64;

/// A certificate authority: its certificate, and the key that it signs with.
#[derive(Clone)]
pub struct Authority {
    certificate: Certificate,
    cert_pem: String,
    key_pem: String,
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

/// Parameters for a certificate that is valid from now for `lifetime`, but not past `latest`.
fn base_parameters(name: &str, lifetime: Duration, latest: Timestamp) -> CertificateParams {
    let mut parameters = CertificateParams::default();
    let now = runtime::now();
    let date = |time: Timestamp| rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(time.as_second().max(0) as u64);
    parameters.not_before = date(now) - CLOCK_SKEW_ALLOWANCE;
    parameters.not_after = date(now.checked_add(lifetime).map_or(latest, |end| end.min(latest)));
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters
}

impl Authority {
    pub fn generate(realm: &str, lifetime: Duration) -> Result<Self> {
        check_realm(realm)?;
        // While one CA replaces another, both are trusted, and some TLS libraries tell them apart only by name.
        let name = format!("Blobweave CA {:016x}", runtime::random::<u64>());
        let mut parameters = base_parameters(&name, lifetime, Timestamp::MAX);
        parameters
            .distinguished_name
            .push(DnType::OrganizationName, &realm[..realm.len().min(ORGANIZATION_NAME_BYTES)]);
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        let key = KeyPair::generate().map_err(invalid("cannot make a key"))?;
        let certificate = parameters.self_signed(&key).map_err(invalid("cannot make a CA"))?;
        Self::from_pem(&certificate.pem(), &key.serialize_pem())
    }

    /// Loads an authority. If `cert` holds a chain, its first certificate is the authority's.
    pub fn from_pem(cert: &str, key: &str) -> Result<Self> {
        let certificate = Certificate::parse(cert)?;
        let authority = Self { cert_pem: certificate.pem(), certificate, key_pem: strip_byte_order_marks(key) };
        authority.check_is_usable()?;
        Ok(authority)
    }

    fn check_is_usable(&self) -> Result<()> {
        let key = self.key_pair()?;
        let Some(parsed) = self.certificate.parsed().filter(|parsed| parsed.is_ca()) else {
            let message = "the certificate is not a CA's: give one whose basic constraints say CA:TRUE";
            return Err(Error::new(ErrorKind::Invalid, message));
        };
        if *parsed.public_key().subject_public_key.data != *key.der_bytes() {
            let message = "the CA's key does not belong to its certificate: give a matching pair";
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok(())
    }

    fn key_pair(&self) -> Result<KeyPair> {
        KeyPair::from_pem(&self.key_pem).map_err(invalid("the CA's key is not an unencrypted private key in PEM"))
    }

    pub fn cert_pem(&self) -> &str {
        &self.cert_pem
    }

    pub fn key_pem(&self) -> &str {
        &self.key_pem
    }

    /// Returns a new certificate and its key, in that order, in PEM. The certificate never outlives the authority.
    pub fn issue(&self, identity: &Identity, lifetime: Duration) -> Result<(String, String)> {
        check_realm(&identity.realm)?;
        let ends = self.certificate.expires();
        if ends < runtime::now() {
            return Err(Error::new(ErrorKind::Invalid, format!("the CA expired at {ends}: make a new one")));
        }

        let ascii = |text: &str| text.try_into().map_err(invalid("a certificate's names must be ASCII"));
        let mut parameters = base_parameters("Blobweave", lifetime, ends);
        parameters.use_authority_key_identifier_extension = true;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        parameters.subject_alt_names = vec![SanType::URI(ascii(&identity.to_string())?)];
        match &identity.role {
            // Only members can pass for a server.
            Role::Member => {
                parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
                parameters.subject_alt_names.push(SanType::DnsName(ascii(&identity.realm)?));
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
