//! Tests of issuing, parsing and rotating certificates.

use std::time::Duration;

use super::*;

const DAY: Duration = Duration::from_secs(86_400);

fn issue(authority: &Authority, role: Role, lifetime: Duration) -> Pem {
    let (cert, key) = authority.issue(&Identity { realm: "main.test".into(), role }, lifetime).unwrap();
    Pem { ca: authority.cert_pem().into(), cert, key }
}

fn from_windows(pem: &str) -> String {
    format!("\u{feff}{}", pem.replace('\n', "\r\n"))
}

#[test]
fn a_certificate_names_its_holder_and_never_outlives_its_authority() {
    let [authority, other] = [(); 2].map(|()| Authority::generate("main.test", DAY).unwrap());
    let [signer, stranger] = [&authority, &other].map(|authority| Certificate::parse(authority.cert_pem()).unwrap());
    for role in [Role::Member, Role::Admin, Role::Access("app-1".into())] {
        let certificate = Certificate::parse(&issue(&authority, role.clone(), Duration::MAX).cert).unwrap();
        assert_eq!(certificate.identity(), Some(Identity { realm: "main.test".into(), role }));
        assert_eq!(certificate.expires(), signer.expires());
        assert!(certificate.is_signed_by(&signer) && !certificate.is_signed_by(&stranger));
    }
    let brief = Certificate::parse(&issue(&authority, Role::Admin, Duration::from_secs(20)).cert).unwrap();
    assert_eq!(brief.expires().as_second() - brief.issued().as_second(), 20);
    let bundle = [signer.pem(), stranger.pem()].concat();
    assert_eq!(Certificate::parse_all(&bundle).unwrap(), [signer, stranger]);
    assert!(Authority::generate("main.test", Duration::MAX).is_ok());
}

#[test]
fn names_cannot_smuggle_a_role() {
    let authority = Authority::generate("main.test", DAY).unwrap();
    for (realm, grant) in [("main.test/admin", "app"), ("", "app"), ("main.test", "../admin"), ("main.test", "")] {
        assert!(authority.issue(&Identity { realm: realm.into(), role: Role::Access(grant.into()) }, DAY).is_err());
    }
}

#[test]
fn invalid_files_are_refused_by_name_and_replace_nothing() {
    let authority = Authority::generate("main.test", DAY).unwrap();
    let good = issue(&authority, Role::Admin, DAY);
    let other = issue(&authority, Role::Member, DAY);
    let credentials = Credentials::from_pem(&good).unwrap();
    for (pem, cause) in [
        (Pem { ca: String::new(), ..other.clone() }, "ca.crt holds no"),
        (Pem { cert: "text".into(), ..other.clone() }, "tls.crt holds no"),
        (Pem { cert: good.ca.clone(), ..other.clone() }, "names no role"),
        (Pem { key: String::new(), ..other.clone() }, "tls.key is not"),
        (Pem { key: good.key.clone(), ..other.clone() }, "matching pair"),
    ] {
        let error = credentials.replace(&pem).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
        assert_eq!(Identity::of_credentials(&credentials).role, Role::Admin);
    }
    let file = |name: &str| {
        let (_, text) = other.files().into_iter().find(|(file, _)| *file == name)?;
        Some(from_windows(text).into_bytes())
    };
    credentials.replace(&Pem::from_files(file).unwrap()).unwrap();
    assert_eq!(Identity::of_credentials(&credentials).role, Role::Member);

    assert!(Authority::from_pem(&good.cert, &good.key).unwrap_err().to_string().contains("not a CA"));
    assert!(Authority::from_pem(&good.ca, &good.key).unwrap_err().to_string().contains("matching pair"));
}

#[test]
fn text_from_windows_is_read_or_refused_by_name() {
    let [first, second] = [(); 2].map(|()| Authority::generate("main.test", DAY).unwrap());
    let authority = Authority::from_pem(&from_windows(second.cert_pem()), &from_windows(second.key_pem())).unwrap();
    let Pem { cert, key, .. } = issue(&authority, Role::Admin, DAY);
    let ca = [from_windows(first.cert_pem()), from_windows(second.cert_pem())].concat();
    assert_eq!(Certificate::parse_all(&ca).unwrap().len(), 2);
    Credentials::from_pem(&Pem { ca, cert: from_windows(&cert), key: from_windows(&key) }).unwrap();

    let error = Pem::from_files(|_| Some(b"\xff\xfe-\0".to_vec())).unwrap_err().to_string();
    assert!(error.contains("ca.crt is in UTF-16"), "{error}");
}

#[test]
fn a_key_in_the_same_file_is_not_passed_on_with_the_certificate() {
    let authority = Authority::generate("main.test", DAY).unwrap();
    let both = [authority.key_pem(), authority.cert_pem()].concat();
    assert_eq!(Authority::from_pem(&both, authority.key_pem()).unwrap().cert_pem(), authority.cert_pem());
}
