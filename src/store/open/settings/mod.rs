//! The text of `duplet.toml`.
//!
//! Invariant: a setting that is not understood is refused by name, never passed over.

use std::collections::BTreeMap;

use toml::{Table, Value};

use crate::node::{Location, Remote};
use crate::pack::StoreId;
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
        for (name, value) in named(&table)? {
            match &*name {
                "id" => settings.id = Some(store_id(value)?),
                "nodes" => {
                    let nodes = value.as_array().ok_or_else(|| {
                        wrong("nodes", "a list, such as [\"/mnt/a\", \"/mnt/b\"]")
                    })?;
                    settings.nodes =
                        nodes.iter().map(|node| string("nodes", node)).collect::<Result<_>>()?;
                }
                "domains" => settings.domains = by_node("domains", value, string)?,
                "capacity" => settings.capacities = by_node("capacity", value, size)?,
                "remote" => {
                    let remotes = table_of("remote", value)?.iter();
                    settings.remotes = remotes
                        .map(|(alias, value)| remote(alias, value))
                        .collect::<Result<_>>()?;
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
                "{node:?} has a domain or a capacity, but is not written so in `nodes`"
            ))),
            None => Ok(settings),
        }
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

    pub fn to_text(&self) -> String {
        let number = |bytes: u64| Value::Integer(bytes.try_into().unwrap_or(i64::MAX));
        let mut table = Table::new();
        let mut set = |name: &str, value: Value| {
            if value.as_table().is_none_or(|inner| !inner.is_empty()) {
                table.insert(name.to_owned(), value);
            }
        };
        self.id
            .iter()
            .for_each(|id| set("id", format!("{:032x}", u128::from_be_bytes(id.0)).into()));
        set("nodes", self.nodes.clone().into());
        let domains = self.domains.iter().map(|(node, name)| (node.clone(), name.clone().into()));
        let capacities = self.capacities.iter().map(|(node, &bytes)| (node.clone(), number(bytes)));
        let is_listed = |(node, _): &(String, Value)| self.nodes.contains(node);
        set("domains", Value::Table(domains.filter(is_listed).collect()));
        set("capacity", Value::Table(capacities.filter(is_listed).collect()));
        let remote = |remote: &Remote| {
            let fields = [
                ("endpoint", remote.endpoint.clone().map(Value::from)),
                ("region", remote.region.clone().map(Value::from)),
                ("allow_http", remote.allow_http.then_some(true.into())),
                ("capacity", remote.capacity.map(number)),
                ("access_key_env", remote.access_key_env.clone().map(Value::from)),
                ("secret_key_env", remote.secret_key_env.clone().map(Value::from)),
            ];
            let fields =
                fields.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
            (remote.alias.clone(), Value::Table(fields.collect()))
        };
        set("remote", Value::Table(self.remotes.iter().map(remote).collect()));
        let text = toml::to_string_pretty(&table).expect("a table of plain values is TOML");
        format!(
            "# The nodes of a duplet store, in any order. Relative paths start at this directory.\n{text}"
        )
    }
}

/// An error gives the line's number and not its text, where a user may have typed a secret.
fn parse_table(text: &str) -> Result<Table> {
    text.parse().map_err(|error: toml::de::Error| {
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

/// The settings of a table under their proper names, whatever their letter case or dashes.
fn named(table: &Table) -> Result<BTreeMap<String, &Value>> {
    let mut settings = BTreeMap::new();
    for (name, value) in table {
        if settings.insert(name.trim().to_lowercase().replace(['-', ' '], "_"), value).is_some() {
            return Err(Error::invalid(format!("the setting {name:?} is given twice; keep one")));
        }
    }
    Ok(settings)
}

fn remote(alias: &str, value: &Value) -> Result<Remote> {
    let mut remote = Remote { alias: alias.to_owned(), ..Remote::default() };
    for (name, value) in named(table_of(&format!("remote.{alias}"), value)?)? {
        let path = format!("remote.{alias}.{name}");
        match &*name {
            "endpoint" => remote.endpoint = Some(string(&path, value)?),
            "region" => remote.region = Some(string(&path, value)?),
            "allow_http" => {
                remote.allow_http = value.as_bool().ok_or_else(|| wrong(&path, "true or false"))?
            }
            "capacity" => remote.capacity = Some(size(&path, value)?),
            "access_key_env" => remote.access_key_env = Some(string(&path, value)?),
            "secret_key_env" => remote.secret_key_env = Some(string(&path, value)?),
            _ => {
                return Err(unknown(
                    &path,
                    "endpoint, region, allow_http, capacity, access_key_env and secret_key_env",
                ));
            }
        }
    }
    Ok(remote)
}

fn by_node<T>(
    name: &str,
    value: &Value,
    read: fn(&str, &Value) -> Result<T>,
) -> Result<BTreeMap<String, T>> {
    let entry = |(node, value): (&String, &Value)| {
        Ok((node.clone(), read(&format!("{name}.{node}"), value)?))
    };
    table_of(name, value)?.iter().map(entry).collect()
}

fn table_of<'a>(name: &str, value: &'a Value) -> Result<&'a Table> {
    value.as_table().ok_or_else(|| wrong(name, "a table"))
}

fn string(name: &str, value: &Value) -> Result<String> {
    let text = value.as_str().filter(|text| !text.is_empty());
    text.map(str::to_owned).ok_or_else(|| wrong(name, "text in quotes, and not empty"))
}

fn store_id(value: &Value) -> Result<StoreId> {
    let bits = value.as_str().and_then(|text| u128::from_str_radix(text.trim(), 16).ok());
    bits.map(|bits| StoreId(bits.to_be_bytes()))
        .ok_or_else(|| wrong("id", "32 hex digits, or left out"))
}

/// A number of bytes, or text such as "4 TB" or "512MiB".
fn size(name: &str, value: &Value) -> Result<u64> {
    let from_text = |text: &str| {
        let text = text.to_lowercase().replace(|c: char| c.is_whitespace() || c == '_', "");
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let power =
            unit.chars().next().and_then(|letter| "kmgtp".find(letter)).map_or(0, |at| at + 1);
        let base: f64 = match &unit[power.min(1)..] {
            "b" => 1000.0,
            "" | "ib" => 1024.0,
            _ => return None,
        };
        let bytes = number.parse::<f64>().ok()? * base.powi(power as i32);
        (0.0..i64::MAX as f64).contains(&bytes).then_some(bytes as u64)
    };
    let bytes = value
        .as_integer()
        .map_or_else(|| from_text(value.as_str()?), |bytes| bytes.try_into().ok());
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
