//! `ls`: keys in byte order, streamed so that memory does not grow with their number.

use std::io::{self, BufWriter, Write};
use std::time::SystemTime;

use duplet::tree::{Metadata, Prefix};
use duplet::{Info, Listed};
use serde_json::{Value, json};

use super::open::SourceFlags;
use crate::console::{Console, forgive_closed_pipe};
use crate::failure::{Exit, Failure, Outcome};
use crate::text::{json_text, printable};
use crate::units::format_time;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet ls vault
  duplet ls -l vault photos/2024
  duplet ls vault photos --depth 1")]
pub struct Ls {
    #[command(flatten)]
    source: SourceFlags,
    /// Only this key, and the keys below it; whole path segments must match
    prefix: Option<String>,
    /// Go only this many levels below the prefix, and show each folder there as one line
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..))]
    depth: Option<u16>,
    /// Add each object's size in bytes, and when it was stored
    #[arg(short, long)]
    long: bool,
    /// Also list the keys that only hold the mode and time of a folder with something in it
    #[arg(short, long)]
    all: bool,
    /// End each key with NUL instead of a newline, and escape nothing in it
    #[arg(short = '0', long)]
    null: bool,
}

impl Ls {
    pub fn run(self, console: &Console) -> Outcome {
        let store = self.source.open(false, console)?;
        let prefix = Prefix::new(self.prefix.as_deref().unwrap_or_default());
        let items: Box<dyn Iterator<Item = _>> = match self.depth {
            Some(depth) => Box::new(prefix.list(&*store, depth.into())),
            None => Box::new(prefix.objects(&*store).map(|info| info.map(Listed::Object))),
        };
        let mut items = items.peekable();
        let shown = std::iter::from_fn(|| {
            loop {
                let item = items.next()?;
                match (&item, items.peek()) {
                    (Ok(Listed::Object(info)), Some(Ok(next)))
                        if !self.all && is_folder_of(info, next) => {}
                    _ => return Some(item),
                }
            }
        });
        let mut failure = None;
        let shown = shown.map_while(|item| item.map_err(|error| failure = Some(error)).ok());
        let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
        let mut written = match console.is_json() {
            true => self.write_arrays(&mut out, shown),
            false => self.write_lines(&mut out, shown),
        };
        let failure = failure.map(Failure::from);
        if console.is_json() {
            // The value is half printed by now, so an error joins it as a field.
            let error = failure.as_ref().map(|failure| json_text(&failure.details()));
            let error = error.map_or(String::new(), |error| format!(",\"error\":{error}"));
            written = written.and_then(|()| writeln!(out, "{error}}}"));
        }
        forgive_closed_pipe(written.and_then(|()| out.flush()))?;
        Ok(failure.map_or(Exit::Done, |failure| {
            console.error(format_args!("{failure}; the listing is cut short"));
            failure.exit()
        }))
    }

    fn write_lines(
        &self,
        out: &mut impl Write,
        items: impl Iterator<Item = Listed>,
    ) -> io::Result<()> {
        for item in items {
            match &item {
                _ if !self.long => {}
                Listed::Object(info) => {
                    write!(out, "{:>13}  {}  ", info.size(), format_time(info.committed()))?;
                }
                Listed::Folder(_) => {
                    let width = format_time(SystemTime::UNIX_EPOCH).len();
                    write!(out, "{:>13}  {:width$}  ", "-", "-")?;
                }
            }
            match self.null {
                true => write!(out, "{}\0", item.name())?,
                false => writeln!(out, "{}", printable(item.name()))?,
            }
        }
        Ok(())
    }

    fn write_arrays(
        &self,
        out: &mut impl Write,
        items: impl Iterator<Item = Listed>,
    ) -> io::Result<()> {
        let (mut folders, mut comma) = (Vec::new(), "");
        write!(out, "{{\"objects\":[")?;
        for item in items {
            match item {
                Listed::Folder(folder) => folders.push(folder),
                Listed::Object(info) => {
                    write!(out, "{comma}{}", json_text(&info_json(&info)))?;
                    comma = ",";
                }
            }
        }
        match self.depth {
            Some(_) => write!(out, "],\"folders\":{}", json_text(&json!(folders))),
            None => write!(out, "]"),
        }
    }
}

fn is_folder_of(info: &Info, next: &Listed) -> bool {
    info.key().ends_with('/') && next.name().starts_with(info.key()) && Metadata::of(info).is_some()
}

pub fn info_json(info: &Info) -> Value {
    json!({
        "key": info.key(),
        "size": info.size(),
        "version": info.version().to_string(),
        "committed": format_time(info.committed()),
        "pinned": info.is_pinned(),
        "attributes": info.attributes(),
    })
}
