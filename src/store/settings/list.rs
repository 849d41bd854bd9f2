//! The `nodes` list as text.
//!
//! Invariant: a comment stays with its node, whatever the order. People note there which disk is
//! which.

use toml_edit::{Array, RawString, Value};

/// A node, or the list's opening bracket, with its comments.
#[derive(Default)]
struct Line {
    node: String,
    above: Vec<String>,
    beside: String,
}

/// Makes `list` name `nodes`. Returns the lines that it no longer has, if they had comments.
pub(super) fn relist(list: &mut Array, nodes: &[String]) -> Vec<String> {
    if list.iter().map(Value::as_str).eq(nodes.iter().map(|node| Some(&**node))) {
        return Vec::new();
    }
    let (mut old, below) = lines_of(list);
    let mut beside = old.remove(0).beside;
    let space = |beside: &str, comments: &[String]| {
        let comments: String = comments.iter().map(|comment| format!("\n    {comment}")).collect();
        format!("{beside}{comments}\n")
    };
    list.clear();
    for node in nodes {
        let line = old.extract_if(.., |line| line.node == *node).next().unwrap_or_default();
        list.push_formatted(Value::from(node).decorated(space(&beside, &line.above) + "    ", ""));
        beside = line.beside;
    }
    list.set_trailing_comma(true);
    list.set_trailing(space(&beside, &below));
    old.retain(|line| !line.above.is_empty() || !line.beside.is_empty());
    let describe = |it: &Line| format!("{:?}{} {}", it.node, it.beside, it.above.join(" "));
    old.iter().map(describe).collect()
}

/// The opening bracket and each node, and the comments below the last.
fn lines_of(list: &Array) -> (Vec<Line>, Vec<String>) {
    let (mut lines, mut last, mut space) = (Vec::new(), Line::default(), String::new());
    for value in list {
        space += text_of(value.decor().prefix());
        let above;
        (last.beside, above) = comments_in(&space);
        let node = value.as_str().unwrap_or_default().to_owned();
        lines.push(std::mem::replace(&mut last, Line { node, above, beside: String::new() }));
        space = text_of(value.decor().suffix()).to_owned();
    }
    let below;
    (last.beside, below) = comments_in(&(space + text_of(Some(list.trailing()))));
    lines.push(last);
    (lines, below)
}

/// The comment that ends the line on which `space` starts, and those on lines of their own.
fn comments_in(space: &str) -> (String, Vec<String>) {
    let (first, rest) = space.split_once('\n').unwrap_or((space, ""));
    let own_lines = rest.lines().map(str::trim).filter(|line| !line.is_empty());
    (first.trim_end().to_owned(), own_lines.map(str::to_owned).collect())
}

pub(super) fn text_of(raw: Option<&RawString>) -> &str {
    raw.and_then(RawString::as_str).unwrap_or_default()
}
