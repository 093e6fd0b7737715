//! What a whole server costs as its state grows, and how one client's load bears on another.
//!
//!     cargo bench --features measure --bench whole [-- freeze | growth | isolation | memory | scaling | soak]

mod freeze;
mod isolation;
mod process;
mod scale;
mod scaling;
mod soak;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;
type Scenario = (&'static str, fn() -> Result);

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SCENARIOS: [Scenario; 6] = [
    ("memory", scale::memory),
    ("growth", scale::growth),
    ("scaling", scaling::run),
    ("isolation", isolation::run),
    ("freeze", freeze::run),
    ("soak", soak::run),
];

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures: Vec<_> = figures.collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn main() -> Result {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if let Some(word) = chosen.iter().find(|word| SCENARIOS.iter().all(|(name, _)| name != word)) {
        return Err(format!(
            "there is no {word}; give memory, growth, scaling, isolation, freeze or soak"
        )
        .into());
    }
    for (name, run) in SCENARIOS {
        if chosen.is_empty() || chosen.iter().any(|word| word == name) {
            println!("\n{name}");
            run()?;
        }
    }
    Ok(())
}
