#![no_main]

libfuzzer_sys::fuzz_target!(
    init: trunkline_fuzz::sow("handle", trunkline::fuzz::samples("handle")),
    |bytes: &[u8]| trunkline::fuzz::handle(bytes)
);
