//! Reads this crate's sources, and checks that its layers import in one direction only.

use std::fs;
use std::path::Path;

/// From the bottom up. A layer may name itself and those before it.
const LAYERS: [&str; 7] = ["base", "backend", "writeback", "vfs", "fuse", "block", "handover"];

/// The lines of `source` that reach a higher layer. `depth` is the number of modules between the file and the crate.
///
/// A path through the crate's root must name its layer at once. That rules out `crate::{…}` and the re-exports of
/// `lib.rs`, behind which an import could hide, and so does the limit on `super`.
fn violations(layer: usize, depth: usize, source: &str) -> Vec<String> {
    let allowed = &LAYERS[..=layer];
    let to_root = "super::".repeat(depth);
    let mut found = Vec::new();
    let mut in_test_module = false;
    for line in source.lines().filter(|line| !line.trim_start().starts_with("//")) {
        in_test_module |= line == "mod tests {";
        let escape = if in_test_module { format!("super::{to_root}") } else { to_root.clone() };
        let mut first_segments = line.split("crate::").skip(1).map(|path| path.split([':', ';']).next().unwrap());
        if line.contains(&escape) || first_segments.any(|segment| !allowed.contains(&segment)) {
            found.push(line.trim().to_owned());
        }
    }
    found
}

/// Returns the number of files that it has checked.
fn check_directory(layer: usize, depth: usize, directory: &Path) -> usize {
    let mut files = 0;
    for entry in fs::read_dir(directory).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            files += check_directory(layer, depth + 1, &path);
            continue;
        }
        let file_depth = if path.ends_with("mod.rs") { depth } else { depth + 1 };
        let found = violations(layer, file_depth, &fs::read_to_string(&path).unwrap());
        assert!(found.is_empty(), "{} imports against the order {LAYERS:?}: {found:?}", path.display());
        files += 1;
    }
    files
}

#[test]
fn layers_import_only_downwards() {
    let sources = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for entry in fs::read_dir(&sources).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        assert!(LAYERS.contains(&&*name) || name == "lib.rs" || name == "layering.rs", "{name} is in no layer");
    }
    for (layer, name) in LAYERS.into_iter().enumerate() {
        assert!(check_directory(layer, 1, &sources.join(name)) > 0, "{name} is empty");
    }
}

#[test]
fn an_import_against_the_order_is_found() {
    let writeback = LAYERS.iter().position(|layer| *layer == "writeback").unwrap();
    for line in [
        "use crate::vfs::FileSystem;",
        "use crate::{base, vfs};",
        "use crate::Keeper;",
        "use super::super::vfs::FileSystem;",
        "f(crate::base::A, crate::fuse::B);",
    ] {
        assert_eq!(violations(writeback, 2, line), [line]);
    }
    for line in ["use crate::base::CallId;", "use super::Inode;", "/// See [`crate::Keeper`].", "pub(crate) fn f() {}"]
    {
        assert!(violations(writeback, 2, line).is_empty(), "{line}");
    }
}
