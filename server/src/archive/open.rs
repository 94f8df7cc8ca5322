//! From a URL and settings to an object store.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use blobweave_proto::{Error, ErrorKind, Result};
use object_store::aws::AmazonS3Builder;
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::local::LocalFileSystem;
use object_store::prefix::PrefixStore;
use object_store::{ObjectStore, RetryConfig};

use super::{ArchiveConfig, settings};

/// For one request, which may carry a whole pack.
const TIMEOUT: &str = "120s";
/// Our callers try again themselves, and report the failure meanwhile.
const RETRIES: (usize, Duration) = (3, Duration::from_secs(10));

fn invalid(config: &ArchiveConfig, cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Invalid, format!("cannot use the archive {}: {cause}", config.url))
}

fn local_path(url: &str) -> Option<&Path> {
    Some(Path::new(url.strip_prefix("file://").unwrap_or(url))).filter(|path| path.is_absolute())
}

/// A path may not be mounted yet, so it is not looked at.
pub fn check(config: &ArchiveConfig) -> Result<()> {
    if local_path(&config.url).is_some() { Ok(()) } else { open(config).map(drop) }
}

/// It blocks.
pub fn open(config: &ArchiveConfig) -> Result<Arc<dyn ObjectStore>> {
    if let Some(path) = local_path(&config.url) {
        let files = LocalFileSystem::new_with_prefix(path).ok().filter(|_| path.is_dir());
        let files = files.ok_or_else(|| invalid(config, "it is no directory: make it, or mount it"))?;
        return Ok(Arc::new(files.with_fsync(true).with_automatic_cleanup(true)));
    }
    let (scheme, rest) = config.url.split_once("://").unwrap_or_default();
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let files = config.settings.as_deref().map(settings::from_directory).transpose();
    let files = files.map_err(|cause| invalid(config, cause))?;

    macro_rules! build {
        ($builder:ty, $with_bucket:ident, $variables:literal) => {{
            let retry = RetryConfig { max_retries: RETRIES.0, retry_timeout: RETRIES.1, ..RetryConfig::default() };
            let mut builder = <$builder>::new().with_retry(retry);
            let variables = settings::from_environment($variables);
            // The environment also holds what is meant for other programs.
            let lenient = [("timeout".to_owned(), TIMEOUT.to_owned())].into_iter().chain(variables);
            let strict = files.into_iter().flatten().map(|setting| (setting, true));
            for ((name, value), strict) in lenient.map(|setting| (setting, false)).chain(strict) {
                match name.to_ascii_lowercase().parse() {
                    Ok(key) => {
                        settings::check(&name, &value).map_err(|cause| invalid(config, cause))?;
                        builder = builder.with_config(key, value);
                    }
                    Err(_) if strict => {
                        return Err(invalid(config, format!("{name} is no setting of {scheme}: remove or rename it")));
                    }
                    Err(_) => {}
                }
            }
            let value = |name: &str| name.parse().ok().and_then(|key| builder.get_config_value(&key));
            settings::check_http($variables, value).map_err(|cause| invalid(config, cause))?;
            let prefix = object_store::path::Path::parse(prefix).map_err(|cause| invalid(config, cause))?;
            let objects = builder.$with_bucket(bucket).build().map_err(|cause| invalid(config, cause))?;
            Ok(Arc::new(PrefixStore::new(objects, prefix)))
        }};
    }
    match (scheme, settings::is_plain(bucket)) {
        ("s3", true) => build!(AmazonS3Builder, with_bucket_name, "AWS_"),
        ("gs", true) => build!(GoogleCloudStorageBuilder, with_bucket_name, "GOOGLE_"),
        ("az", true) => build!(MicrosoftAzureBuilder, with_container_name, "AZURE_"),
        _ => {
            Err(invalid(config, "write s3://BUCKET/PREFIX, gs://BUCKET/PREFIX, az://CONTAINER/PREFIX or file:///PATH"))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with(url: &str, settings: &[(&str, &str)]) -> Result<()> {
        let dir = tempfile::tempdir().unwrap();
        settings.iter().for_each(|(name, value)| std::fs::write(dir.path().join(name), value).unwrap());
        check(&ArchiveConfig::new(url, Some(dir.path().into())))
    }

    #[test]
    fn urls_and_settings_are_checked_without_a_request() {
        let s3 = [("AWS_ACCESS_KEY_ID", "id\r\n"), ("aws_secret_access_key", "key"), (".hidden", "")];
        with("s3://bucket", &s3).unwrap();
        with("s3://bucket/some/prefix/", &s3).unwrap();
        with("gs://bucket/prefix", &[("GOOGLE_SKIP_SIGNATURE", "true")]).unwrap();
        with("az://box/prefix", &[("AZURE_STORAGE_ACCOUNT_NAME", "me"), ("AZURE_STORAGE_ACCOUNT_KEY", "a2V5")])
            .unwrap();
        with("file:///not/mounted/yet", &[]).unwrap();
        for url in ["", "bucket", "s3://", "s3://my bucket", "http://host/bucket", "file://relative"] {
            assert!(with(url, &s3).unwrap_err().to_string().contains("write s3://BUCKET"), "{url}");
        }
        with("s3://bucket", &[s3[0], s3[1], ("Aws_Allow_Http", "\u{feff}True\r\n")]).unwrap();
        let bare = with("s3://bucket", &[s3[0], s3[1], ("AWS_ENDPOINT", "s3.test:9000")]).unwrap_err();
        assert!(bare.to_string().contains("AWS_ENDPOINT is no URL"), "{bare}");
        assert!(with("s3://bucket/../up", &s3).is_err());
        assert!(with("s3://bucket", &[("AWS_ACCES_KEY", "id")]).unwrap_err().to_string().contains("AWS_ACCES_KEY"));
    }

    #[test]
    fn an_http_endpoint_is_refused_until_it_is_allowed() {
        let s3 = [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "key")];
        let azure = [("AZURE_STORAGE_ACCOUNT_NAME", "me"), ("AZURE_STORAGE_ACCOUNT_KEY", "a2V5")];
        for (url, [id, key], endpoint, allow) in [
            ("s3://bucket", s3, "AWS_ENDPOINT", "AWS_ALLOW_HTTP"),
            ("s3://bucket", s3, "aws_endpoint_url_s3", "AWS_ALLOW_HTTP"),
            ("az://box", azure, "AZURE_STORAGE_ENDPOINT", "AZURE_ALLOW_HTTP"),
        ] {
            let http = (endpoint, "http://archive.test:9000");
            for settings in [vec![id, key, http], vec![id, key, http, (allow, "false")]] {
                let refusal = with(url, &settings).unwrap_err().to_string();
                assert!(refusal.contains(&format!("set {allow} to true")), "{refusal}");
            }
            with(url, &[id, key, http, (allow, "Yes")]).unwrap();
            with(url, &[id, key, (endpoint, "https://archive.test")]).unwrap();
        }
    }
}
