//! The performance table: each row times duplet beside a peer or a floor.
//!
//! Two programs run it. `cargo bench` has only the peer that duplet depends on anyway; the package
//! in `benches/peers` adds the others.

mod chart;
pub mod coding;
mod floor;
mod gets;
mod in_memory;
mod layered;
mod many_keys;
mod many_objects;
mod many_packs;
mod mount;
mod overwrites;
mod page;
mod probe;
mod puts;
mod report;
mod row;
mod s3;
mod simulated;
mod small_objects;
mod snapshots;
mod streams;
mod svg;
mod sweep;
pub mod timing;
mod trees;
mod trial;
mod turns;
// `duplet bench` runs the same workloads, and uses some that the table does not.
#[allow(dead_code)]
#[path = "../../src/bin/duplet/bench/workloads/mod.rs"]
mod workloads;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;
use std::{fs, io};

use clap::Parser;
use duplet::Layout;
pub use in_memory::Peer;
use page::Section;
use report::{MAIN_LAYOUTS, Results};
use row::Row;
use sweep::Sweep;
use trial::{Settings, Trial};

const EVERY_ROW: &str = "rows";

/// What the program that runs the table brings to it.
pub struct Host {
    pub peers: Vec<Peer>,
    /// For the layered code on twelve nodes.
    pub wide_peer: Option<Peer<{ coding::WIDE_DATA }>>,
    /// The rows to run when none is named; all if this is empty.
    pub default_rows: &'static [&'static str],
    /// The `duplet` command, built for release.
    pub command: Option<PathBuf>,
}

/// Times duplet beside its peers and floors, and prints the ratios as Markdown
#[derive(Parser)]
struct Arguments {
    /// A row's name, the start of several rows' names, "sweep", "layered", "rows" for all but those two, or "all"
    rows: Vec<String>,
    /// List the rows
    #[arg(long)]
    list: bool,
    /// The layouts; the second skips the slow rows, and later ones run only on simulated disks
    #[arg(long = "layout", value_name = "SPEC", default_values = ["simplex:3", "fvy", "rs:4+3", "copies:4"])]
    layouts: Vec<Layout>,
    #[command(flatten)]
    settings: Settings,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Draw the chart into this file
    #[arg(long, value_name = "SVG")]
    chart: Option<PathBuf>,
    /// Write the results into this page, and draw the charts beside it
    #[arg(long, value_name = "MARKDOWN")]
    page: Option<PathBuf>,
    /// Passed by `cargo bench`
    #[arg(long, hide = true)]
    bench: bool,
}

pub fn main(host: Host) -> ExitCode {
    let outcome = probe::run_if_asked().unwrap_or_else(|| run(Arguments::parse(), host));
    outcome
        .inspect_err(|error| eprintln!("error: {error}"))
        .map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS)
}

fn run(mut arguments: Arguments, host: Host) -> io::Result<()> {
    let mut rows = in_memory::rows(&host.peers);
    rows.extend([streams::rows(), gets::rows(), small_objects::rows()].into_iter().flatten());
    // The later rows take minutes, and most of them measure the catalog more than the code.
    for row in &mut rows {
        row.most_layouts = MAIN_LAYOUTS;
    }
    for more in [
        simulated::rows,
        puts::rows,
        trees::rows,
        mount::rows,
        s3::rows,
        many_objects::rows,
        snapshots::rows,
        overwrites::rows,
        many_packs::rows,
        many_keys::rows,
    ] {
        rows.extend(more());
    }
    if arguments.list {
        rows.iter()
            .for_each(|row| println!("{:26}{}, against {}", row.name, row.what, row.against));
        println!("{:26}{}", sweep::NAME, sweep::DESCRIPTION);
        layered::PARTS.iter().for_each(|[name, what]| println!("{name:26}{what}"));
        return Ok(());
    }
    if arguments.rows.is_empty() {
        arguments.rows = host.default_rows.iter().map(|&name| name.into()).collect();
    }
    if let Some(page) = &arguments.page {
        Section::read(page, report::SECTION)?;
        Section::read(page, sweep::NAME)?;
        Section::read(page, layered::NAME)?;
    }
    arguments.settings.command = arguments.settings.command.or(host.command);

    let Arguments { rows: mut words, layouts, settings, json, chart, page, .. } = arguments;
    if words.is_empty() || words.iter().any(|word| word == "all") {
        words = vec![EVERY_ROW.into(), sweep::NAME.into(), layered::NAME.into()];
    }
    let has_sweep = words.extract_if(.., |word| word == sweep::NAME).count() > 0;
    let layered_parts = layered::Tables::take_wanted(&mut words);
    let names = select(&rows, &words)?;
    let rows = rows.into_iter().map(|row| (row, Vec::new())).collect();
    let mut results = Results { layouts, rows, shrink: settings.shrink, kept: Default::default() };
    let mut failures = measure(&mut results, &names, &settings);
    let layered = layered::Tables::measure(layered_parts, host.wide_peer.as_ref(), &settings);
    let layered = layered.unwrap_or_else(|error| {
        eprintln!("the tables for layered codes failed: {error}");
        failures += 1;
        layered::Tables::default()
    });
    let sweep =
        has_sweep.then(|| Sweep::measure(&Trial::new(results.layouts[0].clone(), settings)));
    let sweep = sweep.transpose().unwrap_or_else(|error| {
        eprintln!("the sweep failed: {error}");
        failures += 1;
        None
    });

    if json {
        let mut json = results.json();
        json[sweep::NAME] = sweep.as_ref().map(Sweep::json).into();
        json[layered::NAME] = layered.json();
        println!("{json}");
    } else {
        println!(
            "{}\n{}\n{}",
            results.markdown(),
            layered.markdown(),
            sweep.as_ref().map(Sweep::markdown).unwrap_or_default()
        );
    }
    if let Some(chart) = &chart {
        fs::write(chart, chart::draw(&results))?;
    }
    if let Some(page) = &page {
        layered.write_page(page)?;
    }
    if let Some((page, sweep)) = page.as_ref().zip(sweep) {
        sweep.write_page(page)?;
    }
    if let Some(page) = page.filter(|_| !names.is_empty()) {
        results.write_page(&page, &names)?;
    }
    if failures > 0 {
        return Err(io::Error::other(format!("{failures} of the measurements failed; see above")));
    }
    Ok(())
}

/// The names of the rows that `words` ask for.
fn select(rows: &[Row], words: &[String]) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for word in words {
        let is_name = rows.iter().any(|row| row.name == *word);
        let matches = |name: &String| {
            word == EVERY_ROW || if is_name { name == word } else { name.starts_with(word) }
        };
        let count = names.len();
        names.extend(rows.iter().map(|row| row.name.clone()).filter(matches));
        if names.len() == count {
            return Err(io::Error::other(format!("no row is called {word:?}; --list shows them")));
        }
    }
    Ok(names)
}

/// Goes layout by layout, so that rows can share a filled store. Returns the number of failures.
fn measure(results: &mut Results, names: &[String], settings: &Settings) -> usize {
    let mut failures = 0;
    for (column, layout) in results.layouts.iter().enumerate() {
        let mut trial = Trial::new(layout.clone(), settings.clone());
        for (row, all) in &mut results.rows {
            let started = Instant::now();
            let applies = names.contains(&row.name) && column < row.most_layouts;
            let outcome = applies.then(|| (row.measure)(&mut trial));
            let label =
                format!("[{:5.1} s] {} on {layout}", started.elapsed().as_secs_f64(), row.name);
            match &outcome {
                Some(Ok(result)) => {
                    eprintln!("{label}: {:.2}x ({})", result.ratio(), result.details())
                }
                Some(Err(error)) => eprintln!("{label} failed: {error}"),
                None => {}
            }
            failures += usize::from(matches!(outcome, Some(Err(_))));
            all.push(outcome.and_then(Result::ok));
        }
    }
    failures
}
