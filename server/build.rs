//! Generates the code for what only servers exchange and store.

use std::path::PathBuf;

const STATE_PACKAGE: &str = "blobweave.state.v1";
/// The messages that are, or contain, rows of `cluster`. They are generated into a module that is private to
/// `cluster`, so that no other code can name them.
const CLUSTER_ROWS: [&str; 4] = ["Cluster", "Archive", "Events", "Point"];

fn generator() -> tonic_prost_build::Builder {
    tonic_prost_build::configure().bytes(".").btree_map(".").extern_path(".blobweave.v1", "::blobweave_proto::v1")
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    println!("cargo::rerun-if-changed=../proto/blobweave");
    let out_dir = PathBuf::from(std::env::var("OUT_DIR")?);
    let files =
        std::fs::read_dir("proto")?.map(|entry| entry.map(|entry| entry.path())).collect::<Result<Vec<_>, _>>()?;
    let mut compiler = protox::Compiler::new(["proto", "../proto"])?;
    compiler.include_imports(true).open_files(files)?;
    std::fs::write(out_dir.join("descriptors"), compiler.encode_file_descriptor_set())?;

    // Each of the two generators skips the messages that it is told are defined elsewhere.
    let descriptors = compiler.file_descriptor_set();
    let mut shared = generator();
    let mut cluster_rows = generator().build_client(false).build_server(false).out_dir(out_dir.join("cluster"));
    let state_files = descriptors.file.iter().filter(|file| file.package() == STATE_PACKAGE);
    for message in state_files.flat_map(|file| &file.message_type) {
        let name = message.name();
        let full_name = format!(".{STATE_PACKAGE}.{name}");
        if CLUSTER_ROWS.contains(&name) {
            shared = shared.extern_path(full_name, format!("crate::cluster::{name}"));
        } else {
            cluster_rows = cluster_rows.extern_path(full_name, format!("crate::replicated::record::{name}"));
        }
    }
    std::fs::create_dir_all(out_dir.join("cluster"))?;
    cluster_rows.compile_fds(descriptors.clone())?;
    shared.compile_fds(descriptors)?;
    Ok(())
}
