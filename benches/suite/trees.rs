//! The rows about `duplet put -r` and `mv -r`, which run the command.

use std::path::Path;
use std::process::Command;
use std::{fs, io};

use super::row::{Measured, Row, Target::AtLeast};
use super::streams::write_coded;
use super::trial::Trial;
use super::turns::median_costs;
use super::workloads::cache::files_under;
use super::workloads::{Cost, Noise, SMALL_BYTES, Scratch, cost_of, small_key};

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

/// Plain files to put.
pub struct Tree {
    pub dir: Scratch,
    pub files: usize,
    bytes: u64,
}

impl Tree {
    /// Files of these sizes, which the system then has in its cache.
    pub fn new(trial: &Trial, sizes: &[usize]) -> io::Result<Self> {
        let (dir, mut bytes) = (trial.scratch()?, 0);
        let noise = Noise::covering(sizes.iter().copied().max().unwrap_or_default());
        for (number, &size) in sizes.iter().enumerate() {
            let path = dir.path().join(small_key(number));
            fs::create_dir_all(path.parent().expect("a key has folders"))?;
            fs::write(path, noise.at(bytes, size))?;
            bytes += size as u64;
        }
        Ok(Self { dir, files: sizes.len(), bytes })
    }

    /// Makes the one of small files, unless an earlier row has.
    pub fn of_small_files(trial: &mut Trial) -> io::Result<(&Self, &Trial)> {
        if trial.small_tree.is_none() {
            let sizes = vec![1024; trial.settings.shrunk(100_000) as usize];
            trial.small_tree = Some(Self::new(trial, &sizes)?);
        }
        Ok((trial.small_tree.as_ref().expect("just made"), trial))
    }
}

fn small_files(trial: &mut Trial) -> io::Result<Measured> {
    let (source @ &Tree { files, .. }, trial) = Tree::of_small_files(trial)?;

    // Everything stays until the end: ext4 is slow to create files where it has just deleted some.
    let copies = trial.scratch()?;
    let new_place = || copies.path().join(format!("{:016x}", fastrand::u64(..)));
    let mut stored_files = 0;
    let mut by_duplet = || {
        let store = new_place();
        let cost = put_tree(trial, source, &store)?;
        stored_files = files_under(&store)?.len();
        Ok(cost)
    };
    let mut by_copying = || {
        trial.settle_to_write((files * SMALL_BYTES) as u64)?;
        let cost = run(Command::new("cp").arg("-r").args([source.dir.path(), &new_place()]))?;
        Ok(cost + run(&mut Command::new("sync"))?)
    };
    let costs = median_costs(trial.settings.rounds.into(), [&mut by_duplet, &mut by_copying])?;
    let measured = Measured::per_second(files, costs);
    Ok(measured.remark(format!("{stored_files} files")).provided(stored_files < 1000))
}

/// Each move is of a tree that has just been put into a new store.
fn move_small_files(trial: &mut Trial) -> io::Result<Measured> {
    let (source, trial) = Tree::of_small_files(trial)?;
    let stores = trial.scratch()?;
    let new_store = || stores.path().join(format!("{:016x}", fastrand::u64(..)));
    let mut by_moving = || {
        let store = new_store();
        put_tree(trial, source, &store)?;
        trial.settle();
        run(command(trial)?.args(["mv", "-r"]).arg(&store).args(["tree", "moved"]))
    };
    let mut by_putting = || put_tree(trial, source, &new_store());
    let costs = median_costs(trial.settings.rounds.into(), [&mut by_moving, &mut by_putting])?;
    Ok(Measured::per_second(source.files, costs))
}

fn photos(trial: &mut Trial) -> io::Result<Measured> {
    let mut random = fastrand::Rng::with_seed(1);
    let sizes = (0..trial.settings.shrunk(300)).map(|_| random.usize(1_000_000..=5_000_000));
    let source = Tree::new(trial, &sizes.collect::<Vec<_>>())?;
    let bytes = source.bytes;
    let mut stores = Vec::new();
    let mut by_duplet = || {
        let store = stores.push_mut(trial.scratch()?).path().join("store");
        put_tree(trial, &source, &store)
    };
    let rounds = trial.settings.rounds.into();
    let costs = median_costs(rounds, [&mut by_duplet, &mut || write_coded(trial, bytes)])?;
    Ok(Measured::rates(bytes, costs))
}

/// Makes a new store, and measures the put of `tree` into it.
pub fn put_tree(trial: &Trial, tree: &Tree, store: &Path) -> io::Result<Cost> {
    run(command(trial)?.arg("init").arg(store).args(["--layout", &trial.layout.to_string()]))?;
    trial.settle_to_write(trial.coded(tree.bytes))?;
    run(command(trial)?.args(["put", "-r"]).args([store, Path::new("tree"), tree.dir.path()]))
}

pub fn command(trial: &Trial) -> io::Result<Command> {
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
