//! Credentials in Secrets.

use blobweave_client::Pem;
use blobweave_rpc::tls::Authority;
use k8s_openapi::ByteString;
use kube::api::DynamicObject;
use serde_json::{Value, json};

pub(super) fn file(secret: &DynamicObject, name: &str) -> Option<Vec<u8>> {
    serde_json::from_value::<ByteString>(secret.data["data"][name].clone()).ok().map(|bytes| bytes.0)
}

pub(crate) fn pem(secret: &DynamicObject) -> Option<Pem> {
    Pem::from_files(|name| file(secret, name)).ok()
}

/// The CA in the files `STEM.crt` and `STEM.key`.
pub(super) fn authority(secret: &DynamicObject, stem: &str) -> blobweave_client::Result<Authority> {
    let text = |suffix: &str| {
        String::from_utf8_lossy(&file(secret, &format!("{stem}.{suffix}")).unwrap_or_default()).into_owned()
    };
    Authority::from_pem(&text("crt"), &text("key"))
}

/// A TLS Secret with these files.
pub(crate) fn body<'a>(files: impl IntoIterator<Item = (&'a str, &'a str)>) -> Value {
    let encode = |(name, contents): (&str, &str)| (name.to_owned(), json!(ByteString(contents.into())));
    json!({"type": "kubernetes.io/tls", "data": Value::Object(files.into_iter().map(encode).collect())})
}
