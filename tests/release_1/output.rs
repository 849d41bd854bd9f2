//! A script that was written against release 1 still finds its exit codes and JSON fields.

use std::fs::{self, File};
use std::mem::discriminant;

use serde_json::{Value, json};

use crate::builds::{BOTH, Build};
use crate::vault::{Vault, flip, noise};

/// The fields whose values scripts compare with fixed words.
const WORDS: [&str; 5] = ["kind", "state", "layout", "name", "key"];

/// Says where `new` lacks something that `old` has. `new` may have more.
fn find_breach(old: &Value, new: &Value, path: &str) -> Option<String> {
    match (old, new) {
        (Value::Null, _) => None,
        (Value::Object(old), Value::Object(new)) => old.iter().find_map(|(field, old)| {
            let path = format!("{path}.{field}");
            match new.get(field) {
                None => Some(format!("{path} is gone")),
                Some(new) if WORDS.contains(&field.as_str()) && old.is_string() && old != new => {
                    Some(format!("{path} was {old}, and is {new}"))
                }
                Some(new) => find_breach(old, new, &path),
            }
        }),
        (Value::Array(old), Value::Array(new)) => {
            let path = format!("{path}[]");
            let has_match = |old| new.iter().any(|new| find_breach(old, new, &path).is_none());
            let unmatched = old.iter().find(|old| !has_match(old))?;
            Some(format!("{path} has nothing like {unmatched}"))
        }
        _ if discriminant(old) == discriminant(new) => None,
        _ => Some(format!("{path} was {old}, and is {new}")),
    }
}

#[test]
fn a_missing_or_retyped_field_is_a_breach_and_a_new_one_is_not() {
    let old = json!({ "size": 1, "domain": null, "failed": [{ "kind": "io", "message": "a" }] });
    let breach = |edit: fn(&mut Value)| {
        let mut new = old.clone();
        edit(&mut new);
        find_breach(&old, &new, "")
    };
    assert_eq!(breach(|new| new["more"] = 2.into()), None);
    assert_eq!(breach(|new| new["failed"][0]["message"] = "b".into()), None);
    assert!(breach(|new| new["size"] = "1".into()).is_some());
    assert!(breach(|new| new["failed"][0]["kind"] = "busy".into()).is_some());
    assert!(breach(|new| drop(new.as_object_mut().unwrap().remove("domain"))).is_some());
}

/// A directory for each build, in which the same things happen.
struct Twins([(Build, Vault); 2]);

impl Twins {
    fn each(&self, act: impl Fn(&Vault)) {
        for (_, vault) in &self.0 {
            act(vault);
        }
    }

    #[track_caller]
    fn agree(&self, code: i32, line: &str) {
        self.agree_once_corrected(code, line, |_| ());
    }

    /// `correct` takes out of release 1's report what was wrong in it.
    #[track_caller]
    fn agree_once_corrected(&self, code: i32, line: &str, correct: fn(&mut Value)) {
        let line = format!("{line} --json");
        let [mut old, new] =
            self.0.each_ref().map(|(build, vault)| build.run(vault, &line).exits(code).json());
        correct(&mut old);
        if let Some(breach) = find_breach(&old, &new, "") {
            panic!("duplet {line}: {breach}\nrelease 1: {old}\nthis build: {new}");
        }
    }
}

fn twins_with_a_store() -> Twins {
    let twins = Twins(BOTH.map(|build| (build, Vault::empty())));
    twins.each(|vault| {
        vault.write("source/large", noise(1, 1_500_000));
        vault.write("source/folder/small", "a few bytes");
    });
    twins.agree(0, "init v d0 d1 d2 d3 --layout fvy");
    twins.agree(0, "put v large source/large");
    twins.agree(0, "put -r v tree source --delete");
    twins
}

#[test]
#[ignore = "builds release 1"]
fn commands_on_a_sound_store_keep_their_fields_and_exit_codes() {
    let twins = twins_with_a_store();
    twins.each(|vault| vault.write("clash/large", "other bytes"));
    for (code, line) in [
        (0, "put v pinned source/large --pinned --layout simplex:2"),
        (0, "put -r v tree source --force"),
        (0, "get v large copy --range 10:1K --via 1"),
        (0, "get -r v tree restored"),
        (6, "get -r v tree clash"),
        (0, "get -r v tree clash --overwrite"),
        (0, "ls v -l -a"),
        (0, "rm v pinned --dry-run"),
        (0, "rm v pinned missing --force"),
        (4, "rm v missing"),
        (4, "get v missing copy"),
        (4, "get -r v missing copies"),
        (1, "put v key no-such-file"),
        (2, "put v key source --no-such-flag"),
        (2, "convert v --layout no-such-layout"),
        (2, "drain v node-0"),
        (0, "scrub v --older-than 30d"),
        (0, "status v"),
        (0, "repair v"),
        (0, "add v d4"),
        (0, "rebalance v --bwlimit 1G"),
        (0, "drain v node-0"),
        (6, "convert v --layout rs:2+2 --max-time 1ms --bwlimit 2M"),
        (0, "convert v --layout rs:2+2"),
        (0, "rm -r v tree"),
        (0, "compact v"),
        (0, "attach w d1 d2 d3 d4"),
        (0, "layout fvy"),
        (0, "plan --sizes 4TB,4TB,2TB,2TB"),
        (0, "bounds --table"),
    ] {
        twins.agree(code, line);
    }
    // Release 1 calls the new disk damaged, for being empty.
    twins.agree_once_corrected(0, "replace v node-1 --with d5", |old| old["damage"] = json!([]));
}

#[test]
#[ignore = "builds release 1"]
fn commands_on_a_troubled_store_keep_their_fields_and_exit_codes() {
    let twins = twins_with_a_store();
    let mut locks = Vec::new();
    for (_, vault) in &twins.0 {
        for node in ["d0", "d1", "d2", "d3"] {
            let directory = File::open(vault.path(node)).unwrap();
            directory.lock().unwrap();
            locks.push(directory);
        }
    }
    twins.agree(5, "rm v large --lock-wait 100ms");
    for lock in locks {
        // Closing would not do while a child that another test is starting has a copy.
        lock.unlock().unwrap();
    }

    twins.each(|vault| vault.shards(1).iter().for_each(|shard| flip(shard, 9000)));
    twins.agree(3, "scrub v");
    twins.agree(3, "status v");
    twins.agree(0, "repair v --known");

    twins.each(|vault| vault.unplug(&[0, 1]));
    twins.agree(3, "status v");
    twins.agree(0, "get v large copy");
    twins.agree(5, "put v more source/large");
    twins.each(|vault| vault.unplug(&[2]));
    twins.agree(5, "ls v");
    // Release 1 advises replacing the disks whose return would save the data.
    twins.agree_once_corrected(1, "status v --stale-ok", drop_remedies);
    twins.agree(1, "get v large copy --stale-ok");
    twins.each(|vault| vault.plug_in(&[0, 1, 2]));

    twins.each(|vault| {
        for shard in (0..3).flat_map(|node| vault.shards(node)) {
            fs::remove_file(shard).unwrap();
        }
    });
    twins.agree(1, "get v large copy");
    twins.agree(6, "get -r v tree restored");
    twins.agree(1, "repair v");
    // Release 1 advises a repair that has too few shards to work from.
    twins.agree_once_corrected(1, "status v", drop_remedies);
}

fn drop_remedies(status: &mut Value) {
    for problem in status["problems"].as_array_mut().unwrap() {
        problem["remedy"] = Value::Null;
    }
}
