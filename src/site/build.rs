//! Generates the gRPC clients and servers of `proto/`, over the messages that the core generates.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

use prost::Message;

/// A link to `proto/` of the repository, through which a packaged crate gets its own copy.
const PROTO_FOLDER: &str = "proto-files";
const FILES: [&str; 8] =
    ["account", "block", "ingest", "keys", "peer", "relay", "report", "status"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed={PROTO_FOLDER}");
    let files = FILES.map(|name| format!("qdistill/v1/{name}.proto"));
    let descriptors = protox::compile(files, [PROTO_FOLDER])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), descriptors.encode_to_vec())?;
    // Indented comments would be run as examples.
    let services = descriptors.file.iter().flat_map(|file| &file.service);
    let services = services.map(|service| format!(".qdistill.v1.{}", service.name()));
    tonic_prost_build::configure()
        .extern_path(".qdistill.v1", "::qdistill_core::proto")
        .disable_comments(services)
        .compile_fds(descriptors)?;
    Ok(())
}
