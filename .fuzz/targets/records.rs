#![no_main]

libfuzzer_sys::fuzz_target!(
    init: trunkline_fuzz::sow("records", trunkline::fuzz::samples("records")),
    |bytes: &[u8]| trunkline::fuzz::records(bytes)
);
