//! What the stores hold, and how they were written.

use std::fs;
use std::io::Write;
use std::path::Path;

use duplet::{Batch, Condition, Maintenance, Options, PutOptions, Replacement, Store};

pub struct Sample {
    pub name: &'static str,
    pub layout: &'static str,
    /// The layout of one object.
    other_layout: &'static str,
    /// From 1 MiB on, an object is cut into extents.
    large_bytes: usize,
}

pub const STORES: [Sample; 3] = [
    Sample { name: "simplex-3", layout: "simplex:3", other_layout: "rs:4+3", large_bytes: 70_000 },
    Sample { name: "fvy", layout: "fvy", other_layout: "copies:3", large_bytes: 110_000 },
    Sample { name: "rs-2-1", layout: "rs:2+1", other_layout: "simplex:2", large_bytes: 1_050_000 },
];

/// Each of those, in each format.
pub fn samples() -> impl Iterator<Item = (u8, &'static Sample)> {
    crate::FORMATS.into_iter().flat_map(|format| STORES.iter().map(move |sample| (format, sample)))
}

pub struct Object {
    pub key: &'static str,
    pub seed: usize,
    size: usize,
}

/// Differs from block to block, and compresses well.
pub fn bytes_of(object: &Object) -> Vec<u8> {
    (0..object.size).map(|at| (object.seed * 37 + at / 512 * 11 + at / 131_072) as u8).collect()
}

impl Sample {
    pub fn objects(&self) -> Vec<Object> {
        let all = [
            ("empty", 0, 0),
            ("inline/in a run", 1, 300),
            ("inline/in the journal", 2, 5000),
            ("large", 3, self.large_bytes),
            ("other layout", 4, 20_000),
            ("pinned", 5, 9000),
            ("shared/a", 6, 4097),
            ("shared/a copy", 6, 4097),
            ("shared/ünïcode", 7, 10_000),
        ];
        all.map(|(key, seed, size)| Object { key, seed, size }).into()
    }

    fn commit(&self, store: &Store, keys: &[&str], options: &PutOptions) {
        let mut batch = Batch::new();
        for &key in keys {
            let known = self.objects().into_iter().find(|object| object.key == key);
            let object = known.unwrap_or(Object { key: "", seed: 99, size: 700 });
            let mut writer =
                store.writer(options.clone().attribute("seed", object.seed.to_string())).unwrap();
            writer.write_all(&bytes_of(&object)).unwrap();
            batch.put(key, writer.finish().unwrap(), Condition::Always);
        }
        store.commit(batch).unwrap();
    }

    fn write(&self, directory: &Path) {
        let (plain, maintenance) = (PutOptions::new(), Maintenance::new());
        let options = Options::new().cell_bytes(4096).pack_bytes(600_000);
        let store = options.create(directory, &self.layout.parse().unwrap()).unwrap();
        self.commit(&store, &["empty", "inline/in a run", "deleted"], &plain);
        self.commit(
            &store,
            &["shared/a", "shared/ünïcode", "garbage"],
            &plain.clone().layout(store.layout()),
        );
        self.commit(&store, &["pinned"], &plain.clone().pinned(true));
        // This makes the checkpoint. What follows stays in the journal.
        assert!(store.compact(&maintenance).unwrap().failures.is_empty());
        self.commit(&store, &["large", "inline/in the journal"], &plain);
        self.commit(
            &store,
            &["other layout"],
            &plain.clone().layout(self.other_layout.parse().unwrap()),
        );
        let mut batch = Batch::new();
        batch.copy("shared/a", "shared/a copy", Condition::Absent);
        ["deleted", "garbage"].into_iter().for_each(|key| batch.delete(key, Condition::Always));
        store.commit(batch).unwrap();

        fs::remove_dir_all(directory.join("node-1")).unwrap();
        assert!(store.replace(&[Replacement::new("node-1")], &maintenance).unwrap().healthy);
        store.add([directory.join("added")]).unwrap();
        assert!(store.drain("node-0", &maintenance).unwrap().healthy);
        fs::remove_dir_all(directory.join("node-0")).unwrap();
        assert!(store.scrub(&maintenance).unwrap().healthy);

        let line =
            |info: duplet::Info| format!("{} {} {}\n", info.version(), info.size(), info.key());
        let listing: String = store.list("", None).map(|info| line(info.unwrap())).collect();
        fs::write(directory.join("listing.txt"), listing).unwrap();
        drop(store);
        remove_reserves(directory);
    }
}

/// The reserve is noise, which the next writer makes again.
pub fn remove_reserves(directory: &Path) {
    let files = walkdir::WalkDir::new(directory).into_iter().flatten();
    let reserves = files.filter(|file| file.file_name().to_string_lossy().starts_with("reserve-"));
    reserves.for_each(|file| fs::remove_file(file.path()).unwrap());
}

#[test]
#[ignore = "writes the stores of a new format into the directory DUPLET_NEW_FORMAT names"]
fn write_the_stores_of_a_new_format() {
    let directory = std::env::var_os("DUPLET_NEW_FORMAT").expect("DUPLET_NEW_FORMAT is not set");
    fs::create_dir(&directory).expect("the stores of a format are written only once");
    STORES.iter().for_each(|sample| sample.write(&Path::new(&directory).join(sample.name)));
    #[cfg(feature = "pir")]
    super::published::write(Path::new(&directory));
    #[cfg(feature = "serve")]
    super::history::writing::write(Path::new(&directory));
}
