//! Sizes and durations, as people type and read them.

use std::time::{Duration, SystemTime};

/// Reads `4096`, `64K`, `1.5GiB` or `10 MB`. As with `dd`, `K` and `KiB` are 1,024 and `KB` 1,000.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let wrong = || format!("{text:?} is not a size; write one such as 4096, 64K, 10MB or 1.5GiB");
    let (number, unit) = split_number(text.trim());
    let unit = unit.trim_start().to_ascii_lowercase();
    let scale = if unit.is_empty() || unit == "b" {
        1
    } else {
        let power =
            unit.chars().next().and_then(|letter| "kmgtp".find(letter)).ok_or_else(wrong)?;
        let base: u128 = match &unit[1..] {
            "" | "i" | "ib" => 1024,
            "b" => 1000,
            _ => return Err(wrong()),
        };
        base.pow(power as u32 + 1)
    };
    if scale == 1 && number.contains('.') {
        return Err(wrong());
    }
    let bytes = multiply(number, scale).ok_or_else(wrong)?;
    bytes.try_into().map_err(|_| format!("{text:?} is too large; a size is below 16 EiB"))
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

fn is_numeric(c: char) -> bool {
    c.is_ascii_digit() || c == '.'
}

fn split_number(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c| !is_numeric(c)).unwrap_or(text.len()))
}

/// A decimal number times `scale`, rounded down. Floats would round large byte offsets.
fn multiply(number: &str, scale: u128) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    Some(digits.checked_mul(scale)? / 10u128.checked_pow(fraction.len().try_into().ok()?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        let good =
            [("0", 0), ("64k", 65_536), ("10 MB", 10_000_000), ("1.5GiB", 3 << 29), ("7B", 7)];
        for (text, bytes) in good.into_iter().chain([("18446744073709551615", u64::MAX)]) {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "K", "-1", "1.5", "1,000", "1.2.3K", "1é", "1Kx", "18446744073709551616"]
        {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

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
