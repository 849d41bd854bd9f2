//! The flags that choose what `put -r` stores and deletes.

use serde_json::json;

use crate::save::{counts, saved};
use crate::vault::{Vault, column};

#[test]
fn excluded_paths_are_neither_stored_nor_deleted() {
    let vault = saved(&["a.o", "build/old", "gone/b.o", "gone/c", "src/main.c"]);
    for name in
        ["build/new", "build/keep.o", "src/build", "src/keep.o", "src/new.o", "src/top", "top"]
    {
        vault.write(format!("t/{name}"), name);
    }
    vault.shell("cd t && rm -r a.o build/old gone && mkfifo pipe.o").exits(0);
    vault.write("patterns", "\u{feff}# objects\r\n*.o\r\n\r\nbuild/\r\n");
    let flags = "--exclude-from patterns --exclude !keep.o --exclude ./top";
    let report = vault.run(&format!("put -r v t t --delete --json {flags}")).exits(0).json();
    assert_eq!(counts(&report), [3, 1, 1]);
    let kept = ["a.o", "build/old", "gone/b.o", "src/build", "src/keep.o", "src/main.c", "src/top"];
    assert_eq!(vault.keys("t"), kept.map(|name| format!("t/{name}")));
    vault.run(&format!("check v t t {flags}")).exits(7).prints("only in store        t/gone/\n");
}

#[test]
fn a_pattern_that_cannot_be_meant_is_refused_with_its_line() {
    let vault = saved(&["a"]);
    for (text, words) in
        [("*.o\n- cache\n", "rsync"), ("\n  *.o\n", "blank"), ("a\n[z-a]\n", "malformed")]
    {
        vault.write("patterns", text);
        vault.run("put -r v t t --exclude-from patterns").exits(2).says("line 2").says(words);
    }
    vault.run("put -r v t t --exclude-from missing").exits(1).says("missing");
    vault.run("put v k t/a --exclude a").exits(2).says("--recursive");
}

#[test]
fn a_dry_run_lists_what_the_real_run_then_does() {
    let vault = saved(&["changed", "gone", "old-name", "same", "same-too"]);
    vault.shell("cd t && echo > changed && rm gone && mv old-name new-name && mkdir sub").exits(0);
    let before = vault.snapshot("");
    let run = vault.run("put -r v t t --delete --dry-run").exits(0);
    run.says("store   t/new-name\nstore   t/sub/\ndelete  t/gone\n").says("would store 2 files");
    let dry = vault.run("put -r v t t --delete --dry-run --json").exits(0).json();
    assert_eq!(vault.snapshot(""), before);
    assert_eq!(dry["would_store"], json!(["t/", "t/changed", "t/new-name", "t/sub/"]));
    assert_eq!(dry["would_delete"], json!(["t/gone", "t/old-name"]));

    let real = vault.run("put -r v t t --delete --json").exits(0).json();
    for field in ["files", "bytes", "reused", "unchanged", "deleted"] {
        assert_eq!(dry[field], real[field], "{field}");
    }
}

#[test]
fn no_more_keys_go_than_max_delete_allows() {
    let vault = saved(&["gone/a", "gone/b", "kept"]);
    vault.shell("rm -r t/gone && echo > t/new").exits(0);
    let run = |limit: u32| vault.run(&format!("put -r v t t --delete --max-delete {limit} --json"));
    let report = run(0).exits(6).says("kept 3 keys").says("--max-delete").json();
    assert_eq!((counts(&report), column(&report["failed"], "key")), ([1, 1, 0], vec!["t/"]));
    assert_eq!(counts(&run(1).exits(6).json()), [0, 2, 1]);
    assert_eq!(vault.keys("t/gone --all"), ["t/gone/", "t/gone/a"]);
    assert_eq!(counts(&run(2).exits(0).json()), [0, 2, 2]);
}

#[test]
fn check_names_each_difference_and_changes_nothing() {
    let names = ["bytes", "gone/a", "kind", "mode", "same", "size", "time"];
    let vault = saved(&names);
    vault.shell("ln -s a t/link && duplet put -r v t t && duplet get -r v t out").exits(0);
    vault.run("check v t out --checksum").exits(0).prints("").says("8 files the same");
    let script = "cd out && printf BYTES > bytes && touch -r ../t/bytes bytes && rm -r gone && \
        ln -sf same kind && ln -sf b link && chmod 600 mode && mkdir new && echo > new/a && \
        echo >> size && touch -t 200001010000 time";
    vault.shell(script).exits(0);
    let mut expected = vec![
        ("t/bytes", "contents"),
        ("t/gone/", "only_in_store"),
        ("t/gone/a", "only_in_store"),
        ("t/kind", "kind"),
        ("t/link", "contents"),
        ("t/mode", "mode"),
        ("t/new/", "only_in_directory"),
        ("t/new/a", "only_in_directory"),
        ("t/size", "size"),
        ("t/time", "time"),
    ];
    let before = vault.snapshot("");
    for flags in ["--checksum", ""] {
        let found =
            &vault.run(&format!("check v t out --json {flags}")).exits(7).json()["differences"];
        assert_eq!(
            Vec::from_iter(column(found, "key").into_iter().zip(column(found, "kind"))),
            expected
        );
        expected.remove(0);
    }
    assert_eq!(vault.snapshot(""), before);
    vault.run("check v typo out").exits(4);
    vault.run("check v t typo").exits(1);
}

#[test]
fn check_reads_the_objects_that_no_tree_stored() {
    let vault = Vault::fvy();
    vault.put("t/implied/a", "same");
    vault.write("t/implied/a", "same");
    vault.run("check v t t").exits(0);
    vault.write("t/implied/a", "SAME");
    vault.run("check v t t").exits(7).prints("contents             t/implied/a\n");
}
