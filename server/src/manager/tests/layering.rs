//! The direction of imports within the version manager, checked on the sources.
//!
//! The compiler keeps the cluster's rows private. It cannot keep `catalog` from using what `cluster` exports for
//! `manager`, so these tests do.

use std::fs;
use std::path::Path;

/// The lines of code that name one of the `forbidden` modules, apart from paths into `cluster::view`.
fn forbidden_lines<'a>(source: &'a str, forbidden: &[&str]) -> Vec<&'a str> {
    let is_forbidden = |line: &&str| {
        let code = line.split("//").next().unwrap_or_default().replace("crate::cluster::view::", "");
        // A group or a glob at the crate's root could hide any module.
        let hides_paths = code.contains("crate::{") || code.contains("crate::*");
        let names = |module: &&str| ["crate::", "super::"].iter().any(|root| code.contains(&format!("{root}{module}")));
        hides_paths || forbidden.iter().any(|module| names(module) || code.contains(&format!("{module}::")))
    };
    source.lines().filter(is_forbidden).collect()
}

/// Returns how many files it has checked.
fn check_directory(directory: &Path, forbidden: &[&str]) -> usize {
    let mut files = 0;
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files += check_directory(&path, forbidden);
        } else {
            let source = fs::read_to_string(&path).unwrap();
            assert_eq!(forbidden_lines(&source, forbidden), [""; 0], "in {}", path.display());
            files += 1;
        }
    }
    files
}

fn check_module(module: &str, forbidden: &[&str]) {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(module);
    assert!(check_directory(&directory, forbidden) > 0);
}

#[test]
fn the_catalog_sees_the_cluster_only_through_its_view() {
    check_module("catalog", &["cluster", "manager"]);
}

#[test]
fn the_cluster_and_the_shared_base_import_nothing_above_them() {
    check_module("cluster", &["catalog", "manager"]);
    check_module("replicated", &["cluster", "catalog", "manager"]);
}

#[test]
fn an_import_past_the_view_is_noticed() {
    let forbidden = ["cluster", "manager"];
    let imports = "use crate::cluster::ClusterState;\nuse crate::cluster as c;\nuse super::super::manager::Leader;\n\
                   use crate::{cluster, rows};\nlet row = crate::cluster::grants::load(rows, name);";
    assert_eq!(forbidden_lines(imports, &forbidden).len(), 5);
    let allowed = "use crate::cluster::view::LeaderView;\nself.cluster.epoch(); // See cluster::leader.";
    assert_eq!(forbidden_lines(allowed, &forbidden), [""; 0]);
}
