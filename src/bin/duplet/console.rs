//! Everything that the command prints.
//!
//! Invariant: no control character but the newline reaches the terminal through here, and a reader
//! that closes the pipe early is no error. `println!` gives neither, so no command uses it.

use std::collections::HashSet;
use std::fmt::{self, Display, Write as _};
use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use indicatif::{MultiProgress, ProgressDrawTarget};
use parking_lot::Mutex;
use serde_json::Value;
use tracing::field::Field;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::failure::{Exit, Failure, Outcome};
use crate::progress::Bar;
use crate::text::printable_lines;

/// A failing disk can raise a warning a block; past this many, only `--verbose` shows them.
const MOST_WARNINGS: usize = 20;
/// After this long the count starts again, so that a server does not fall silent for good.
const WARNING_PERIOD: Duration = Duration::from_mins(10);

#[derive(clap::Args, Clone, Copy)]
#[command(next_help_heading = "Output")]
pub struct OutputFlags {
    /// Print the result, or the error, as one JSON value
    #[arg(long, global = true)]
    json: bool,
    /// Show no progress, notes or summaries; warnings and errors remain
    #[arg(short, long, global = true, conflicts_with = "verbose")]
    quiet: bool,
    /// Show what the store is doing, on standard error
    #[arg(short, long, global = true)]
    verbose: bool,
}

#[derive(Clone)]
pub struct Console {
    flags: OutputFlags,
    bars: MultiProgress,
    is_hushed: Arc<AtomicBool>,
    waits_for_disks: Arc<AtomicBool>,
}

impl Console {
    pub fn new(flags: OutputFlags) -> Self {
        // The standard error target draws nothing unless it is a terminal.
        let target =
            if flags.quiet { ProgressDrawTarget::hidden() } else { ProgressDrawTarget::stderr() };
        Self {
            flags,
            bars: MultiProgress::with_draw_target(target),
            is_hushed: Arc::default(),
            waits_for_disks: Arc::default(),
        }
    }

    pub fn is_json(&self) -> bool {
        self.flags.json
    }

    /// Prints a command's result: `json` under `--json`, and else `text`, unless that is empty.
    pub fn report(&self, json: &Value, text: impl Display) -> Outcome<()> {
        if self.is_json() {
            return print_json(json);
        }
        match text.to_string().trim_end() {
            "" => Ok(()),
            text => self.bars.suspend(|| print_line(&printable_lines(text))),
        }
    }

    /// Like [`Console::report`], for text that only says that all went well: `--quiet` drops it.
    pub fn summarize(&self, json: &Value, text: impl Display) -> Outcome<()> {
        if self.flags.quiet { self.report(json, "") } else { self.report(json, text) }
    }

    /// A remark on standard error, which `--quiet` drops.
    pub fn note(&self, message: impl Display) {
        if !self.flags.quiet {
            self.tell(message);
        }
    }

    pub fn warn(&self, message: impl Display) {
        self.tell(format_args!("warning: {message}"));
    }

    pub fn error(&self, message: impl Display) {
        self.tell(format_args!("error: {message}"));
    }

    /// Reports the failure that ends a command.
    pub fn fail(&self, failure: &Failure) -> Exit {
        self.error(failure);
        if self.is_json() {
            let _ = print_json(&failure.to_json());
        }
        failure.exit()
    }

    /// A bar that counts bytes, drawn only on a terminal and erased when dropped.
    pub fn progress(&self, label: &str, total_bytes: Option<u64>) -> Bar {
        Bar::new(&self.bars, label, total_bytes)
    }

    /// A spinner for work of unknown length, which appears only if that turns out to be long.
    pub fn spinner(&self, label: &str) -> Bar {
        Bar::spinner(&self.bars, label)
    }

    /// Shows the library's warnings from now on, and under `--verbose` its other events too.
    pub fn show_library_events(&self) {
        let events = LibraryEvents {
            console: self.clone(),
            seen: Mutex::new((Instant::now(), HashSet::new())),
        };
        let _ =
            tracing::subscriber::set_global_default(tracing_subscriber::registry().with(events));
    }

    /// From now on, only `--verbose` shows the library's warnings.
    pub fn hush_library_warnings(&self) {
        self.is_hushed.store(true, Relaxed);
    }

    /// Says that the command gives a silent disk the time to wake, and so need not warn of it before.
    pub fn expect_sleeping_disks(&self) {
        self.waits_for_disks.store(true, Relaxed);
    }

    fn tell(&self, message: impl Display) {
        let line = format!("{}\n", printable_lines(&message.to_string()));
        // If standard error is gone, there is nowhere left to complain.
        let _ = self.bars.suspend(|| io::stderr().write_all(line.as_bytes()));
    }
}

pub fn print_json(json: &Value) -> Outcome<()> {
    print_line(&crate::text::json_text(json))
}

/// Prints text that is already safe for a terminal.
pub fn print_line(text: &str) -> Outcome<()> {
    let mut out = io::stdout().lock();
    forgive_closed_pipe(writeln!(out, "{text}").and_then(|()| out.flush()))
}

/// Judges a write to standard output. A reader that left, as `head` does, has all that it wants.
pub fn forgive_closed_pipe(written: io::Result<()>) -> Outcome<()> {
    match written {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::io("write to standard output", cause))
        }
        _ => Ok(()),
    }
}

struct LibraryEvents {
    console: Console,
    /// When the period began, and the warnings that were shown in it.
    seen: Mutex<(Instant, HashSet<String>)>,
}

impl<S: Subscriber> Layer<S> for LibraryEvents {
    fn enabled(&self, metadata: &tracing::Metadata<'_>, _: Context<'_, S>) -> bool {
        let most = if self.console.flags.verbose { Level::DEBUG } else { Level::WARN };
        // Other crates' events could carry a request's credentials.
        metadata.target().starts_with("duplet") && *metadata.level() <= most
    }

    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let (mut message, mut fields) = (String::new(), String::new());
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            let _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(fields, " {name}={value:?}"),
            };
        });
        if *event.metadata().level() > Level::WARN {
            return self.console.note(message + &fields);
        }
        if self.console.flags.verbose {
            return self.console.warn(message + &fields);
        }
        let is_early =
            fields.contains(" may_wake=true") && self.console.waits_for_disks.load(Relaxed);
        if is_early || self.console.is_hushed.load(Relaxed) {
            return;
        }
        let (since, seen) = &mut *self.seen.lock();
        if since.elapsed() >= WARNING_PERIOD {
            *since = Instant::now();
            seen.clear();
        }
        if seen.len() <= MOST_WARNINGS && seen.insert(message.clone()) {
            let last = seen.len() > MOST_WARNINGS;
            self.console.warn(if last {
                "more warnings follow; --verbose shows them"
            } else {
                &message
            });
        }
    }
}
