#![no_main]

libfuzzer_sys::fuzz_target!(
    init: trunkline_fuzz::sow("compound", trunkline::fuzz::samples("compound")),
    |bytes: &[u8]| trunkline::fuzz::compound(bytes)
);
