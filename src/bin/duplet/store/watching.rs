//! Shows what a tree operation does as it goes, and how it ended.

use duplet::ErrorKind;
use duplet::tree::{Event, Report, Watch};
use serde_json::{Value, json};

use crate::console::Console;
use crate::failure::{Exit, Failure, Outcome, with_advice};
use crate::process::catch_interrupts;
use crate::progress::Bar;
use crate::text::{count, printable};
use crate::units::format_size;

/// Moves `bar`, prints notes and warnings, and stops at Ctrl-C. Other events go to `on_event`.
pub fn watch<'a>(
    console: &'a Console,
    bar: &'a Bar,
    on_event: impl Fn(Event<'_>) + Send + Sync + 'a,
) -> Watch<'a> {
    let watch = Watch::new().cancel_when(catch_interrupts()).on_event(move |event| match event {
        Event::Note(message) => console.note(message),
        Event::Warning(message, remedy) => console.warn(with_advice(message, remedy)),
        event => on_event(event),
    });
    if !bar.is_visible() {
        return watch;
    }
    watch.on_progress(|done_bytes, total_bytes| {
        bar.set_done(done_bytes);
        if let Some(total_bytes) = total_bytes {
            bar.set_total(total_bytes);
        }
    })
}

/// Prints each error of an entry that was left out, and gives them as JSON.
pub fn list_left_out(left_out: &[duplet::Error], console: &Console) -> Vec<Value> {
    let list = |error: &duplet::Error| {
        let (key, failure) = (error.key().unwrap_or_default(), Failure::from(error.clone()));
        console.error(printable(&format!("left out {key:?}: {failure}")));
        let mut details = failure.details();
        details["key"] = key.into();
        details
    };
    left_out.iter().map(list).collect()
}

/// Prints the result: `json`'s fields and the counts, or `verb`, the counts and `remark`.
pub fn conclude(
    report: Report,
    (verb, remark): (&str, &str),
    mut json: Value,
    console: &Console,
) -> Outcome {
    let Report { files, bytes, left_out, .. } = &report;
    let amount = count(files, "file");
    let fatal =
        report.stopped_by.clone().map(Failure::from).map(|failure| match report.has_changed {
            true => failure.after(format_args!("{amount}{remark}")),
            false => failure,
        });
    json["files"] = json!(files);
    json["bytes"] = json!(bytes);
    json["failed"] = json!(list_left_out(left_out, console));
    if let Some(fatal) = &fatal {
        console.error(fatal);
        json["error"] = fatal.details();
    }
    let mut text = format!("{verb} {amount} ({}){remark}", format_size(*bytes));
    if !left_out.is_empty() {
        text += &format!(", {} left out", left_out.len());
    }
    console.summarize(&json, text)?;

    let is_unreadable =
        |error: &duplet::Error| matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Corrupt);
    Ok(match fatal {
        Some(fatal) => fatal.exit(),
        None if left_out.is_empty() => Exit::Done,
        None if files + report.unchanged == 0 && left_out.iter().any(is_unreadable) => Exit::Failed,
        None => Exit::Partial,
    })
}

/// Like [`conclude`], with the counts that `put -r` and `get -r` share.
pub fn conclude_tree(
    report: Report,
    (verb, remark): (&str, &str),
    mut json: Value,
    console: &Console,
) -> Outcome {
    json["unchanged"] = report.unchanged.into();
    json["reused"] = report.reused.into();
    json["without_metadata"] = report.without_metadata.into();
    let mut remark = format!(", {} unchanged{remark}", report.unchanged);
    if report.reused > 0 {
        remark += &format!(", {} without copying", report.reused);
    }
    conclude(report, (verb, &remark), json, console)
}
