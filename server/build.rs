//! Generates the code for what only servers exchange and store.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let folders = ["proto", "../client/proto"];
    folders.iter().for_each(|folder| println!("cargo::rerun-if-changed={folder}"));
    let files =
        std::fs::read_dir("proto")?.map(|entry| entry.map(|entry| entry.path())).collect::<Result<Vec<_>, _>>()?;
    let mut compiler = protox::Compiler::new(folders)?;
    compiler.include_imports(true).open_files(files)?;
    std::fs::write(format!("{}/descriptors", std::env::var("OUT_DIR")?), compiler.encode_file_descriptor_set())?;
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .extern_path(".blobweave.v1", "::blobweave_client::proto")
        .compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}
