//! The text of `duplet.toml`.
//!
//! Invariant: a setting that is not understood is refused by name, never passed over.

mod edit;
pub(super) mod file;
mod list;

use std::collections::BTreeMap;

use toml_edit::{DocumentMut, Item, TableLike};

use crate::format::StoreId;
use crate::node::{Location, Remote};
use crate::size::parse_size;
use crate::{Error, Result};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Settings {
    /// Which store is meant, so that the nodes of another are never taken for it.
    pub id: Option<StoreId>,
    pub nodes: Vec<String>,
    /// By node, as `nodes` writes it.
    pub domains: BTreeMap<String, String>,
    pub capacities: BTreeMap<String, u64>,
    pub remotes: Vec<Remote>,
}

impl Settings {
    pub fn parse(text: &str) -> Result<Self> {
        let table = parse_table(text).or_else(|_| parse_table(&unpasted(text)))?;
        let mut settings = Self::default();
        for (name, value) in named(table.as_table())? {
            match &*name {
                "id" => settings.id = Some(store_id(value)?),
                "nodes" => {
                    let nodes = value.as_array().ok_or_else(|| {
                        wrong("nodes", "a list, such as [\"/mnt/a\", \"/mnt/b\"]")
                    })?;
                    settings.nodes = nodes
                        .iter()
                        .map(|node| string("nodes", &node.clone().into()))
                        .collect::<Result<_>>()?;
                }
                "domains" => settings.domains = by_node("domains", value, string)?,
                "capacity" => settings.capacities = by_node("capacity", value, size)?,
                "remote" => {
                    let remotes = table_of("remote", value)?.iter();
                    settings.remotes = remotes
                        .map(|(alias, value)| remote(alias, value))
                        .collect::<Result<_>>()?;
                    settings.remotes.sort_by(|one, other| one.alias.cmp(&other.alias));
                }
                _ => {
                    return Err(unknown(
                        &name,
                        "id, nodes, [domains], [capacity] and [remote.ALIAS]",
                    ));
                }
            }
        }
        let mut described = settings.domains.keys().chain(settings.capacities.keys());
        match described.find(|node| !settings.nodes.is_empty() && !settings.nodes.contains(node)) {
            Some(node) => Err(Error::invalid(format!(
                "{node:?} has a domain or a capacity, but no path in `nodes` is spelt exactly so"
            ))),
            None => Ok(settings),
        }
    }

    /// Whether these are known to be the settings of a store other than `store`.
    pub fn is_for_another(&self, store: Option<StoreId>) -> bool {
        self.id.zip(store).is_some_and(|(listed, meant)| listed != meant)
    }

    /// Lists a node, with its domain and its own capacity.
    pub fn list(&mut self, location: &Location) {
        let label = location.label();
        self.domains.extend(location.domain.clone().map(|domain| (label.clone(), domain)));
        let is_inherited = |&bytes: &u64| {
            location.path().is_none() && self.remotes.iter().any(|it| it.capacity == Some(bytes))
        };
        self.capacities.extend(
            location
                .capacity_bytes
                .filter(|it| !is_inherited(it))
                .map(|bytes| (label.clone(), bytes)),
        );
        if !self.nodes.contains(&label) {
            self.nodes.push(label);
        }
    }
}

/// An error gives the line's number and not its text, where a user may have typed a secret.
fn parse_table(text: &str) -> Result<DocumentMut> {
    text.parse().map_err(|error: toml_edit::TomlError| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let line = before.matches('\n').count();
        let is_typeset = |c| matches!(c, '\u{a0}' | '\u{2018}'..='\u{201f}');
        let hint = match text.lines().nth(line).is_some_and(|line| line.contains(is_typeset)) {
            true => "; retype its curly quotes or no-break spaces as plain ones",
            false => "",
        };
        let cause = error.message().replace(char::is_control, " ");
        Error::invalid(format!("line {}: {cause}{hint}", line + 1))
    })
}

/// Without what copying from a web page adds: code fences, and no-break spaces before a line's
/// first quote. Within quotes they may belong to a path. Lines keep their numbers.
fn unpasted(text: &str) -> String {
    let clean = |line: &str| {
        let line = if line.trim_start().starts_with("```") { "" } else { line };
        let (bare, quoted) = line.split_at(line.find(['"', '\'']).unwrap_or(line.len()));
        bare.replace('\u{a0}', " ") + quoted + "\n"
    };
    text.lines().map(clean).collect()
}

/// A setting's name, whatever its letter case or dashes.
fn proper_name(name: &str) -> String {
    name.trim().to_lowercase().replace(['-', ' '], "_")
}

/// The settings of a table under their proper names.
fn named(table: &dyn TableLike) -> Result<BTreeMap<String, &Item>> {
    let mut settings = BTreeMap::new();
    for (name, value) in table.iter() {
        if settings.insert(proper_name(name), value).is_some() {
            return Err(Error::invalid(format!("the setting {name:?} is given twice; keep one")));
        }
    }
    Ok(settings)
}

fn remote(alias: &str, value: &Item) -> Result<Remote> {
    let mut remote = Remote { alias: alias.to_owned(), ..Remote::default() };
    for (name, value) in named(table_of(&format!("remote.{alias}"), value)?)? {
        let path = format!("remote.{alias}.{name}");
        match &*name {
            "endpoint" => remote.endpoint = Some(string(&path, value)?),
            "region" => remote.region = Some(string(&path, value)?),
            "allow_http" => remote.allow_http = flag(&path, value)?,
            "virtual_host" => remote.virtual_host = flag(&path, value)?,
            "ca_file" => remote.ca_file = Some(string(&path, value)?.into()),
            "part_size" => remote.part_size = Some(size(&path, value)?),
            "capacity" => remote.capacity = Some(size(&path, value)?),
            "access_key_env" => remote.access_key_env = Some(string(&path, value)?),
            "secret_key_env" => remote.secret_key_env = Some(string(&path, value)?),
            "session_token_env" => remote.session_token_env = Some(string(&path, value)?),
            "key_file" => remote.key_file = Some(string(&path, value)?.into()),
            _ => {
                return Err(unknown(
                    &path,
                    "endpoint, region, allow_http, virtual_host, ca_file, part_size, capacity, \
                     access_key_env, secret_key_env, session_token_env and key_file",
                ));
            }
        }
    }
    Ok(remote)
}

fn by_node<T>(
    name: &str,
    value: &Item,
    read: fn(&str, &Item) -> Result<T>,
) -> Result<BTreeMap<String, T>> {
    let entry = |(node, value): (&str, &Item)| {
        Ok((node.to_owned(), read(&format!("{name}.{node}"), value)?))
    };
    table_of(name, value)?.iter().map(entry).collect()
}

fn table_of<'a>(name: &str, value: &'a Item) -> Result<&'a dyn TableLike> {
    value.as_table_like().ok_or_else(|| wrong(name, "a table"))
}

fn string(name: &str, value: &Item) -> Result<String> {
    let text = value.as_str().filter(|text| !text.is_empty());
    text.map(str::to_owned).ok_or_else(|| wrong(name, "text in quotes, and not empty"))
}

fn flag(name: &str, value: &Item) -> Result<bool> {
    value.as_bool().ok_or_else(|| wrong(name, "true or false"))
}

fn store_id(value: &Item) -> Result<StoreId> {
    let bits = value.as_str().and_then(|text| u128::from_str_radix(text.trim(), 16).ok());
    bits.map(|bits| StoreId(bits.to_be_bytes()))
        .ok_or_else(|| wrong("id", "32 hex digits, or left out"))
}

/// A number of bytes, or text such as "4 TB" or "512MiB".
fn size(name: &str, value: &Item) -> Result<u64> {
    let from_text = || parse_size(value.as_str()?).ok().filter(|&it| i64::try_from(it).is_ok());
    let bytes = value.as_integer().map_or_else(from_text, |bytes| bytes.try_into().ok());
    bytes.ok_or_else(|| wrong(name, "a number of bytes, or a size such as \"4 TB\""))
}

fn wrong(name: &str, expected: &str) -> Error {
    Error::invalid(format!("the setting {name:?} must be {expected}"))
}

fn unknown(name: &str, known: &str) -> Error {
    Error::invalid(format!("there is no setting {name:?}; the settings here are {known}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_pasted_from_a_page_means_the_same() {
        let plain = "nodes = [\"a\u{a0}b\"]\n[remote.r]\ncapacity = \"1.5 TB\"\n";
        let settings = Settings::parse(plain).unwrap();
        assert_eq!(settings.nodes, ["a\u{a0}b"]);
        assert_eq!(settings.remotes[0].capacity, Some(1_500_000_000_000));
        for pasted in [format!("```toml\n{plain}```\n"), plain.replace(' ', "\u{a0}")] {
            assert_eq!(Settings::parse(&pasted).unwrap(), settings, "{pasted}");
        }
    }

    #[test]
    fn a_syntax_error_gives_the_line_and_not_its_text() {
        let message = Settings::parse("\nid = \u{201c}hunter2\u{201d}").unwrap_err().to_string();
        assert!(message.starts_with("line 2: ") && message.contains("curly quotes"), "{message}");
        assert!(!message.contains("hunter2"), "{message}");
    }
}
