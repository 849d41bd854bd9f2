//! `du`: the bytes, disk space and layouts of folders.

use duplet::tree::Prefix;
use duplet::{Layout, Usage};
use serde_json::{Value, json};

use super::open::SourceFlags;
use crate::console::Console;
use crate::failure::{Exit, Outcome};
use crate::text::table;
use crate::units::format_size;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  duplet du vault
  duplet du vault photos --depth 2")]
pub struct Du {
    #[command(flatten)]
    source: SourceFlags,
    /// Only this key, and the keys below it; whole path segments must match
    prefix: Option<String>,
    /// Show the folders down to this many levels below the prefix
    #[arg(short, long, value_name = "N", default_value_t = 1)]
    depth: usize,
}

impl Du {
    pub fn run(self, console: &Console) -> Outcome {
        let view = self.source.view(console)?;
        let prefix = Prefix::new(self.prefix.as_deref().unwrap_or_default());
        prefix.check_exists(&view)?;
        let all = view.usage(prefix.folder(), self.depth)?;
        let (total, folders) = all.split_first().expect("the total always comes first");

        let mut json = usage_json(total);
        json["folders"] = folders.iter().map(usage_json).collect();
        let mut rows =
            vec![["SIZE", "DISK", "OBJECTS", "LAYOUTS", "FOLDER"].map(String::from).into()];
        rows.extend(folders.iter().map(|usage| row(usage, &usage.folder)));
        rows.push(row(total, "(total)"));
        console.report(&json, table("rrrll", &rows))?;
        Ok(Exit::Done)
    }
}

fn row(usage: &Usage, name: &str) -> Vec<String> {
    let layouts: Vec<_> = usage.layouts.iter().map(|(layout, _)| layout.to_string()).collect();
    let layouts = if layouts.is_empty() { "-".to_owned() } else { layouts.join(" ") };
    let sizes = [usage.bytes, usage.disk_bytes].map(format_size);
    sizes.into_iter().chain([usage.objects.to_string(), layouts, name.to_owned()]).collect()
}

pub fn layouts_json(layouts: &[(Layout, u64)]) -> Value {
    let entry =
        |(layout, bytes): &(Layout, u64)| json!({ "layout": layout.to_string(), "bytes": bytes });
    layouts.iter().map(entry).collect()
}

fn usage_json(usage: &Usage) -> Value {
    json!({
        "prefix": usage.folder,
        "objects": usage.objects,
        "bytes": usage.bytes,
        "disk_bytes": usage.disk_bytes,
        "layouts": layouts_json(&usage.layouts),
    })
}
