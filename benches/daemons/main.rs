//! Benchmarks of real daemons, each beside its yardstick in the same run. Linux only.
//!
//!     cargo bench --bench daemons -- delivery
//!     cargo bench --bench daemons -- throughput

#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/daemons/clients.rs"]
mod clients;
mod delivery;
#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/daemons/proxy.rs"]
mod proxy;
#[path = "../../tests/support/mod.rs"]
mod support;
mod throughput;

fn main() {
    let asked = |name: &str| std::env::args().any(|argument| argument == name);
    let all = !asked("delivery") && !asked("throughput");
    if all || asked("delivery") {
        delivery::run();
    }
    if all || asked("throughput") {
        throughput::run();
    }
}
