//! Progress bars, with rate and time left.

use std::thread;
use std::time::Duration;

use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};

const WITH_TOTAL: &str =
    "{prefix} [{wide_bar}] {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left{msg}";
const WITHOUT_TOTAL: &str = "{prefix} {spinner} {bytes}  {bytes_per_sec}  {elapsed}{msg}";

const SPINNER: &str = "{msg} {spinner} {elapsed}";
const WITH_SHARE: &str = "{msg} [{wide_bar}] {percent}%  {eta} left";
const SPINNER_DELAY: Duration = Duration::from_millis(500);
const TICK: Duration = Duration::from_millis(200);

/// Counts bytes. Clones share one bar, which is erased when the last is dropped.
#[derive(Clone)]
pub struct Bar(ProgressBar);

impl Bar {
    pub fn new(bars: &MultiProgress, label: &str, total_bytes: Option<u64>) -> Self {
        let bar = Self(bars.add(ProgressBar::no_length().with_finish(ProgressFinish::AndClear)));
        bar.restyle(WITHOUT_TOTAL);
        bar.0.set_prefix(crate::text::printable(label).into_owned());
        if let Some(total_bytes) = total_bytes {
            bar.set_total(total_bytes);
        }
        bar.keep_ticking(Duration::ZERO);
        bar
    }

    /// Nothing is drawn until the first tick.
    pub fn spinner(bars: &MultiProgress, label: &str) -> Self {
        let spinner = ProgressBar::hidden()
            .with_message(label.to_owned())
            .with_finish(ProgressFinish::AndClear);
        let bar = Self(bars.add(spinner));
        bar.restyle(SPINNER);
        bar.keep_ticking(SPINNER_DELAY);
        bar
    }

    /// A stalled disk should look stalled, not frozen. With no thread to be had, the bar moves only
    /// with the work; `enable_steady_tick` would panic.
    fn keep_ticking(&self, delay: Duration) {
        if self.0.is_hidden() {
            return;
        }
        let bar = self.0.downgrade();
        let _ = thread::Builder::new().spawn(move || {
            thread::sleep(delay);
            while let Some(bar) = bar.upgrade().filter(|bar| !bar.is_finished()) {
                bar.tick();
                drop(bar);
                thread::sleep(TICK);
            }
        });
    }

    /// For when the terminal is in use for data.
    pub fn hidden() -> Self {
        Self(ProgressBar::hidden())
    }

    pub fn advance(&self, bytes: u64) {
        self.0.inc(bytes);
    }

    pub fn set_done(&self, bytes: u64) {
        self.0.set_position(bytes);
    }

    pub fn set_total(&self, bytes: u64) {
        if self.0.length().is_none() {
            self.restyle(WITH_TOTAL);
        }
        self.0.set_length(bytes);
    }

    /// Makes a spinner show how much of its work is done. It still appears only if that is long.
    pub fn set_share(&self, done: u64, total: u64) {
        if done < total && self.0.elapsed() >= SPINNER_DELAY {
            self.restyle(WITH_SHARE);
            self.0.set_length(total);
            self.0.set_position(done);
        }
    }

    /// Shows a few words after the figures.
    pub fn set_remark(&self, remark: &str) {
        self.0.set_message(format!("  {}", crate::text::printable(remark)));
    }

    /// Whether anyone can see the bar, and so whether a total is worth working out.
    pub fn is_visible(&self) -> bool {
        !self.0.is_hidden()
    }

    /// Erases the bar now, though clones of it remain.
    pub fn finish(&self) {
        self.0.finish_and_clear();
    }

    fn restyle(&self, template: &str) {
        let style = ProgressStyle::with_template(template).expect("the templates are well formed");
        self.0.set_style(style.progress_chars("=> ").tick_chars("-\\|/ "));
    }
}
