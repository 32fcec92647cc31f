//! The `qdistill` command.

use std::process::ExitCode;

use mimalloc::MiMalloc;
use zeroizing_alloc::ZeroAlloc;

/// Keys pass through buffers of gRPC, TLS and JSON libraries that do not wipe them. This does, on release.
/// mimalloc reuses freed pages, which spares long blocks many page faults. Its huge pages are off:
/// they cost short runs time and memory, and gain long blocks little or nothing.
#[global_allocator]
static ALLOCATOR: ZeroAlloc<MiMalloc> = ZeroAlloc(MiMalloc);

fn main() -> ExitCode {
    qdistill::run_command_line()
}
