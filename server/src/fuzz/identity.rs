//! Opens data directories whose `identity.json` is mutated.

use std::fs;

use blobweave_core::id::ClusterId;
use blobweave_proto::ErrorKind;

use super::{cases, scratch};
use crate::data_dir::{DataDir, Role};

#[test]
fn an_identity_is_accepted_as_written_or_refused_and_never_replaced() {
    let dir = scratch();
    let path = dir.path().join("identity.json");
    for mut mutator in cases(5000) {
        let id = format!("{:016x}", mutator.number());
        let valid = format!(r#"{{"format": 1, "role": "provider", "id": "{id}", "cluster": "{id}{id}"}}"#);
        let text = if mutator.one_in(2) { mutator.text(&[&valid]).into() } else { mutator.bytes(valid.as_bytes()) };
        fs::write(&path, &text).unwrap();

        match DataDir::open(dir.path(), Role::Provider) {
            Err(error) => {
                assert!(matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Corrupt | ErrorKind::NewerFormat))
            }
            Ok(opened) => {
                let written: serde_json::Value = serde_json::from_str(&String::from_utf8_lossy(&text)).unwrap();
                let field = |name: &str| written[name].as_str().map(str::to_lowercase);
                assert!(opened.id != 0 && field("id") == Some(format!("{:016x}", opened.id)), "{written}");
                assert_eq!(field("cluster"), opened.cluster().get().map(ClusterId::to_string));
            }
        }
        assert_eq!(fs::read(&path).unwrap(), text);
    }
}
