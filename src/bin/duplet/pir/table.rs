//! `pir table`: lines of keys and values become a pinned lookup table.

use std::io::Read;
use std::path::PathBuf;

use duplet::pir::Table;
use duplet::{ErrorKind, PutOptions, Store};

use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome};
use crate::store::list::info_json;
use crate::store::open::StoreFlags;
use crate::text::count;
use crate::units::format_size;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet pir table vault words /usr/share/dict/words
  duplet pir table vault prices prices.csv --separator ';'")]
pub struct Publish {
    #[command(flatten)]
    store: StoreFlags,
    /// The key to publish the table under
    table: String,
    /// A text file: on each line a key, and optionally a tab and a value
    file: PathBuf,
    /// Read FILE as a spreadsheet saves it: fields parted by this character (or `tab`), and
    /// perhaps in double quotes
    #[arg(long, value_name = "CHARACTER", value_parser = parse_separator)]
    separator: Option<char>,
    /// Replace a published table even if FILE has no keys
    #[arg(long)]
    allow_empty: bool,
    /// Write in this layout instead of the store's default
    #[arg(long, value_name = "SPEC")]
    layout: Option<String>,
}

impl Publish {
    pub fn run(self, console: &Console) -> Outcome {
        let mut options = PutOptions::new();
        if let Some(spec) = &self.layout {
            options = options.layout(spec.parse()?);
        }
        let store = self.store.open()?;
        let table = match self.separator {
            Some(separator) => Table::from_csv(&self.file, separator)?,
            None => Table::from_file(&self.file)?,
        };
        if table.entries() == 0 && !self.allow_empty {
            self.check_empty(&store, console)?;
        }
        let info = table.publish(&store, &self.table, options)?;

        let mut json = info_json(&info);
        json["entries"] = table.entries().into();
        json["bucket_bytes"] = table.bucket_bytes().into();
        let (keys, size) = (count(table.entries(), "key"), format_size(info.size()));
        console.summarize(&json, format!("published {:?}: {keys} in {size}", info.key()))?;
        Ok(Exit::Done)
    }

    /// An export that failed leaves an empty file, which must not take a live table with it.
    fn check_empty(&self, store: &Store, console: &Console) -> Outcome<()> {
        let (file, key) = (&self.file, &self.table);
        // A table with no keys is all zeros.
        let has_keys = match store.object(key) {
            Ok(old) => old.reader().bytes().any(|byte| !matches!(byte, Ok(0))),
            Err(error) if error.kind() == ErrorKind::NotFound => false,
            Err(error) => return Err(error.into()),
        };
        if has_keys {
            return Err(Failure::usage(format!(
                "{file:?} has no keys, so {key:?} is left as it was; --allow-empty replaces it \
                 with an empty table"
            )));
        }
        console.warn(format_args!("{file:?} has no keys, so every lookup in {key:?} will miss"));
        Ok(())
    }
}

fn parse_separator(text: &str) -> Result<char, String> {
    match text {
        "tab" | "\\t" => Ok('\t'),
        _ => text.parse().map_err(|_| "give one character, such as , or ';', or write tab".into()),
    }
}
