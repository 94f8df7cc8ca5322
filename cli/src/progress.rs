//! Progress bars. They draw on stderr, and only if it is a terminal.

use std::time::Duration;

use blobweave_client::transfer::Progress;
use indicatif::ProgressStyle;

const TEMPLATE_WITH_TOTAL: &str = "{wide_bar} {bytes} of {total_bytes}, {binary_bytes_per_sec}, {eta} left";
const TEMPLATE_WITHOUT_TOTAL: &str = "{spinner} {bytes}, {binary_bytes_per_sec}";
const REDRAW_INTERVAL: Duration = Duration::from_millis(100);

/// The bar of one transfer. It is erased when dropped, so that a result or an error starts on a clean line.
pub struct ProgressBar {
    bar: indicatif::ProgressBar,
}

impl ProgressBar {
    pub fn new() -> Self {
        let bar = indicatif::ProgressBar::no_length().with_style(style(TEMPLATE_WITHOUT_TOTAL));
        if !bar.is_hidden() {
            bar.enable_steady_tick(REDRAW_INTERVAL);
        }
        Self { bar }
    }

    /// A bar that is moved by [`Self::advance`].
    pub fn of_total(bytes: u64) -> Self {
        let new = Self::new();
        new.bar.set_length(bytes);
        new.bar.set_style(style(TEMPLATE_WITH_TOTAL));
        new
    }

    pub fn advance(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    pub fn hidden() -> Self {
        Self { bar: indicatif::ProgressBar::hidden() }
    }

    /// The callback to give a transfer. The bar is a spinner until the transfer knows its total.
    pub fn callback(&self) -> impl Fn(Progress) + Send + Sync + use<> {
        let bar = self.bar.clone();
        move |progress| {
            if let (Some(total), None) = (progress.total_bytes, bar.length()) {
                bar.set_length(total);
                bar.set_style(style(TEMPLATE_WITH_TOTAL));
            }
            bar.set_position(progress.bytes);
        }
    }
}

impl Drop for ProgressBar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}
