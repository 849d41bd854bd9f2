//! Every kind of layout holds real data, whatever becomes of its name.

use std::path::PathBuf;
use std::time::Duration;

use duplet::testing::{SimNode, simulate, sleep};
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

#[test]
fn layered_codes_store_data() {
    for shape in ["5,3", "6,4", "7,3", "8,2", "12,3", "10,3,3"] {
        loses_its_limit_and_is_rebuilt(layout(&format!("layered:{shape}")));
    }
}

#[test]
fn rebuilding_a_layered_node_reads_twice_its_bytes_from_all_the_others() {
    let (layout, nodes) = (layout("layered:12,3"), SimNode::many(12));
    let options = Options::new().nodes(&nodes).cell_bytes(4096);
    let store = options.clone().create_on_nodes(&layout).unwrap();
    // One pack's groups need not reach every node, but packs vary the order of their columns.
    for key in 0..8 {
        store.put(&key.to_string(), &vec![key; 4 * layout.parts() * 4096]).unwrap();
    }
    drop(store);
    nodes[0].wipe();
    let store = options.open_on_nodes().unwrap();
    nodes.iter().for_each(|node| _ = node.take_counts());
    assert!(store.replace(&[Replacement::new("node-0")], &Maintenance::new()).unwrap().healthy);
    let read: Vec<u64> = nodes[1..].iter().map(|it| it.take_counts().shard_bytes_read).collect();
    let rebuilt = store.status().unwrap().nodes[0].used_bytes as f64;
    let per_byte = read.iter().sum::<u64>() as f64 / rebuilt;
    assert!((1.99..2.01).contains(&per_byte) && !read.contains(&0), "{per_byte} from {read:?}");
}

#[test]
fn a_small_read_of_a_layered_code_takes_few_cells_with_nodes_lost() {
    const BLOCK: usize = 4096;
    let layout = layout("layered:12,3");
    let mut bytes = vec![0; layout.parts() * BLOCK];
    fastrand::Rng::with_seed(7).fill(&mut bytes);
    let nodes = SimNode::many(layout.nodes());
    let options = Options::new().nodes(&nodes);
    options.clone().create_on_nodes(&layout).unwrap().put("key", &bytes).unwrap();
    // A plain decoding would read all 74 parts' worth, or most of it.
    for (lost, most_cells) in [(0, 2), (1, 32)] {
        nodes[lost].disconnect();
        let object = options.clone().open_on_nodes().unwrap().object("key").unwrap();
        let cells_read =
            || nodes.iter().map(|it| it.take_counts().shard_bytes_read / 4096).sum::<u64>();
        cells_read();
        for (offset, expected) in (0..).step_by(BLOCK).zip(bytes.chunks(BLOCK)) {
            let mut block = [0; BLOCK];
            object.read_exact_at(&mut block, offset).unwrap();
            let cells = cells_read();
            assert!(block == expected && cells <= most_cells, "{cells} cells at {offset}");
        }
    }
}

/// The cells that `readers` take for one block each, on a handle that does not yet know that its
/// disks seek.
fn cells_for_first_reads(spec: &str, readers: usize) -> u64 {
    simulate(1, |sim| {
        let (layout, nodes) = (layout(spec), SimNode::many(12));
        let options = Options::new().nodes(&nodes);
        let store = options.clone().create_on_nodes(&layout).unwrap();
        store.put("key", &[7; 72 * 4096]).unwrap();
        drop(store);
        let object = options.open_on_nodes().unwrap().object("key").unwrap();
        for node in &nodes {
            node.limit_speed(Duration::from_millis(8), 200_000_000);
            node.take_counts();
        }
        sim.threads(readers, |at| object.read_exact_at(&mut [0; 4096], at as u64 * 4096).unwrap());
        // Reads that a hedge overtook run on.
        sleep(Duration::from_secs(60));
        nodes.iter().map(|node| node.take_counts().shard_bytes_read / 4096).sum()
    })
}

#[test]
fn a_late_read_of_a_layered_code_is_hedged_by_its_group_and_not_yet_by_a_wide_check() {
    assert_eq!(cells_for_first_reads("layered:12,3", 1), 3);
}

#[test]
fn reads_are_not_hedged_while_every_disk_is_as_busy() {
    // A hedge for each would make three cells a read. The last few are hedged, onto disks that are done.
    let cells = cells_for_first_reads("layered:12,3", 72);
    assert!((72..72 * 3 / 2).contains(&cells), "{cells}");
}

/// The files are deleted before the stores are made.
#[test]
fn a_file_layout_outlives_its_file() {
    for text in ["x1,x3+x4\nx2,x4+x5\nx3,x5+x1\nx4,x1+x2\nx5,x2+x3", "x1\nx2\nx3\nx1+x2+x3"] {
        loses_its_limit_and_is_rebuilt(from_text(text.as_bytes()).unwrap());
    }
}
