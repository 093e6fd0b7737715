//! Starts each target's corpus.

/// Writes samples into the corpus of `target`, before libFuzzer reads it.
pub fn sow(target: &str, samples: Vec<Vec<u8>>) {
    let corpus = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    std::fs::create_dir_all(&corpus).expect("a corpus directory");
    for (number, sample) in samples.into_iter().enumerate() {
        std::fs::write(corpus.join(format!("sample-{number}")), sample).expect("room for a sample");
    }
}
