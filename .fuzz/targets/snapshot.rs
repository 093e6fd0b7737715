#![no_main]

libfuzzer_sys::fuzz_target!(
    init: trunkline_fuzz::sow("snapshot", trunkline::fuzz::samples("snapshot")),
    |bytes: &[u8]| trunkline::fuzz::snapshot(bytes)
);
