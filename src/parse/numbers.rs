//! Times, sizes, minor versions and lists of processors.

use std::time::Duration;

use super::Invalid;

/// More than any kernel's processor numbers. It keeps a mistyped range from filling memory.
pub const MAX_CORE: usize = 8191;

/// The number, and the unit in lower case.
fn split_unit(text: &str) -> (&str, String) {
    let number = text.trim().trim_end_matches(|it: char| it.is_ascii_alphabetic());
    (number.trim_end(), text.trim()[number.len()..].to_ascii_lowercase())
}

/// A number of seconds, or a number with a unit.
pub fn duration(text: &str) -> Result<Duration, Invalid> {
    let (number, unit) = split_unit(text);
    let unit_seconds = match unit.as_str() {
        "ms" => Some(0.001),
        "" | "s" | "sec" | "secs" | "second" | "seconds" => Some(1.0),
        "m" | "min" | "mins" | "minute" | "minutes" => Some(60.0),
        "h" | "hour" | "hours" => Some(3600.0),
        _ => None,
    };
    let seconds = number.parse::<f64>().ok().zip(unit_seconds).map(|(number, unit)| number * unit);
    (seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()))
        .ok_or_else(|| Invalid::new("is no time. Give a number of seconds, such as 5, 90s or 2min"))
}

/// The same where a fraction of a second cannot be kept.
pub fn whole_seconds(text: &str) -> Result<u32, Invalid> {
    let time = duration(text)?;
    (u32::try_from(time.as_secs()).ok().filter(|_| time.subsec_nanos() == 0))
        .ok_or_else(|| Invalid::new("is out of range. Give a whole number of seconds, such as 90"))
}

/// A number of bytes, or a number with a binary unit.
pub fn bytes(text: &str) -> Result<usize, Invalid> {
    let invalid = || Invalid::new("is no size. Give a number of bytes, such as 4096, 64k or 1MiB");
    let (number, unit) = split_unit(text);
    let number: usize = number.parse().map_err(|_| invalid())?;
    let ambiguous = |decimal: usize, binary| {
        let decimal = number.saturating_mul(decimal);
        Invalid::new(format!("can mean two sizes. Write {number}{binary} or {decimal}"))
    };
    let unit_bytes = match unit.as_str() {
        "" | "b" => 1,
        "k" | "ki" | "kib" => 1 << 10,
        "m" | "mi" | "mib" => 1 << 20,
        "g" | "gi" | "gib" => 1 << 30,
        "gb" => return Err(ambiguous(1_000_000_000, "GiB")),
        "kb" => return Err(ambiguous(1000, "KiB")),
        "mb" => return Err(ambiguous(1_000_000, "MiB")),
        _ => return Err(invalid()),
    };
    number.checked_mul(unit_bytes).ok_or_else(invalid)
}

/// `1`, `4.1`, `v4.1` or `NFSv4.1`. A bare `4` could be 4.0 or all three.
pub fn minor_version(text: &str) -> Result<u32, Invalid> {
    let text = text.trim().to_ascii_lowercase();
    let minor = ["4.", "v4.", "nfs4.", "nfsv4."].iter().find_map(|major| text.strip_prefix(major));
    let minor = minor.unwrap_or(&text).parse().ok();
    minor.filter(|&minor| minor <= crate::proto::LAST_MINOR_VERSION).ok_or_else(|| {
        Invalid::new("is no minor version of NFSv4. Give 0, 1 or 2, or 4.0, 4.1 or 4.2")
    })
}

/// Processor numbers and ranges of them, such as `0,2-5`.
pub fn cores(text: &str) -> Result<Vec<usize>, Invalid> {
    let number = |text: &str| text.trim().parse().ok().filter(|&core| core <= MAX_CORE);
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(number(first)?..=number(last)?).filter(|range| !range.is_empty())
    };
    let ranges = text.split(',').map(range).collect::<Option<Vec<_>>>().ok_or_else(|| {
        Invalid::new("is no list of processors. Give numbers and rising ranges, such as 0,2-5")
    })?;
    Ok(ranges.into_iter().flatten().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_core_list_has_numbers_and_rising_ranges() {
        assert_eq!(cores("0,2-5"), Ok(vec![0, 2, 3, 4, 5]));
        for faulty in ["", "1,", "3-1", "-1", "a", "1-2-3", "0-99999999999"] {
            assert!(cores(faulty).is_err(), "{faulty}");
        }
    }

    #[test]
    fn a_time_may_have_a_unit() {
        for text in ["90", "90s", "90 S", "90 seconds", "1.5min", "0.025h", "90000ms"] {
            assert_eq!(whole_seconds(text), Ok(90), "{text}");
        }
        assert_eq!(duration("250ms"), Ok(Duration::from_millis(250)));
        for faulty in ["", "s", "-1s", "1.5s", "inf", "NaN", "90x", "1:30", "1e30h", "9µs"] {
            assert!(whole_seconds(faulty).is_err(), "{faulty}");
        }
    }

    #[test]
    fn a_size_may_have_a_unit_that_means_one_thing() {
        for text in ["4096", "4096B", "4k", "4Ki", "4KiB", "4 kib"] {
            assert_eq!(bytes(text), Ok(4096), "{text}");
        }
        assert_eq!(bytes("1MiB"), Ok(1 << 20));
        assert!(bytes("4kB").unwrap_err().to_string().ends_with("4KiB or 4000"));
        for faulty in ["", "k", "-4k", "4x", "18446744073709551615k"] {
            assert!(bytes(faulty).is_err(), "{faulty}");
        }
    }

    #[test]
    fn a_minor_version_may_have_the_major_one_in_front() {
        for text in ["1", "4.1", "v4.1", "NFSv4.1"] {
            assert_eq!(minor_version(text), Ok(1), "{text}");
        }
        for faulty in ["", "3", "4", "4.", "4.3", "4.10", "3.1", "1.0", "41"] {
            assert!(minor_version(faulty).is_err(), "{faulty}");
        }
    }
}
