//! Writes settings back into the text that they came from.
//!
//! Invariant: what the user wrote stays as it is, comments too, unless its setting has changed.

use toml_edit::{Array, DocumentMut, Item, RawString, TableLike, Value, table, value};

use super::{Settings, proper_name, size, unpasted};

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
        if let Some(list) =
            setting(&mut document, "nodes").or_insert(value(Array::new())).as_array_mut()
        {
            self.relist(list);
        }
        let domains = self.domains.iter().map(|(node, name)| (node, name.into()));
        self.describe(&mut document, "domains", domains, |old, new| old.as_str() == new.as_str());
        let number = |bytes: u64| Value::from(bytes.try_into().unwrap_or(i64::MAX));
        let capacities = self.capacities.iter().map(|(node, &bytes)| (node, number(bytes)));
        self.describe(&mut document, "capacity", capacities, |old, new| {
            let old = old.as_str().and_then(|text| size("", &text.into()).ok());
            old.map(number).and_then(|old| old.as_integer()) == new.as_integer()
        });
        format!("{}{document}", if old.trim().is_empty() { HEADING } else { "" })
    }

    /// A comment after an entry is kept before the next one, so it is passed on as they change.
    fn relist(&self, list: &mut Array) {
        let (mut wanted, mut comments) = (self.nodes.iter().peekable(), String::new());
        let mut entries: Vec<Value> = Vec::new();
        for mut entry in list.iter().cloned() {
            let before = entry.decor().prefix().map_or("", text_of).to_owned();
            if wanted.next_if(|node| entry.as_str() == Some(node)).is_none() {
                comments += comments_in(&before);
                comments += comments_in(entry.decor().suffix().map_or("", text_of));
            } else if comments.is_empty() {
                entries.push(entry);
            } else {
                entry.decor_mut().set_prefix(on_new_line(std::mem::take(&mut comments), &before));
                entries.push(entry);
            }
        }
        if entries.len() == list.len() && wanted.peek().is_none() {
            return;
        }
        if let Some(last) = entries.last_mut() {
            comments.insert_str(0, comments_in(last.decor().suffix().map_or("", text_of)));
            last.decor_mut().set_suffix("");
        }
        comments += comments_in(text_of(list.trailing()));
        let new =
            |node| Value::from(node).decorated(on_new_line(std::mem::take(&mut comments), ""), "");
        entries.extend(wanted.map(new));
        list.clear();
        entries.into_iter().for_each(|entry| list.push_formatted(entry));
        list.set_trailing_comma(true);
        list.set_trailing(comments + "\n");
    }

    /// Brings a table that has a line for some nodes up to date.
    fn describe<'a>(
        &self,
        document: &mut DocumentMut,
        name: &str,
        lines: impl Iterator<Item = (&'a String, Value)>,
        is_same: impl Fn(&Value, &Value) -> bool,
    ) {
        let mut lines = lines.filter(|(node, _)| self.nodes.contains(node)).peekable();
        let item = setting(document, name);
        if lines.peek().is_some() {
            item.or_insert(table());
        }
        let Some(table) = item.as_table_like_mut() else { return };
        let gone = table.iter().map(|(node, _)| node.to_owned());
        for node in gone.filter(|node| !self.nodes.contains(node)).collect::<Vec<_>>() {
            table.remove(&node);
        }
        for (node, new) in lines {
            let line = TableLike::entry(table, node).or_insert(Item::None);
            if !line.as_value().is_some_and(|old| is_same(old, &new)) {
                set(line, new);
            }
        }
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

fn text_of(raw: &RawString) -> &str {
    raw.as_str().unwrap_or_default()
}

/// The space between two entries, up to the end of its last comment.
fn comments_in(space: &str) -> &str {
    space.trim_end()
}

fn on_new_line(comments: String, space: &str) -> String {
    format!("{comments}{}\n    ", comments_in(space))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Location;

    const TYPED: &str = "# Mine.
Nodes = [
    \"/a\", # left bay
    \"/b\", # right bay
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
    fn a_change_of_nodes_keeps_the_comments() {
        let mut settings = Settings::parse(TYPED).unwrap();
        settings.nodes.remove(1);
        settings.list(&Location::new("/d").domain("shelf"));
        let text = settings.to_text(TYPED);
        settings.capacities.remove("/b");
        assert_eq!(Settings::parse(&text).unwrap(), settings, "{text}");
        for kept in
            ["# Mine.", "\"/a\", # left bay", "\"/c\",  # USB", "\"4 TB\" # shingled", "# rented"]
        {
            assert!(text.contains(kept), "{kept}: {text}");
        }
    }
}
