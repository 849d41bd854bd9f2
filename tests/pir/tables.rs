//! `pir table` with files as people save them.

use std::fs;

use crate::fleet::{Ran, Running, duplet, pir, start_all, urls};
use crate::published::Published;

struct Site {
    servers: Vec<Running>,
    published: Published,
}

impl Site {
    fn new() -> Self {
        let published = Published::new("simplex:2");
        Self { servers: start_all(&published.nodes, &[]), published }
    }

    fn publish(&self, text: &str, flags: &[&str]) -> Ran {
        fs::write(self.published.scratch.path().join("lines"), text).unwrap();
        let words = ["pir", "table", "store", "trees", "lines"];
        Ran::of(duplet().current_dir(&self.published.scratch).args(words).args(flags))
    }

    fn value(&self, key: &str) -> Option<String> {
        let report = pir(&["lookup", "trees", key, "--json"], &urls(&self.servers)).json();
        report["value"].as_str().map(String::from)
    }
}

#[test]
fn a_spreadsheets_file_is_read_with_its_separator() {
    let site = Site::new();
    let text = "\u{feff}sep=;\r\n\"ash\";\"Fraxinus; \"\"tall\"\"\"\r\n;;\r\n elm ; 1,5 ;\r\n\
        yew;;\r\n\"oak; red\";\"two\r\nlines\";more";
    let ran = site.publish(text, &["--separator", ";", "--json"]).expect(0, "");
    assert_eq!((&ran.json()["entries"], &*ran.stderr), (&4.into(), ""));
    let entries = [
        ("ash", "Fraxinus; \"tall\""),
        ("elm", "1,5"),
        ("yew", ""),
        ("oak; red", "two\nlines;more"),
    ];
    for (key, value) in entries {
        assert_eq!(site.value(key).as_deref(), Some(value), "{key}");
    }

    site.publish("a,1\n\nb,\"2\nc,3\n", &["--separator", ","]).expect(2, "line 3 opens");
    site.publish("\"a,1\nb\",2\n", &["--separator", ","]).expect(2, "line 1 opens");
    site.publish("a,1\n\n\na,2\n", &["--separator", ","]).expect(2, "line 4 gives");
    site.publish("a", &["--separator", "x"]).expect(2, "cannot be a separator");
}

#[test]
fn a_file_in_another_form_is_warned_of_with_the_flag_that_reads_it() {
    let site = Site::new();
    let cases = [
        ("ash,1\nelm,2\n", ","),
        ("ash;1\nelm;2,5\n", "';'"),
        ("\"ash\",\"1\"\n", ","),
        ("\"ash\"\t\"1\"\n", "tab"),
        ("ash \t1\n", "tab"),
    ];
    for (text, separator) in cases {
        site.publish(text, &["--quiet"]).expect(0, &format!("--separator {separator}"));
        let flags = ["--separator", separator.trim_matches('\'')];
        assert_eq!(site.publish(text, &flags).expect(0, "").stderr, "");
        assert_eq!(site.value("ash").as_deref(), Some("1"), "{text}");
    }
    site.publish("cafe\u{301}\n", &[]).expect(0, "NFD");
    site.publish("ash\t\"two\nlines\"\n", &[]).expect(0, "--separator tab");
    site.publish("ash;1\n", &["--separator", ","]).expect(0, "--separator ';'");
    for (text, flags) in
        [("ash\nelm\n\t\noak, red\n", &[][..]), ("oak, red\n", &["--separator", "tab"])]
    {
        assert_eq!(site.publish(text, flags).expect(0, "").stderr, "");
        assert_eq!(site.value("oak, red").as_deref(), Some(""));
    }
}

#[test]
fn an_empty_file_empties_a_table_only_on_request() {
    let site = Site::new();
    for _ in 0..2 {
        site.publish("", &[]).expect(0, "every lookup");
    }
    site.publish("ash\t1\n", &[]).expect(0, "");
    for text in ["", "\u{feff}", " \r\n\t\n"] {
        site.publish(text, &[]).expect(2, "--allow-empty");
    }
    site.publish(",,\n", &["--separator", ","]).expect(2, "--allow-empty");
    assert_eq!(site.value("ash").as_deref(), Some("1"));
    site.publish("", &["--allow-empty"]).expect(0, "");
    assert_eq!(site.value("ash"), None);
}
