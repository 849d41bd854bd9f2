//! Stores a directory, destroys as many nodes as the layout survives, reads everything back, and
//! rebuilds them. The directory is only read, and the store is temporary.
//!
//! ```text
//! cargo run --release --manifest-path examples/tour/Cargo.toml [DIRECTORY [LAYOUT]]
//! ```

use std::error::Error;
use std::fs::{self, File};
use std::io::{BufRead, Read};
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Instant;

use duplet::{Batch, Condition, Layout, Maintenance, Options, PutOptions, Replacement, Store};
use walkdir::WalkDir;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

/// Small objects wait in memory until their batch is committed.
const BATCH_BYTES: u64 = 8 << 20;
const BATCH_OBJECTS: usize = 4096;

fn main() -> ExitCode {
    match tour() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn tour() -> Result<()> {
    let mut arguments = std::env::args_os().skip(1);
    let checkout = env!("CARGO_MANIFEST_DIR").trim_end_matches("/examples/tour");
    let source = arguments.next().map_or(checkout.into(), PathBuf::from);
    let layout: Layout =
        arguments.next().unwrap_or("simplex:3".into()).to_string_lossy().parse()?;
    let keys = find_files(&source)?;

    let scratch = tempfile::tempdir()?;
    let home = scratch.path().join("store");
    let (nodes, losses, overhead) = (layout.nodes(), layout.survives(), layout.overhead());
    let disks: Vec<_> = (0..nodes).map(|n| scratch.path().join(format!("disk-{n}"))).collect();
    let store = Options::new().nodes(disks.clone()).create(&home, &layout)?;
    println!("1. Created a store on {nodes} directories, which stand for disks.");
    println!(
        "   In the layout {layout}, any {losses} may fail, for {overhead:.2} times the space."
    );

    let started = Instant::now();
    put_all(&store, &source, &keys)?;
    let status = store.status()?;
    let (files, size, time) = (status.objects, megabytes(status.bytes), started.elapsed());
    println!("2. Stored {files} files ({size}) from {source:?}, durably, in {time:.1?}.");
    let victims: Vec<_> =
        status.nodes[..losses].iter().filter_map(|node| node.name.as_deref()).collect();
    drop(store);

    disks[..losses].iter().try_for_each(fs::remove_dir_all)?;
    let store = Store::open(&home)?;
    let margin = store.status()?.survives;
    println!("3. Destroyed {}. The store can lose {margin} more.", victims.join(", "));

    let started = Instant::now();
    keys.iter().try_for_each(|key| compare(&store, &source, key))?;
    println!("4. Read all {files} files back, identical, in {:.1?}.", started.elapsed());

    let started = Instant::now();
    let replacements: Vec<_> = victims.into_iter().map(Replacement::new).collect();
    let report = store.replace(&replacements, &Maintenance::new())?;
    let (read, wrote) = (megabytes(report.bytes_read), megabytes(report.bytes_written));
    println!("5. Rebuilt them in {:.1?}: read {read}, wrote {wrote}.", started.elapsed());

    let report = store.scrub(&Maintenance::new())?;
    if !report.healthy {
        return Err(format!("the scrub found damage: {report:?}").into());
    }
    let (read, margin) = (megabytes(report.bytes_read), store.status()?.survives);
    println!("6. Scrubbed {read} and found no damage. Any {margin} disks may fail again.");
    Ok(())
}

/// The relative paths of the regular files in `source`, less build output and version control.
fn find_files(source: &Path) -> Result<Vec<String>> {
    let is_clutter = |name: &std::ffi::OsStr| name == "target" || name == ".git";
    let walk = WalkDir::new(source).min_depth(1).sort_by_file_name().into_iter();
    let mut keys = Vec::new();
    for entry in walk.filter_entry(|entry| !is_clutter(entry.file_name())) {
        let entry = entry?;
        if entry.file_type().is_file() {
            match entry.path().strip_prefix(source)?.to_str() {
                Some(key) => keys.push(key.to_owned()),
                None => eprintln!("skipped {:?}: a key must be UTF-8", entry.path()),
            }
        }
    }
    if keys.is_empty() {
        return Err(format!("{source:?} is not a directory with files in it").into());
    }
    Ok(keys)
}

fn put_all(store: &Store, source: &Path, keys: &[String]) -> Result<()> {
    let (mut batch, mut bytes) = (Batch::new(), 0);
    for key in keys {
        let mut writer = store.writer(PutOptions::new())?;
        bytes += writer.write_from(&mut open(source, key)?)?;
        batch.put(key, writer.finish()?, Condition::Absent);
        if bytes >= BATCH_BYTES || batch.len() >= BATCH_OBJECTS {
            store.commit(batch)?;
            (batch, bytes) = (Batch::new(), 0);
        }
    }
    store.commit(batch)?;
    Ok(())
}

fn compare(store: &Store, source: &Path, key: &str) -> Result<()> {
    let (mut stored, mut original) = (store.object(key)?.reader(), open(source, key)?);
    let mut expected = Vec::new();
    loop {
        let chunk = stored.fill_buf()?;
        // At the end, asking for one more byte shows that the original ends too.
        expected.clear();
        original.by_ref().take(chunk.len().max(1) as u64).read_to_end(&mut expected)?;
        if chunk != expected {
            return Err(format!("{key:?} differs from its file; did the file change?").into());
        } else if chunk.is_empty() {
            return Ok(());
        }
        stored.consume(expected.len());
    }
}

fn open(source: &Path, key: &str) -> Result<File> {
    let path = source.join(key);
    File::open(&path).map_err(|cause| format!("cannot read {path:?}: {cause}").into())
}

fn megabytes(bytes: u64) -> String {
    format!("{:.1} MB", bytes as f64 / 1e6)
}
