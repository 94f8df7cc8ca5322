//! Builds the object_store client for an archive's URL and settings: a local directory, S3, Google Cloud Storage or
//! Azure.

use std::hash::{DefaultHasher, Hash, Hasher};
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

use super::ArchiveConfig;
use super::settings::{self, Setting};

/// The default timeout of one request, which may carry a whole pack.
const REQUEST_TIMEOUT: &str = "120s";
/// object_store retries only briefly. Our callers retry on their own, and report the failure in the meantime.
const MAX_RETRIES: usize = 3;
const RETRY_TIMEOUT: Duration = Duration::from_secs(10);

fn invalid(config: &ArchiveConfig, cause: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Invalid, format!("cannot use the archive {}: {cause}", config.url))
}

/// The directory that `url` names, or `None` if it is no absolute local path.
fn local_path(url: &str) -> Option<&Path> {
    Some(Path::new(url.strip_prefix("file://").unwrap_or(url))).filter(|path| path.is_absolute())
}

/// Validates the URL and the settings without a request. A local path is not examined, since it may not be mounted yet.
pub fn check(config: &ArchiveConfig) -> Result<()> {
    if local_path(&config.url).is_some() { Ok(()) } else { open(config).map(drop) }
}

/// Blocks. Changes when the settings' files do. It is `None` if [`open`] must have a look: at a local directory, which
/// may have gone, or at files that cannot be read.
pub fn settings_digest(config: &ArchiveConfig) -> Option<u64> {
    let mut hasher = DefaultHasher::new();
    config.settings.as_deref().map(settings::from_directory).transpose().ok()?.hash(&mut hasher);
    local_path(&config.url).is_none().then(|| hasher.finish())
}

/// Blocks, because it reads the settings from their files.
pub fn open(config: &ArchiveConfig) -> Result<Arc<dyn ObjectStore>> {
    if let Some(path) = local_path(&config.url) {
        return match LocalFileSystem::new_with_prefix(path) {
            Ok(files) if path.is_dir() => Ok(Arc::new(files.with_fsync(true).with_automatic_cleanup(true))),
            _ => Err(invalid(config, "it is no directory: make it, or mount it")),
        };
    }

    let (scheme, rest) = config.url.split_once("://").unwrap_or_default();
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let from_files = match &config.settings {
        Some(dir) => settings::from_directory(dir).map_err(|cause| invalid(config, cause))?,
        None => Vec::new(),
    };

    // The three builders have the same methods but share no trait, hence the macro.
    macro_rules! build {
        ($builder:ty, $with_bucket:ident, $env_prefix:literal) => {{
            let retry =
                RetryConfig { max_retries: MAX_RETRIES, retry_timeout: RETRY_TIMEOUT, ..RetryConfig::default() };
            let mut builder = <$builder>::new().with_retry(retry);

            // A later setting overrides an earlier one.
            let mut all = vec![Setting { name: "timeout".into(), value: REQUEST_TIMEOUT.into() }];
            all.extend(settings::from_environment($env_prefix));
            for setting in all.iter().chain(&from_files) {
                let Setting { name, value } = setting;
                match name.to_ascii_lowercase().parse() {
                    Ok(key) => {
                        settings::check(name, value).map_err(|cause| invalid(config, cause))?;
                        builder = builder.with_config(key, value);
                    }
                    Err(_) if from_files.contains(setting) => {
                        return Err(invalid(config, format!("{name} is no setting of {scheme}: remove or rename it")));
                    }
                    // The environment also holds variables that are meant for other programs.
                    Err(_) => {}
                }
            }

            let lookup = |name: &str| name.parse().ok().and_then(|key| builder.get_config_value(&key));
            settings::check_http($env_prefix, lookup).map_err(|cause| invalid(config, cause))?;
            let prefix = object_store::path::Path::parse(prefix).map_err(|cause| invalid(config, cause))?;
            let objects = builder.$with_bucket(bucket).build().map_err(|cause| invalid(config, cause))?;
            Ok(Arc::new(PrefixStore::new(objects, prefix)))
        }};
    }
    match (scheme, settings::is_url_safe(bucket)) {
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

    fn check_with(url: &str, settings: &[(&str, &str)]) -> Result<()> {
        let dir = tempfile::tempdir().unwrap();
        for (name, value) in settings {
            std::fs::write(dir.path().join(name), value).unwrap();
        }
        check(&ArchiveConfig::new(url, Some(dir.path().into())))
    }

    #[test]
    fn urls_and_settings_are_checked_without_a_request() {
        let s3 = [("AWS_ACCESS_KEY_ID", "id\r\n"), ("aws_secret_access_key", "key"), (".hidden", "")];
        check_with("s3://bucket", &s3).unwrap();
        check_with("s3://bucket/some/prefix/", &s3).unwrap();
        check_with("gs://bucket/prefix", &[("GOOGLE_SKIP_SIGNATURE", "true")]).unwrap();
        check_with("az://box/prefix", &[("AZURE_STORAGE_ACCOUNT_NAME", "me"), ("AZURE_STORAGE_ACCOUNT_KEY", "a2V5")])
            .unwrap();
        check_with("file:///not/mounted/yet", &[]).unwrap();
        for url in ["", "bucket", "s3://", "s3://my bucket", "http://host/bucket", "file://relative"] {
            assert!(check_with(url, &s3).unwrap_err().to_string().contains("write s3://BUCKET"), "{url}");
        }
        check_with("s3://bucket", &[s3[0], s3[1], ("Aws_Allow_Http", "\u{feff}True\r\n")]).unwrap();
        let bare = check_with("s3://bucket", &[s3[0], s3[1], ("AWS_ENDPOINT", "s3.test:9000")]).unwrap_err();
        assert!(bare.to_string().contains("AWS_ENDPOINT is no URL"), "{bare}");
        assert!(check_with("s3://bucket/../up", &s3).is_err());
        assert!(
            check_with("s3://bucket", &[("AWS_ACCES_KEY", "id")]).unwrap_err().to_string().contains("AWS_ACCES_KEY")
        );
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
                let refusal = check_with(url, &settings).unwrap_err().to_string();
                assert!(refusal.contains(&format!("set {allow} to true")), "{refusal}");
            }
            check_with(url, &[id, key, http, (allow, "Yes")]).unwrap();
            check_with(url, &[id, key, (endpoint, "https://archive.test")]).unwrap();
        }
    }
}
