//! Writes the generated YAML into the repository whose root is the first argument. `make generate` runs it.

use std::error::Error;
use std::path::PathBuf;

use blobweave_crds::GeneratedFile;

fn main() -> Result<(), Box<dyn Error>> {
    let root = PathBuf::from(std::env::args_os().nth(1).ok_or("usage: generate-crds REPOSITORY")?);
    for GeneratedFile { path, contents } in blobweave_crds::generated_files()? {
        std::fs::write(root.join(path), contents).map_err(|error| format!("cannot write {path}: {error}"))?;
    }
    Ok(())
}
