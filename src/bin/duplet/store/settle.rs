//! `settle`: decides a write whose outcome is unknown.

use serde_json::json;

use super::open::StoreFlags;
use crate::console::Console;
use crate::failure::{Exit, Outcome};

#[derive(clap::Args)]
#[command(after_help = "Example:
  duplet settle vault && duplet ls -l vault tax/2024.pdf

Until then, a read may show such a write and a later one not, or the reverse.")]
pub struct Settle {
    #[command(flatten)]
    store: StoreFlags,
}

impl Settle {
    pub fn run(self, console: &Console) -> Outcome {
        self.store.open()?.settle()?;
        let text = "settled: reads now show for good whether each earlier write took effect";
        console.summarize(&json!({ "settled": true }), text)?;
        Ok(Exit::Done)
    }
}
