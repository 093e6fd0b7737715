//! Sound headers, changed at random from a fixed seed.

mod any_header;

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn any_header_is_refused_or_stays_within_its_bounds(
        mut bytes in select(any_header::samples()),
        edits in proptest::collection::vec((any::<Index>(), prop_oneof![0..3u8, any::<u8>()]), 0..5),
    ) {
        for (at, byte) in edits {
            *at.get_mut(&mut bytes) = byte;
        }
        any_header::check(&bytes);
    }
}
