//! The `qdistill` command.

use std::alloc::System;
use std::process::ExitCode;

use zeroizing_alloc::ZeroAlloc;

/// Keys pass through buffers of gRPC, TLS and JSON libraries that do not wipe them. This does, on release.
#[global_allocator]
static ALLOCATOR: ZeroAlloc<System> = ZeroAlloc(System);

fn main() -> ExitCode {
    qdistill::run_command_line()
}
