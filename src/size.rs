//! Sizes as people type them.
//!
//! The command compiles this file too, so that flags and settings read alike without a parser in
//! the library's API.

/// Reads `4096`, `64K`, `1.5GiB` or `10 MB`. As with `dd`, `K` and `KiB` are 1,024 and `KB` 1,000.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let wrong = || format!("{text:?} is not a size; write one such as 4096, 64K, 10MB or 1.5GiB");
    let bare = text.replace('_', "");
    let (number, unit) = split_number(bare.trim());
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

pub fn is_numeric(c: char) -> bool {
    c.is_ascii_digit() || c == '.'
}

pub fn split_number(text: &str) -> (&str, &str) {
    text.split_at(text.find(|c| !is_numeric(c)).unwrap_or(text.len()))
}

/// A decimal number times `scale`, rounded down. Floats would round large byte offsets.
pub fn multiply(number: &str, scale: u128) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
    Some(digits.checked_mul(scale)? / 10u128.checked_pow(fraction.len().try_into().ok()?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        let good = [
            ("0", 0),
            ("64k", 65_536),
            ("10 MB", 10_000_000),
            ("1.5GiB", 3 << 29),
            ("7B", 7),
            ("1_024B", 1024),
        ];
        for (text, bytes) in good.into_iter().chain([("18446744073709551615", u64::MAX)]) {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "K", "-1", "1.5", "1,000", "1.2.3K", "1é", "1Kx", "18446744073709551616"]
        {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
