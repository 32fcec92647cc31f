//! The tables of `docs/reference/performance.md` that need the core's own interfaces.
//!
//!     cargo bench --bench tables -- [efficiency] [hashing] [generator]

mod efficiency;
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
