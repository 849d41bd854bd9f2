//! `ls`: keys in byte order, streamed so that memory does not grow with their number.

use std::io::{self, BufWriter, Write};

use duplet::Info;
use serde_json::{Value, json};

use super::open::ReadFlags;
use super::prefix::Prefix;
use super::tree::Stamp;
use crate::console::{Console, forgive_closed_pipe};
use crate::failure::{Exit, Failure, Outcome};
use crate::text::{json_text, printable};
use crate::units::format_time;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet ls vault
  duplet ls -l vault photos/2024")]
pub struct Ls {
    #[command(flatten)]
    read: ReadFlags,
    /// Only this key, and the keys below it; whole path segments must match
    prefix: Option<String>,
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
        let store = self.read.open(console)?;
        let prefix = Prefix::new(self.prefix.as_deref().unwrap_or_default());
        let mut objects = prefix.objects(&store).peekable();
        let shown = std::iter::from_fn(|| {
            loop {
                let object = objects.next()?;
                match (&object, objects.peek()) {
                    (Ok(info), Some(Ok(next))) if !self.all && is_folder_of(info, next) => {}
                    _ => return Some(object),
                }
            }
        });
        let mut failure = None;
        let infos = shown.map_while(|info| info.map_err(|error| failure = Some(error)).ok());
        let mut out = BufWriter::with_capacity(64 << 10, io::stdout().lock());
        let mut written = match console.is_json() {
            true => write_array(&mut out, infos),
            false => self.write_lines(&mut out, infos),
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
        infos: impl Iterator<Item = Info>,
    ) -> io::Result<()> {
        for info in infos {
            if self.long {
                write!(out, "{:>13}  {}  ", info.size(), format_time(info.committed()))?;
            }
            match self.null {
                true => write!(out, "{}\0", info.key())?,
                false => writeln!(out, "{}", printable(info.key()))?,
            }
        }
        Ok(())
    }
}

fn write_array(out: &mut impl Write, infos: impl Iterator<Item = Info>) -> io::Result<()> {
    write!(out, "{{\"objects\":[")?;
    for (index, info) in infos.enumerate() {
        write!(out, "{}{}", if index == 0 { "" } else { "," }, json_text(&info_json(&info)))?;
    }
    write!(out, "]")
}

fn is_folder_of(info: &Info, next: &Info) -> bool {
    info.key().ends_with('/') && next.key().starts_with(info.key()) && Stamp::of(info).is_some()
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
