//! Progress bars. They draw on stderr, and only if it is a terminal.

use std::time::Duration;

use blobweave_client::transfer::Progress;
use indicatif::{ProgressBar, ProgressStyle};

const WITH_TOTAL: &str = "{wide_bar} {bytes} of {total_bytes}, {binary_bytes_per_sec}, {eta} left";
const WITHOUT_TOTAL: &str = "{spinner} {bytes}, {binary_bytes_per_sec}";

/// It is cleared when dropped, so that a result or an error starts on a clean line.
pub struct Bar(ProgressBar);

impl Bar {
    pub fn new() -> Self {
        let bar = ProgressBar::no_length().with_style(style(WITHOUT_TOTAL));
        if !bar.is_hidden() {
            bar.enable_steady_tick(Duration::from_millis(100));
        }
        Self(bar)
    }

    pub fn hidden() -> Self {
        Self(ProgressBar::hidden())
    }

    pub fn report(&self) -> impl Fn(Progress) + Send + Sync + use<> {
        let bar = self.0.clone();
        move |progress| {
            if let (Some(total), None) = (progress.total_bytes, bar.length()) {
                bar.set_length(total);
                bar.set_style(style(WITH_TOTAL));
            }
            bar.set_position(progress.bytes);
        }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar())
}
