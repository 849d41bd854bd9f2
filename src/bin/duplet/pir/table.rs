//! `pir table`: lines of keys and values become a pinned lookup table.

use std::path::PathBuf;

use duplet::PutOptions;
use duplet::pir::Table;

use crate::console::Console;
use crate::failure::{Exit, Outcome};
use crate::store::list::info_json;
use crate::store::open::StoreFlags;
use crate::text::count;
use crate::units::format_size;

#[derive(clap::Args)]
#[command(after_help = "Example:
  duplet pir table vault words /usr/share/dict/words")]
pub struct Publish {
    #[command(flatten)]
    store: StoreFlags,
    /// The key to publish the table under
    table: String,
    /// A text file: on each line a key, and optionally a tab and a value
    file: PathBuf,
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
        let table = Table::from_file(&self.file)?;
        let info = table.publish(&store, &self.table, options)?;

        let mut json = info_json(&info);
        json["entries"] = table.entries().into();
        json["bucket_bytes"] = table.bucket_bytes().into();
        let (keys, size) = (count(table.entries(), "key"), format_size(info.size()));
        console.summarize(&json, format!("published {:?}: {keys} in {size}", info.key()))?;
        Ok(Exit::Done)
    }
}
