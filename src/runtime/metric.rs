//! Feeds counts to the `metrics` crate, if that feature is on.

use std::fmt::Display;

/// Adds one to a counter of the whole process.
#[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
pub(crate) fn count(name: &'static str) {
    #[cfg(feature = "metrics")]
    metrics::counter!(name).increment(1);
}

/// Adds one to a counter of the node at `location`.
#[cfg_attr(not(feature = "metrics"), expect(unused_variables))]
pub(crate) fn count_on(location: &dyn Display, name: &'static str) {
    #[cfg(feature = "metrics")]
    metrics::counter!(name, "location" => location.to_string()).increment(1);
}
