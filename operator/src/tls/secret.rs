//! Reads certificates and keys from Secrets, and builds the Secrets that hold them.

use blobweave_client::Pem;
use blobweave_rpc::tls::Authority;
use k8s_openapi::ByteString;
use k8s_openapi::api::core::v1::Secret;
use kube::api::DynamicObject;

use crate::manifest::Manifest;

fn read_file(secret: &DynamicObject, name: &str) -> Option<Vec<u8>> {
    let ByteString(bytes) = serde_json::from_value(secret.data["data"][name].clone()).ok()?;
    Some(bytes)
}

/// Returns `None` if the Secret does not hold a set of credentials.
pub(crate) fn read_pem(secret: &DynamicObject) -> Option<Pem> {
    Pem::from_files(|name| read_file(secret, name)).ok()
}

/// The CA in the files `STEM.crt` and `STEM.key`.
pub(super) fn read_authority(secret: &DynamicObject, stem: &str) -> blobweave_client::Result<Authority> {
    let read_text = |extension: &str| {
        let bytes = read_file(secret, &format!("{stem}.{extension}")).unwrap_or_default();
        String::from_utf8_lossy(&bytes).into_owned()
    };
    Authority::from_pem(&read_text("crt"), &read_text("key"))
}

/// A TLS Secret, from the name and contents of each of its files.
pub(crate) fn manifest(name: &str, files: &[(&str, &str)]) -> Manifest {
    let data = files.iter().map(|&(file, contents)| (file.to_owned(), ByteString(contents.into()))).collect();
    Manifest::new(name, &Secret { type_: Some("kubernetes.io/tls".into()), data: Some(data), ..Secret::default() })
}
