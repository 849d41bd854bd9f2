//! Writes settings back into the text that they came from.
//!
//! Invariant: what the user wrote stays as it is, comments too, unless its setting has changed.

use toml_edit::{Array, DocumentMut, Item, TableLike, Value, table, value};

use super::list::{relist, text_of};
use super::{Settings, proper_name, unpasted};
use crate::size::parse_size;

const HEADING: &str =
    "# The nodes of a duplet store, in any order. Relative paths start at this directory.\n";

impl Settings {
    /// `old`, which is empty or the text that these were parsed from, with their id and nodes.
    pub fn to_text(&self, old: &str) -> String {
        let mut document: DocumentMut =
            old.parse().or_else(|_| unpasted(old).parse()).unwrap_or_default();
        if let Some(id) = self.id {
            let text = format!("{:032x}", u128::from_be_bytes(id.0));
            set(setting(&mut document, "id"), text.into());
        }
        let list = setting(&mut document, "nodes").or_insert(value(Array::new())).as_array_mut();
        let mut gone = list.map(|list| relist(list, &self.nodes)).unwrap_or_default();
        let domains = self.domains.iter().map(|(node, name)| (node, name.into()));
        gone.extend(
            self.describe(&mut document, "domains", domains, |old, new| {
                old.as_str() == new.as_str()
            }),
        );
        let number = |bytes: u64| Value::from(bytes.try_into().unwrap_or(i64::MAX));
        let capacities = self.capacities.iter().map(|(node, &bytes)| (node, number(bytes)));
        gone.extend(self.describe(&mut document, "capacity", capacities, |old, new| {
            let old = old.as_str().and_then(|text| parse_size(text).ok());
            old.map(number).and_then(|old| old.as_integer()) == new.as_integer()
        }));
        let mut text = format!("{}{document}", if old.trim().is_empty() { HEADING } else { "" });
        for line in gone {
            let line = line.replace(char::is_control, " ");
            text += if text.ends_with('\n') { "" } else { "\n" };
            text += &format!("# No longer listed: {}\n", line.trim_end());
        }
        text
    }

    /// Brings a table that has a line for some nodes up to date, and returns those that it loses.
    fn describe<'a>(
        &self,
        document: &mut DocumentMut,
        name: &str,
        lines: impl Iterator<Item = (&'a String, Value)>,
        is_same: impl Fn(&Value, &Value) -> bool,
    ) -> Vec<String> {
        let mut lines = lines.filter(|(node, _)| self.nodes.contains(node)).peekable();
        let item = setting(document, name);
        if lines.peek().is_some() {
            item.or_insert(table());
        }
        let Some(table) = item.as_table_like_mut() else { return Vec::new() };
        let mut unlisted: Vec<_> = table.iter().map(|(node, _)| node.to_owned()).collect();
        unlisted.retain(|node| !self.nodes.contains(node));
        let remove = |node: &String| {
            let above = text_of(table.key(node)?.leaf_decor().prefix()).trim().to_owned();
            let setting = table.remove(node)?.to_string();
            Some(format!("[{name}] {node:?} = {} {above}", setting.trim()))
        };
        let gone = unlisted.iter().filter_map(remove).collect();
        for (node, new) in lines {
            let line = TableLike::entry(table, node).or_insert(Item::None);
            if !line.as_value().is_some_and(|old| is_same(old, &new)) {
                set(line, new);
            }
        }
        gone
    }
}

/// The setting of this name, however it is spelt; a blank one if there is none.
fn setting<'a>(document: &'a mut DocumentMut, name: &str) -> &'a mut Item {
    let spelt = document.iter().map(|(key, _)| key).find(|key| proper_name(key) == name);
    let key = spelt.unwrap_or(name).to_owned();
    &mut document[&key]
}

fn set(item: &mut Item, mut new: Value) {
    if let Some(old) = item.as_value() {
        *new.decor_mut() = old.decor().clone();
    }
    *item = Item::Value(new);
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Location;

    const TYPED: &str = "# Mine.
Nodes = [
    \"/a\", # left bay
    \"/b\", # right bay
    # the slow one
    \"/c\"  # USB
]

[capacity] # as sold
\"/b\" = \"2 TB\"
\"/c\" = \"4 TB\" # shingled

[remote.far]
# rented
endpoint = \"https://s3.example\"
";

    #[test]
    fn settings_that_have_not_changed_keep_their_text() {
        assert_eq!(Settings::parse(TYPED).unwrap().to_text(TYPED), TYPED);
    }

    #[test]
    fn a_comment_moves_with_its_node_and_outlasts_it() {
        let mut settings = Settings::parse(TYPED).unwrap();
        settings.nodes = vec!["/c".into(), "/a".into()];
        settings.list(&Location::new("/d").domain("shelf"));
        let text = settings.to_text(TYPED);
        let list =
            "[\n    # the slow one\n    \"/c\",  # USB\n    \"/a\", # left bay\n    \"/d\",\n]\n";
        let gone = "# No longer listed: \"/b\" # right bay\n\
                    # No longer listed: [capacity] \"/b\" = \"2 TB\"\n";
        for kept in ["# Mine.", list, "\"4 TB\" # shingled", "# rented", gone] {
            assert!(text.contains(kept), "{kept}\nis not in\n{text}");
        }
        settings.capacities.remove("/b");
        assert_eq!(Settings::parse(&text).unwrap(), settings, "{text}");
    }
}
