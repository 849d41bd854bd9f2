//! Every kind of layout holds real data, whatever becomes of its name.

use std::path::PathBuf;

use duplet::{Layout, Maintenance, Options, Replacement, Store};

use crate::files::from_text;
use crate::layout;

fn loses_its_limit_and_is_rebuilt(layout: Layout) {
    let directory = tempfile::tempdir().unwrap();
    let home = directory.path().join("store");
    let nodes: Vec<PathBuf> =
        (0..layout.nodes()).map(|x| directory.path().join(x.to_string())).collect();
    let mut bytes = vec![0; (1 << 20) + 12_345];
    fastrand::Rng::with_seed(6).fill(&mut bytes);
    Options::new().nodes(nodes.clone()).create(&home, &layout).unwrap().put("key", &bytes).unwrap();

    let lost = &nodes[..layout.survives()];
    lost.iter().for_each(|node| std::fs::remove_dir_all(node).unwrap());
    let store = Store::open(&home).unwrap();
    assert_eq!(store.layout(), layout);
    assert!(store.get("key").unwrap() == bytes, "{layout}");

    lost.iter().for_each(|node| std::fs::create_dir(node).unwrap());
    let replacements: Vec<_> =
        (0..lost.len()).map(|x| Replacement::new(format!("node-{x}"))).collect();
    assert!(store.replace(&replacements, &Maintenance::new()).unwrap().healthy, "{layout}");
    drop(store);
    nodes.iter().rev().take(lost.len()).for_each(|node| std::fs::remove_dir_all(node).unwrap());
    assert!(Store::open(&home).unwrap().get("key").unwrap() == bytes, "{layout}");
}

#[test]
fn the_baselines_and_the_table_store_data() {
    for spec in ["copies:3", "rs:4+3", "direct:5,3", "direct:6,4", "best:6,3", "best:10,4"] {
        loses_its_limit_and_is_rebuilt(layout(spec));
    }
}

/// The files are deleted before the stores are made.
#[test]
fn a_file_layout_outlives_its_file() {
    for text in ["x1,x3+x4\nx2,x4+x5\nx3,x5+x1\nx4,x1+x2\nx5,x2+x3", "x1\nx2\nx3\nx1+x2+x3"] {
        loses_its_limit_and_is_rebuilt(from_text(text.as_bytes()).unwrap());
    }
}
