//! Reads and validates an archive's settings, which come from environment variables and from files.
//!
//! A value may be a secret, so no error message shows one.

use std::collections::BTreeMap;
use std::path::Path;

use tonic::transport::Uri;

/// A setting whose name ends in one of these holds a document, which may have several lines.
const DOCUMENT_SUFFIXES: [&str; 2] = ["service_account_key", "proxy_ca_certificate"];
/// A setting whose name ends in one of these becomes part of a host name.
const HOST_PART_SUFFIXES: [&str; 2] = ["region", "account_name"];
/// The values that object_store reads as true.
const TRUE_VALUES: [&str; 5] = ["true", "1", "on", "yes", "y"];
const BYTE_ORDER_MARK: char = '\u{feff}';

#[derive(Debug, PartialEq, Eq, Hash)]
pub struct Setting {
    /// As the user spelled it. Names are not case-sensitive.
    pub name: String,
    pub value: String,
}

/// Removes what editors and shells add around a value.
fn trim(value: &str) -> String {
    value.trim_start_matches(BYTE_ORDER_MARK).trim().to_owned()
}

/// The environment variables whose names begin with `prefix`. An empty variable counts as unset.
pub fn from_environment(prefix: &str) -> Vec<Setting> {
    std::env::vars_os()
        .filter_map(|(name, value)| Some(Setting { name: name.into_string().ok()?, value: trim(value.to_str()?) }))
        .filter(|setting| setting.name.starts_with(prefix) && !setting.value.is_empty())
        .collect()
}

/// Reads one setting from each file in `dir`. Blocks.
pub fn from_directory(dir: &Path) -> Result<Vec<Setting>, String> {
    let unreadable = |path: &Path, cause: std::io::Error| format!("{} cannot be read: {cause}", path.display());
    let mut by_lowercase_name = BTreeMap::<String, Setting>::new();
    for file in std::fs::read_dir(dir).map_err(|cause| unreadable(dir, cause))? {
        let file = file.map_err(|cause| unreadable(dir, cause))?;
        let name = file.file_name().to_string_lossy().into_owned();
        // Kubernetes keeps hidden entries of its own in a mounted Secret.
        if name.starts_with('.') {
            continue;
        }

        let path = file.path();
        let value = trim(&std::fs::read_to_string(&path).map_err(|cause| unreadable(&path, cause))?);
        let key = name.to_ascii_lowercase();
        if let Some(other) = by_lowercase_name.get(&key)
            && other.value != value
        {
            return Err(format!("{name} and {} are one setting with two values: remove one", other.name));
        }
        by_lowercase_name.insert(key, Setting { name, value });
    }
    Ok(by_lowercase_name.into_values().collect())
}

/// Whether `text` is not empty, and can be part of a URL without escaping.
pub fn is_url_safe(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

fn is_http_url(text: &str) -> bool {
    let Ok(url) = text.parse::<Uri>() else { return false };
    let has_host = url.host().is_some_and(|host| !host.is_empty());
    let port_is_valid_or_absent = url
        .authority()
        .is_some_and(|authority| authority.port_u16().is_some() || authority.as_str() == authority.host());
    matches!(url.scheme_str(), Some("http" | "https")) && has_host && port_is_valid_or_absent
}

/// Refuses a value that fits in no URL or header. object_store would accept it, and panic at the first request.
pub fn check(name: &str, value: &str) -> Result<(), String> {
    let key = name.to_ascii_lowercase();
    let ends_in = |suffixes: [&str; 2]| suffixes.iter().any(|suffix| key.ends_with(*suffix));
    let problem = if value.is_empty() {
        "is empty: give it a value, or remove it"
    } else if value.contains(char::is_control) && !ends_in(DOCUMENT_SUFFIXES) {
        "has a line break or a control character inside: write one line of UTF-8"
    } else if ['"', '\''].iter().any(|quote| value.starts_with(*quote) && value.ends_with(*quote)) {
        "is in quotes: leave them out"
    } else if ends_in(HOST_PART_SUFFIXES) && !is_url_safe(value) {
        "may have only letters, digits, '-', '.' and '_'"
    } else if key.contains("endpoint") && !key.ends_with("use_fabric_endpoint") && !is_http_url(value) {
        "is no URL: write https://HOST or https://HOST:PORT"
    } else {
        return Ok(());
    };
    Err(format!("{name} {problem}"))
}

/// Refuses an `http://` endpoint unless plain HTTP is allowed. object_store would accept the endpoint, and then fail
/// every request without saying why.
///
/// `prefix` is that of the provider's environment variables. `lookup` finds a setting by any of its names.
pub fn check_http(prefix: &str, lookup: impl Fn(&str) -> Option<String>) -> Result<(), String> {
    let is_on = |name: &str| lookup(name).is_some_and(|text| TRUE_VALUES.contains(&text.to_ascii_lowercase().as_str()));
    let endpoint = lookup("aws_endpoint_url_s3").or_else(|| lookup("endpoint")).unwrap_or_default();
    // With Azure's emulator the endpoint is not used, because the emulator has an address of its own.
    if endpoint.to_ascii_lowercase().starts_with("http://") && !is_on("allow_http") && !is_on("use_emulator") {
        return Err(format!("its endpoint is not encrypted: write https://, or set {prefix}ALLOW_HTTP to true"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_gives_its_trimmed_value_or_an_error_that_names_it() {
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join("AWS_REGION");
        std::fs::create_dir(dir.path().join("..data")).unwrap();
        for text in ["north", "north\n", "north\r\n", "\u{feff}north", "\u{feff} north \r\n\r\n"] {
            std::fs::write(&file, text).unwrap();
            assert_eq!(
                from_directory(dir.path()).unwrap(),
                [Setting { name: "AWS_REGION".into(), value: "north".into() }]
            );
        }
        std::fs::write(dir.path().join("aws_region"), "south").unwrap();
        assert!(from_directory(dir.path()).unwrap_err().contains("one setting with two values"));
        // This file is UTF-16.
        std::fs::write(&file, b"\xff\xfen\0").unwrap();
        let error = from_directory(dir.path()).unwrap_err();
        assert!(error.contains("AWS_REGION") && error.contains("UTF-8"), "{error}");
    }

    #[test]
    fn a_value_that_fits_no_request_is_refused_by_name() {
        for (name, value) in [
            ("AWS_ENDPOINT", "http://127.0.0.1:9000"),
            ("aws_endpoint_url", "https://s3.test/path/"),
            ("AWS_ENDPOINT", "http://[::1]:9000"),
            ("AZURE_USE_FABRIC_ENDPOINT", "true"),
            ("AWS_REGION", "eu-west-1"),
            ("GOOGLE_SERVICE_ACCOUNT_KEY", "{\r\n}"),
        ] {
            check(name, value).unwrap();
        }
        for (name, value) in [
            ("AWS_ENDPOINT", "s3.test:9000"),
            ("AWS_ENDPOINT", "\"https://s3.test\""),
            ("AWS_ENDPOINT", "https://s3.test:PORT"),
            ("aws_region", "eu west"),
            ("AWS_ALLOW_HTTP", "\"true\""),
            ("AWS_SESSION_TOKEN", "first\nsecond"),
            ("AWS_ACCESS_KEY_ID", ""),
        ] {
            assert!(check(name, value).unwrap_err().starts_with(name), "{value}");
        }
    }
}
