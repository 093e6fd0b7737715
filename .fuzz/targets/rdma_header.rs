#![no_main]

#[path = "../../rdma/tests/any_header/mod.rs"]
mod any_header;

libfuzzer_sys::fuzz_target!(
    init: trunkline_fuzz::sow("rdma_header", any_header::samples()),
    |bytes: &[u8]| any_header::check(bytes)
);
