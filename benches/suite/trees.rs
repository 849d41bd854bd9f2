//! The rows about `duplet put -r` and `mv -r`, which run the command.

use std::path::Path;
use std::process::Command;
use std::{fs, io};

use tempfile::TempDir;

use super::row::{Measured, Row, Target::AtLeast};
use super::streams::write_coded;
use super::trial::Trial;
use super::turns::median_costs;
use super::workloads::cache::files_under;
use super::workloads::{Cost, Noise, cost_of, small_key};

pub fn rows() -> Vec<Row> {
    vec![
        Row::new(
            [
                "tree",
                "`put -r` of 100,000 files of 1 KiB, into under 1,000 files",
                "`cp -r` and `sync`",
            ],
            AtLeast(1.0),
            small_files,
        ),
        Row::new(
            [
                "tree-photos",
                "`put -r` of 300 files of 1 to 5 MB",
                "as many coded bytes, written and synced",
            ],
            AtLeast(0.9),
            photos,
        ),
        Row::new(
            ["tree-move", "`mv -r` of 100,000 files of 1 KiB", "`put -r` of them"],
            AtLeast(10.0),
            move_small_files,
        ),
    ]
}

fn small_files(trial: &mut Trial) -> io::Result<Measured> {
    let files = trial.settings.shrunk(100_000) as usize;
    let source = tree_of(trial, &vec![1024; files])?;

    // Everything stays until the end: ext4 is slow to create files where it has just deleted some.
    let copies = trial.scratch()?;
    let new_place = || copies.path().join(format!("{:016x}", fastrand::u64(..)));
    let mut stored_files = 0;
    let mut by_duplet = || {
        let store = new_place();
        let cost = put_tree(trial, source.path(), &store)?;
        stored_files = files_under(&store)?.len();
        Ok(cost)
    };
    let mut by_copying = || {
        trial.settle();
        let cost = run(Command::new("cp").arg("-r").args([source.path(), &new_place()]))?;
        Ok(cost + run(&mut Command::new("sync"))?)
    };
    let costs = median_costs(trial.settings.rounds.into(), [&mut by_duplet, &mut by_copying])?;
    let measured = Measured::per_second(files, costs);
    Ok(measured.remark(format!("{stored_files} files")).provided(stored_files < 1000))
}

/// Each move is of a tree that has just been put into a new store.
fn move_small_files(trial: &mut Trial) -> io::Result<Measured> {
    let files = trial.settings.shrunk(100_000) as usize;
    let (source, stores) = (tree_of(trial, &vec![1024; files])?, trial.scratch()?);
    let new_store = || stores.path().join(format!("{:016x}", fastrand::u64(..)));
    let mut by_moving = || {
        let store = new_store();
        put_tree(trial, source.path(), &store)?;
        trial.settle();
        run(command(trial)?.args(["mv", "-r"]).arg(&store).args(["tree", "moved"]))
    };
    let mut by_putting = || put_tree(trial, source.path(), &new_store());
    let costs = median_costs(trial.settings.rounds.into(), [&mut by_moving, &mut by_putting])?;
    Ok(Measured::per_second(files, costs))
}

fn photos(trial: &mut Trial) -> io::Result<Measured> {
    let mut random = fastrand::Rng::with_seed(1);
    let sizes = (0..trial.settings.shrunk(300)).map(|_| random.usize(1_000_000..=5_000_000));
    let sizes: Vec<usize> = sizes.collect();
    let (source, bytes) = (tree_of(trial, &sizes)?, sizes.iter().sum::<usize>() as u64);
    let mut by_duplet = || put_tree(trial, source.path(), &trial.scratch()?.path().join("store"));
    let rounds = trial.settings.rounds.into();
    let costs = median_costs(rounds, [&mut by_duplet, &mut || write_coded(trial, bytes)])?;
    Ok(Measured::rates(bytes, costs))
}

/// Files of these sizes, which the system then has in its cache.
fn tree_of(trial: &Trial, sizes: &[usize]) -> io::Result<TempDir> {
    let (tree, mut offset) = (trial.scratch()?, 0);
    let noise = Noise::covering(sizes.iter().copied().max().unwrap_or_default());
    for (number, &bytes) in sizes.iter().enumerate() {
        let path = tree.path().join(small_key(number));
        fs::create_dir_all(path.parent().expect("a key has folders"))?;
        fs::write(path, noise.at(offset, bytes))?;
        offset += bytes as u64;
    }
    Ok(tree)
}

/// Makes a new store, and measures the put of `tree` into it.
fn put_tree(trial: &Trial, tree: &Path, store: &Path) -> io::Result<Cost> {
    run(command(trial)?.arg("init").arg(store).args(["--layout", &trial.layout.to_string()]))?;
    trial.settle();
    run(command(trial)?.args(["put", "-r"]).args([store, Path::new("tree"), tree]))
}

fn command(trial: &Trial) -> io::Result<Command> {
    let missing = || io::Error::other("this row runs the duplet command; name it with --command");
    trial.settings.command.as_deref().map(Command::new).ok_or_else(missing)
}

fn run(command: &mut Command) -> io::Result<Cost> {
    cost_of(|| {
        let output = command.output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        let failure = || io::Error::other(format!("{command:?} failed: {}", complaint.trim()));
        output.status.success().then_some(()).ok_or_else(failure)
    })
}
