//! `duplet layout`, `bounds` and `plan`, through the binary.

use assert_cmd::cargo::cargo_bin_cmd;
use serde_json::{Value, json};

fn run(arguments: &[&str], exit: i32) -> String {
    let done = cargo_bin_cmd!("duplet").args(arguments).assert().code(exit);
    String::from_utf8(done.get_output().stdout.clone()).unwrap()
}

fn run_json(arguments: &[&str], exit: i32) -> Value {
    serde_json::from_str(&run(&[arguments, &["--json"]].concat(), exit)).unwrap()
}

#[test]
fn layout_draws_the_array_and_its_costs() {
    let text = run(&["layout", "fvy", "--part", "x5"], 0);
    for line in [
        "| x1          | x2       | x3       | x1+x2+x3 |",
        "set 2  nodes 2, 3  (x4+x5+x6) + x6 + x4",
        "3/4 = 0.7500; the bound for this p and t is 17/22",
        "2.333x the data; copies:3 uses 3x",
        "any 2 lost nodes",
        "reads 9 cells from 3 nodes",
    ] {
        assert!(text.contains(line), "{line:?} is not in\n{text}");
    }
    let wide = run(&["layout", "general:6,2"], 0);
    assert!(wide.lines().all(|line| line.len() <= 100) && wide.contains("65 more nodes"), "{wide}");
}

#[test]
fn layout_json_has_the_whole_code() {
    let report = run_json(&["layout", "simplex:2"], 0);
    let fields = ["p", "t", "m", "k", "survives", "overhead"].map(|field| report[field].clone());
    assert_eq!(json!(fields), json!([2, 1, 3, 2, 1, 1.5]));
    assert_eq!(report["columns"], json!([[[0]], [[1]], [[0, 1]]]));
    assert_eq!(report["recovery_sets"], json!([[[0], [1, 2]], [[1], [0, 2]]]));
}

#[test]
fn the_picture_in_the_docs_is_current() {
    assert_eq!(run(&["layout", "simplex:3", "--svg"], 0), include_str!("../../docs/simplex.svg"));
}

#[test]
fn a_file_name_stays_text_in_a_picture() {
    let directory = tempfile::tempdir().unwrap();
    let (code, picture) = (directory.path().join("<b>&\x1b"), directory.path().join("out.svg"));
    std::fs::write(&code, "x1\nx1").unwrap();
    run(&["layout", &format!("file:{}", code.display()), "--svg", picture.to_str().unwrap()], 0);
    assert!(std::fs::read_to_string(picture).unwrap().contains(r"&lt;b&gt;&amp;\u{1b}"));
}

#[test]
fn bounds_are_exact_strings() {
    let report = run_json(&["bounds", "--parts", "6", "--cells", "2"], 0);
    let fields = ["lower", "upper", "m", "k"].map(|field| report[field].clone());
    assert_eq!(fields, ["79/129", "17/27", "129", "79"]);
    assert_eq!(run_json(&["bounds", "--table"], 0)["table"].as_array().unwrap().len(), 65);
    assert!(run(&["bounds", "--table"], 0).contains(" 2  7/10   0.61240  0.57486"));
}

#[test]
fn plan_ranks_for_a_count_for_sizes_and_for_directories() {
    let report = run_json(&["plan", "--nodes", "7"], 0);
    let fields =
        ["spec", "m", "k", "survives", "rebuild_reads"].map(|x| report["layouts"][0][x].clone());
    assert_eq!(json!(fields), json!(["simplex:3", 7, 4, 3, 2.0]));
    let text = run(&["plan", "--nodes", "7", "--all"], 0);
    assert!(text.contains("rs:4+3") && text.contains("copies:4"), "{text}");
    let report = run_json(&["plan", "--sizes", "1MB,1MB,9MB"], 0);
    assert_eq!(report["layouts"][0]["usable_bytes"], 2_000_000);

    let directory = tempfile::tempdir().unwrap();
    let nodes = ["a", "b", "c", "d"].map(|name| directory.path().join(name));
    let done = cargo_bin_cmd!("duplet").args(["plan", "--json"]).args(&nodes).assert().success();
    assert!(String::from_utf8_lossy(&done.get_output().stderr).contains("share a disk"));
    let report: Value = serde_json::from_slice(&done.get_output().stdout).unwrap();
    assert_eq!(report["layouts"][0]["spec"], "fvy");
    assert!(report["layouts"][0]["usable_bytes"].as_u64().unwrap() > 0 && !nodes[0].exists());
}

#[test]
fn plan_leads_with_the_three_preferences() {
    let text = run(&["plan", "--nodes", "12"], 0);
    let table = "\
--prefer  layout        space that fits  disks that may fail  rebuilding 1 GB
reads     simplex:3           5.1 disks                    3     reads 2.0 GB
balanced  layered:12,3        7.4 disks                    3     reads 2.0 GB
space     rs:9+3              9.0 disks                    3     reads 9.0 GB
";
    assert!(text.contains(table) && !text.contains("copies:4"), "{text}");
    assert!(include_str!("../../docs/codes.md").contains(table));

    let report = run_json(&["plan", "--nodes", "8", "--prefer", "balanced", "--survive", "2"], 0);
    let specs = [
        &report["recommended"],
        &report["layouts"][0]["spec"],
        &report["choices"]["space"]["spec"],
    ];
    assert_eq!(specs, ["layered:8,2", "layered:8,2", "rs:6+2"]);
}

#[test]
fn init_follows_the_preference_and_tells_of_a_roomier_one() {
    let init = |arguments: &str, exit: i32| {
        let directory = tempfile::tempdir().unwrap();
        let mut command = cargo_bin_cmd!("duplet");
        command
            .current_dir(&directory)
            .args(["init", "v", "--json"])
            .args(arguments.split_whitespace());
        let output = command.assert().code(exit).get_output().clone();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let errors = String::from_utf8(output.stderr).unwrap();
        let hint = errors.lines().find(|line| line.contains("would hold")).map(String::from);
        (json!([report["layout"], report["survives"]]), hint)
    };
    let (store, hint) = init("", 0);
    assert_eq!(store, json!(["simplex:3", 3]));
    assert!(hint.unwrap().contains("`--prefer balanced` would hold 22% more"));
    assert_eq!(init("--prefer balanced", 0), (json!(["layered:7,3", 3]), None));
    assert_eq!(
        init("a b c d e --prefer balanced --survive 3", 0),
        (json!(["layered:5,3", 3]), None)
    );
    assert_eq!(init("a b c d e --prefer space", 0), (json!(["rs:3+2", 2]), None));
    assert_eq!(init("a b c", 0), (json!(["simplex:2", 1]), None));
    for wrong in [
        "--prefer speed",
        "--layout fvy --prefer space",
        "--layout fvy --survive 2",
        "a b --survive 2",
    ] {
        init(wrong, 2);
    }
}

#[test]
fn wrong_requests_exit_with_2() {
    for arguments in [
        &["layout", "general:78,13"][..],
        &["layout", "fvy", "--part", "x13"],
        &["layout", "file:/no/such/code"],
        &["bounds", "--parts", "2", "--cells", "3"],
        &["bounds", "--parts", "2"],
        &["plan"],
        &["plan", "--nodes", "3", "--survive", "3"],
        &["plan", "/dev/null"],
    ] {
        assert_eq!(run_json(arguments, 2)["error"]["kind"], "invalid_input", "{arguments:?}");
    }
}
