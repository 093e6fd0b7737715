#![no_main]

libfuzzer_sys::fuzz_target!(
    init: trunkline_fuzz::sow("rpc", trunkline::fuzz::samples("rpc")),
    |bytes: &[u8]| trunkline::fuzz::rpc(bytes)
);
