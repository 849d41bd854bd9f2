//! Imports go one way only, as docs/architecture.md says.

use std::path::Path;

/// Lowest first. The fronts in one layer do not use each other either.
const LAYERS: [&[&str]; 17] = [
    &["layout"],
    &["codec"],
    &["format"],
    &["runtime"],
    &["node"],
    &["cluster"],
    &["log"],
    &["index"],
    &["pack"],
    &["catalog"],
    &["objects"],
    &["snapshots"],
    &["health"],
    &["maintenance"],
    &["store"],
    &["adapter", "pir", "testing", "tree"],
    &["mount"],
];

/// The names at the crate's root that belong to the store.
const STORE_TYPES: [&str; 2] = ["Store", "Options"];

#[test]
fn no_layer_imports_from_one_above_it() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut files_read, mut breaches) = (0, Vec::new());
    for (level, folder) in
        LAYERS.iter().enumerate().flat_map(|(level, all)| all.iter().map(move |it| (level, it)))
    {
        let mut above: Vec<&str> =
            LAYERS[level..].concat().into_iter().filter(|other| other != folder).collect();
        if matches!(*folder, "tree" | "mount") {
            // It uses only what the crate's root exports, as any other program would.
            above.extend(LAYERS[..level].concat().into_iter().filter(|&it| it != "tree"));
        } else if above.contains(&"store") {
            above.extend(STORE_TYPES);
        }
        for file in walkdir::WalkDir::new(source.join(folder)).into_iter().flatten() {
            let Ok(text) = std::fs::read_to_string(file.path()) else { continue };
            // Tests may use whatever they like.
            let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let is_test =
                file.path().strip_prefix(&source).unwrap().to_string_lossy().contains("tests");
            let lines =
                code.lines().filter(|line| !is_test && !line.trim_start().starts_with("//"));
            let used = lines.flat_map(|line| line.split("crate::").skip(1));
            let names = used.flat_map(|path| match path.strip_prefix('{') {
                Some(list) => list.split(['}', ',']).map(str::trim).collect(),
                None => path.split(|c: char| !c.is_alphanumeric()).take(1).collect::<Vec<_>>(),
            });
            breaches.extend(
                names
                    .filter(|name| above.contains(name))
                    .map(|name| format!("{:?} uses {name}", file.path())),
            );
            files_read += 1;
        }
    }
    assert!(files_read > 50, "the source was not found");
    assert!(breaches.is_empty(), "{breaches:#?}");
}
