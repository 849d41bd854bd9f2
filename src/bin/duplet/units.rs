//! Sizes and durations, as people type and read them.

use std::time::{Duration, SystemTime};

pub use crate::size::parse_size;
use crate::size::{is_numeric, multiply, split_number};

/// Reads bytes a second, such as `50M` or `50M/s`.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    parse_size(text.strip_suffix("/s").unwrap_or(text))
}

/// For a flag to which zero makes no sense. `if_zero` is the message for that.
pub fn parse_nonzero_duration(text: &str, if_zero: &str) -> Result<Duration, String> {
    match parse_duration(text)? {
        Duration::ZERO => Err(if_zero.into()),
        duration => Ok(duration),
    }
}

/// Reads `90` (seconds), `500ms`, `10m`, `1h30m`, `30d` or `2 weeks`.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    const SECOND: u128 = 1_000_000_000;
    const LONGEST: u128 = 100 * 365 * 86_400 * SECOND;
    let wrong = || format!("{text:?} is not a duration; write one such as 30s, 10m, 1h30m or 7d");
    let mut rest = text.trim();
    let mut nanoseconds = 0u128;
    loop {
        let (number, after) = split_number(rest);
        let (unit, after) = after.split_at(after.find(is_numeric).unwrap_or(after.len()));
        let scale = match unit.trim() {
            "" if number == text.trim() => SECOND,
            "ms" => SECOND / 1000,
            "s" | "sec" | "second" | "seconds" => SECOND,
            "m" | "min" | "minute" | "minutes" => 60 * SECOND,
            "h" | "hour" | "hours" => 3600 * SECOND,
            "d" | "day" | "days" => 86_400 * SECOND,
            "w" | "week" | "weeks" => 7 * 86_400 * SECOND,
            _ => return Err(wrong()),
        };
        nanoseconds = nanoseconds.saturating_add(multiply(number, scale).ok_or_else(wrong)?);
        rest = after;
        if nanoseconds > LONGEST {
            return Err(format!("{text:?} is too long; a duration is at most 100 years"));
        } else if rest.is_empty() {
            return Ok(Duration::from_nanos(nanoseconds as u64));
        }
    }
}

/// "512 B", "1.50 GiB".
pub fn format_size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string()
}

/// "2024-05-01T12:00:00Z".
pub fn format_time(time: SystemTime) -> String {
    jiff::Timestamp::try_from(time).map_or("out-of-range".into(), |time| format!("{time:.0}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations() {
        let good = [("90", 90_000), ("0.5", 500), ("250ms", 250), ("1h 30m", 5_400_000)];
        for (text, ms) in good.into_iter().chain([("2 weeks", 1_209_600_000)]) {
            assert_eq!(parse_duration(text), Ok(Duration::from_millis(ms)), "{text}");
        }
        for text in ["", "s", "-1s", "1h30", "1M", "1é", "99999999999d"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }
}
