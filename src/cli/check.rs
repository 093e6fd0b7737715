//! `trunkline check`.

use std::path::PathBuf;

use super::serve::Overrides;
use super::table::joined;
use super::{Result, print_json, print_line, settings, values};

#[derive(clap::Args)]
pub struct Args {
    /// The config file
    #[arg(value_parser = values::path())]
    file: PathBuf,
    /// Print JSON instead of tables
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result {
    let plan = Overrides::default().load(&args.file)?.builder.plan()?;
    values::warn(&plan.warnings);
    if args.json {
        return print_json(&plan);
    }
    let cores = if plan.cores.is_empty() { "all".into() } else { joined(&plan.cores) };
    let metrics = plan.metrics.map_or("off".into(), |address| format!("http://{address}/metrics"));
    let migrations =
        plan.migration.map_or("none are taken".into(), |address| format!("taken at {address}"));
    let callbacks =
        if plan.call_back_anywhere { "to any address" } else { "to the client's own address" };
    print_line(format_args!(
        "The config is valid.\nState directory  {}\nLease            {} s\nCores            {cores}\n\
         Callbacks        {callbacks}\nMetrics          {metrics}\nMigrations       {migrations}\n\
         Server scope     {}",
        plan.state_dir.unwrap_or_default(),
        plan.lease_seconds,
        plan.server_scope.as_deref().unwrap_or("its own"),
    ))?;
    settings::print(&plan.endpoints, &plan.exports)
}
