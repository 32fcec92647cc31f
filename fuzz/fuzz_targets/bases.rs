#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| qdistill_fuzz::bases(data));
