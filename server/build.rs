//! Generates the code for what only servers exchange and store.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    println!("cargo::rerun-if-changed=../proto/blobweave");
    let files =
        std::fs::read_dir("proto")?.map(|entry| entry.map(|entry| entry.path())).collect::<Result<Vec<_>, _>>()?;
    let mut compiler = protox::Compiler::new(["proto", "../proto"])?;
    compiler.include_imports(true).open_files(files)?;
    std::fs::write(format!("{}/descriptors", std::env::var("OUT_DIR")?), compiler.encode_file_descriptor_set())?;
    tonic_prost_build::configure()
        .bytes(".")
        .btree_map(".")
        .extern_path(".blobweave.v1", "::blobweave_proto::v1")
        .compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}
