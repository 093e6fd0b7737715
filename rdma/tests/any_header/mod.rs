//! What must hold for any bytes from a peer. The fuzz target `rdma_header` uses it too.

use trunkline_rdma::{CallLayout, Header, ReplyPlan, Settings};

const MAX_CALL_BYTES: usize = 1 << 16;

/// One with a read chunk, a write chunk and a reply chunk, and one that is all in a read chunk.
pub fn samples() -> Vec<Vec<u8>> {
    let short =
        [7, 1, 8, 0, 1, 4, 5, 64, 0, 0, 0, 1, 1, 6, 200, 0, 0, 0, 1, 1, 9, 2000, 0, 0, 7, 0];
    let long = [7, 1, 8, 1, 1, 0, 5, 64, 0, 0, 0, 0, 0u32];
    [&short[..], &long]
        .map(|words| words.iter().flat_map(|word| word.to_be_bytes()).collect())
        .into()
}

pub fn check(bytes: &[u8]) {
    assert!(Settings::parse(bytes).inline_bytes_to(Settings::BASIC) >= 1024);
    let Ok((header, inline)) = Header::decode(bytes) else { return };
    let mut again = vec![0; header.encoded_bytes()];
    assert_eq!(header.encode(&mut again), again.len());
    again.extend(inline);
    assert_eq!(Header::decode(&again).ok(), Some((header.clone(), inline)));
    if let Ok(layout) = CallLayout::new(&header, inline.len(), MAX_CALL_BYTES) {
        assert!(layout.bytes() <= MAX_CALL_BYTES);
        layout.fill_local(inline, &mut vec![0; layout.bytes()]);
        assert!(layout.remote().all(|(at, segment)| at + segment.len as usize <= layout.bytes()));
    }
    for len in [200, 2000] {
        if let Ok(plan) = ReplyPlan::new(header.clone(), len, std::iter::once(40..141), 1024, 1) {
            plan.reduce([&vec![0; len][..]], &mut vec![0; plan.reduced_bytes()]);
        }
    }
}
