//! Generates the gRPC code. protox parses the definitions, so no protoc is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let services = ["manager", "membership", "store"].map(|name| format!("blobweave/v1/{name}.proto"));
    tonic_prost_build::configure().bytes(".").btree_map(".").compile_fds(protox::compile(services, ["proto"])?)?;
    Ok(())
}
