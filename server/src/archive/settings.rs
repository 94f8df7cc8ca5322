//! An archive's settings, as people write them. A value may be a secret, so no message shows one.

use std::collections::BTreeMap;
use std::path::Path;

use tonic::transport::Uri;

/// The ends of the names of those whose values are documents.
const DOCUMENTS: [&str; 2] = ["service_account_key", "proxy_ca_certificate"];
/// The ends of the names of those whose values become part of a host's name.
const HOST_PARTS: [&str; 2] = ["region", "account_name"];
/// What object_store reads as true.
const ON: [&str; 5] = ["true", "1", "on", "yes", "y"];

fn trim(value: &str) -> String {
    value.trim_start_matches('\u{feff}').trim().to_owned()
}

/// The variables that begin with `prefix`. An empty one counts as unset.
pub fn from_environment(prefix: &str) -> Vec<(String, String)> {
    let variables = std::env::vars_os();
    let variables = variables.filter_map(|(name, value)| Some((name.into_string().ok()?, trim(value.to_str()?))));
    variables.filter(|(name, value)| name.starts_with(prefix) && !value.is_empty()).collect()
}

/// One from each file. It blocks.
pub fn from_directory(dir: &Path) -> Result<Vec<(String, String)>, String> {
    let unreadable = |path: &Path, cause: std::io::Error| format!("{} cannot be read: {cause}", path.display());
    let mut settings = BTreeMap::<String, (String, String)>::new();
    for file in std::fs::read_dir(dir).map_err(|cause| unreadable(dir, cause))? {
        let file = file.map_err(|cause| unreadable(dir, cause))?;
        let (name, path) = (file.file_name().to_string_lossy().into_owned(), file.path());
        // A mounted Secret has such entries of its own.
        if name.starts_with('.') {
            continue;
        }
        let value = trim(&std::fs::read_to_string(&path).map_err(|cause| unreadable(&path, cause))?);
        if let Some((twin, _)) = settings.get(&name.to_ascii_lowercase()).filter(|(_, other)| *other != value) {
            return Err(format!("{name} and {twin} are one setting with two values: remove one"));
        }
        settings.insert(name.to_ascii_lowercase(), (name, value));
    }
    Ok(settings.into_values().collect())
}

/// Whether it can stand in a URL as it is.
pub fn is_plain(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
}

fn is_url(text: &str) -> bool {
    let Ok(url) = text.parse::<Uri>() else { return false };
    let has_host = url.host().is_some_and(|host| !host.is_empty());
    let has_sound_port = url.authority().is_some_and(|it| it.port_u16().is_some() || it.as_str() == it.host());
    matches!(url.scheme_str(), Some("http" | "https")) && has_host && has_sound_port
}

/// object_store takes any value, and panics at the first request if it does not fit into a URL or a header.
pub fn check(name: &str, value: &str) -> Result<(), String> {
    let key = name.to_ascii_lowercase();
    let is_among = |ends: [&str; 2]| ends.iter().any(|end| key.ends_with(*end));
    let fault = if value.is_empty() {
        "is empty: give it a value, or remove it"
    } else if value.contains(char::is_control) && !is_among(DOCUMENTS) {
        "has a line break or a control character inside: write one line of UTF-8"
    } else if ['"', '\''].iter().any(|quote| value.starts_with(*quote) && value.ends_with(*quote)) {
        "is in quotes: leave them out"
    } else if is_among(HOST_PARTS) && !is_plain(value) {
        "may have only letters, digits, '-', '.' and '_'"
    } else if key.contains("endpoint") && !key.ends_with("use_fabric_endpoint") && !is_url(value) {
        "is no URL: write https://HOST or https://HOST:PORT"
    } else {
        return Ok(());
    };
    Err(format!("{name} {fault}"))
}

/// object_store takes an `http://` endpoint without leave to use it, and then fails every request with no word of why.
/// `value` gives a setting by any of its names, and `prefix` is that of the variables.
pub fn check_http(prefix: &str, value: impl Fn(&str) -> Option<String>) -> Result<(), String> {
    let is_on = |name: &str| value(name).is_some_and(|text| ON.contains(&text.to_ascii_lowercase().as_str()));
    let endpoint = value("aws_endpoint_url_s3").or_else(|| value("endpoint")).unwrap_or_default();
    // Azure's emulator has an address of its own.
    if endpoint.to_ascii_lowercase().starts_with("http://") && !is_on("allow_http") && !is_on("use_emulator") {
        return Err(format!("its endpoint is not encrypted: write https://, or set {prefix}ALLOW_HTTP to true"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_gives_its_bare_value_or_an_error_that_names_it() {
        let dir = tempfile::tempdir().unwrap();
        let file = dir.path().join("AWS_REGION");
        std::fs::create_dir(dir.path().join("..data")).unwrap();
        for text in ["north", "north\n", "north\r\n", "\u{feff}north", "\u{feff} north \r\n\r\n"] {
            std::fs::write(&file, text).unwrap();
            assert_eq!(from_directory(dir.path()).unwrap(), [("AWS_REGION".to_owned(), "north".to_owned())]);
        }
        std::fs::write(dir.path().join("aws_region"), "south").unwrap();
        assert!(from_directory(dir.path()).unwrap_err().contains("one setting with two values"));
        // As UTF-16.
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
