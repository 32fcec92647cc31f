//! The tables of `docs/reference/performance.md` that need the library's private modules, whose source is
//! compiled in.
//!
//!     cargo bench --bench tables -- [efficiency] [hashing] [generator]
#![allow(unused, missing_docs, reason = "the library's own modules")]

#[path = "../../src/bits/mod.rs"]
mod bits;
#[path = "../../src/chart/mod.rs"]
mod chart;
#[path = "../../src/cores/mod.rs"]
mod cores;
#[path = "../../src/entropy/mod.rs"]
mod entropy;
#[path = "../../src/gf2/mod.rs"]
mod gf2;
#[path = "../../src/hash/mod.rs"]
mod hash;
#[path = "../../src/length/mod.rs"]
mod length;
#[path = "../../src/reconcile/mod.rs"]
mod reconcile;
#[path = "../../src/simd.rs"]
mod simd;

#[warn(unused)]
mod efficiency;
#[warn(unused)]
mod rates;

fn main() {
    let tables: [(&str, fn()); 3] = [
        ("efficiency", efficiency::print),
        ("hashing", rates::print_hashing),
        ("generator", rates::print_generator),
    ];
    let asked = |name: &str| std::env::args().any(|argument| argument == name);
    let all = !tables.iter().any(|table| asked(table.0));
    tables.iter().filter(|table| all || asked(table.0)).for_each(|table| table.1());
}
