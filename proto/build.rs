//! Generates the gRPC code. protox parses the definitions, so no protoc is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=blobweave");
    let mut compiler = protox::Compiler::new(["."])?;
    let services = ["manager", "membership", "multiplex", "store"].map(|name| format!("blobweave/v1/{name}.proto"));
    compiler.include_imports(true).include_source_info(true).open_files(services)?;
    std::fs::write(format!("{}/descriptors", std::env::var("OUT_DIR")?), compiler.encode_file_descriptor_set())?;
    let generator = tonic_prost_build::configure().bytes(".").btree_map(".");
    generator.codec_path("crate::codec::CountingCodec").compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}
