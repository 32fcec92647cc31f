//! Benchmarks of real daemons, each beside its yardstick in the same run. Linux only.
//!
//!     cargo bench --bench daemons -- delivery
//!     cargo bench --bench daemons -- throughput [cascade/3.2e7/1.0e6/20]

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
        let filters: Vec<_> = std::env::args().skip(1).filter(|word| word.contains('/')).collect();
        throughput::run(&filters);
    }
}
