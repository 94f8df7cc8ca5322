use std::time::Duration;

use super::*;

const DAY: Duration = Duration::from_secs(86_400);

fn issue(authority: &Authority, role: Role, lifetime: Duration) -> Pem {
    let (cert, key) = authority.issue(&Identity { realm: "main.test".into(), role }, lifetime).unwrap();
    Pem { ca: authority.cert_pem().into(), cert, key }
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
fn unsound_files_are_refused_by_name_and_replace_nothing() {
    let authority = Authority::generate("main.test", DAY).unwrap();
    let (good, other) = (issue(&authority, Role::Admin, DAY), issue(&authority, Role::Member, DAY));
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
        assert_eq!(credentials.identity().role, Role::Admin);
    }
    let from_windows = |name: &str| {
        let (_, text) = other.files().into_iter().find(|(file, _)| *file == name)?;
        Some(format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes())
    };
    credentials.replace(&Pem::from_files(from_windows).unwrap()).unwrap();
    assert_eq!(credentials.identity().role, Role::Member);

    assert!(Authority::from_pem(&good.cert, &good.key).unwrap_err().to_string().contains("not a CA"));
    assert!(Authority::from_pem(&good.ca, &good.key).unwrap_err().to_string().contains("matching pair"));
}
