//! `upgrade`: takes a store to format 2.

use serde_json::json;

use super::open::StoreFlags;
use crate::console::Console;
use crate::failure::{Exit, Outcome};

#[derive(clap::Args)]
#[command(after_help = "Example:
  duplet upgrade vault

Format 2 opens as quickly with a million packs as with a few. There is no way back, and release 1 of
duplet refuses the store afterwards, so first update every program that uses it.

No shard is rewritten. It is safe to interrupt, and other writers wait until it ends.")]
pub struct Upgrade {
    #[command(flatten)]
    store: StoreFlags,
}

impl Upgrade {
    pub fn run(self, console: &Console) -> Outcome {
        let is_upgraded = self.store.open()?.upgrade()?;
        let text = if is_upgraded {
            "upgraded the store to format 2"
        } else {
            "the store is in format 2 already"
        };
        console.summarize(&json!({ "format": 2, "upgraded": is_upgraded }), text)?;
        Ok(Exit::Done)
    }
}
