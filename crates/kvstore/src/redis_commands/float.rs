//! Reads floating-point numbers as C does, and does the arithmetic of `INCRBYFLOAT`.
//!
//! Redis adds in the 80-bit `long double` of x86 and prints 17 decimals, which is why 0.1 and 0.2 make
//! 0.3 there. This does the same in software, so replicas agree whatever their processors.

use num_bigint::BigUint;
use rustc_apfloat::ieee::{Double, X87DoubleExtended as Extended};
use rustc_apfloat::{Float, Round, Status};

use super::parse_integer;

/// What a sum counts as work. Most take far less, but its numbers may have thousands of digits.
pub(super) const SUM_STEPS: usize = 1 << 14;

const TEXT_BYTES_MAX: usize = 5 << 10;
const HEXADECIMAL_BYTES_MAX: usize = 64;
const DECIMALS: usize = 17;
/// The bits of the significand after its leading one.
const FRACTION_BITS: i32 = 63;

/// Reads what C's `strtold` reads, but for a NaN or a number out of range.
pub(super) fn parse(text: &[u8]) -> Option<Extended> {
    let text = str::from_utf8(text).ok().filter(|text| text.len() < TEXT_BYTES_MAX)?;
    let text = text.to_ascii_lowercase();
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);
    let magnitude = match unsigned {
        "inf" | "infinity" => Extended::INFINITY,
        _ => {
            let parsed =
                Extended::from_str_r(&normalize(unsigned)?, Round::NearestTiesToEven).ok()?;
            let vanished = parsed.value.is_zero() && parsed.status.contains(Status::INEXACT);
            Some(parsed.value).filter(|value| value.is_finite() && !vanished)?
        }
    };
    Some(if text.starts_with('-') { -magnitude } else { magnitude })
}

/// Reads what C's `strtod` reads, but for a NaN or a number out of range.
#[inline]
pub(super) fn parse_double(text: &[u8]) -> Option<f64> {
    match parse_integer(text) {
        Some(number) => Some(number as f64),
        None => strtod(text).filter(|&(_, is_in_range)| is_in_range).map(|(number, _)| number),
    }
}

/// The same for a bound of a range, which may also be empty, start with spaces or be out of range.
pub(super) fn parse_bound(text: &[u8]) -> Option<f64> {
    if text.is_empty() { Some(0.0) } else { Some(strtod(text.trim_ascii_start())?.0) }
}

/// Tells also whether the number is in range.
fn strtod(text: &[u8]) -> Option<(f64, bool)> {
    let text = str::from_utf8(text).ok()?;
    if let Ok(number) = text.parse::<f64>() {
        let mut digits = text.bytes().take_while(|byte| !byte.is_ascii_alphabetic());
        let is_lost =
            (number == 0.0 || number.is_infinite()) && digits.any(|it| matches!(it, b'1'..=b'9'));
        return (!number.is_nan()).then_some((number, !is_lost));
    }
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text).to_ascii_lowercase();
    (unsigned.starts_with("0x") && text.len() <= HEXADECIMAL_BYTES_MAX).then_some(())?;
    let parsed = Double::from_str_r(&normalize(&unsigned)?, Round::NearestTiesToEven).ok()?;
    let size = f64::from_bits(parsed.value.to_bits() as u64);
    let is_lost = size.is_infinite() || size == 0.0 && parsed.status.contains(Status::INEXACT);
    Some((if text.starts_with('-') { -size } else { size }, !is_lost))
}

/// Rounds up. Beyond the range of the result it is negative, as on x86.
pub(super) fn milliseconds(seconds: Extended) -> i64 {
    let product = (seconds * Extended::from_u128(1000).value).value;
    let rounded = product.to_i128_r(64, Round::TowardPositive, &mut false);
    if rounded.status.contains(Status::INVALID_OP) { i64::MIN } else { rounded.value as i64 }
}

/// Checks the form of an unsigned number, and gives it an exponent of a sane size.
fn normalize(text: &str) -> Option<String> {
    let (prefix, radix, marker) =
        if text.starts_with("0x") { ("0x", 16, 'p') } else { ("", 10, 'e') };
    let text = &text[prefix.len()..];
    let (digits, exponent) = text.split_once(marker).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    let size = exponent.strip_prefix(['+', '-']).unwrap_or(exponent);
    let are_digits =
        |text: &str, radix| !text.is_empty() && text.chars().all(|c| c.is_digit(radix));
    if !are_digits(&[whole, fraction].concat(), radix) || !are_digits(size, 10) {
        return None;
    }
    // Beyond this, no digits that fit in the text bring a number back into range.
    let size = size.parse().unwrap_or(u32::MAX).min(50_000);
    let sign = if exponent.starts_with('-') { "-" } else { "" };
    Some(format!("{prefix}0{whole}.{fraction}0{marker}{sign}{size}"))
}

/// The sum as Redis stores it, unless it is not finite.
pub(super) fn add(left: Extended, right: Extended) -> Option<String> {
    Some((left + right).value).filter(|sum| sum.is_finite()).map(print)
}

/// Rounds to [`DECIMALS`], half to even, and leaves out the zeros at the end.
fn print(number: Extended) -> String {
    let shift = if number.is_zero() { 0 } else { FRACTION_BITS - number.ilogb() };
    let significand = number.abs().scalbn(shift).to_u128(128).value;
    let scaled = BigUint::from(significand) * 10_u64.pow(DECIMALS as u32);
    let rounded = match u64::try_from(shift) {
        Ok(shift @ 1..) => {
            let is_tie = scaled.trailing_zeros() == Some(shift - 1);
            let rounds_up = scaled.bit(shift - 1) && (!is_tie || scaled.bit(shift));
            (scaled >> shift) + u8::from(rounds_up)
        }
        _ => scaled << shift.unsigned_abs(),
    };
    let sign = if number.is_negative() && rounded.bits() > 0 { "-" } else { "" };
    let digits = format!("{rounded:0>width$}", width = DECIMALS + 1);
    let (whole, fraction) = digits.split_at(digits.len() - DECIMALS);
    match fraction.trim_end_matches('0') {
        "" => format!("{sign}{whole}"),
        fraction => format!("{sign}{whole}.{fraction}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_read_as_in_redis() {
        for (left, right, sum) in [
            ("0.1", "0.2", Some("0.3")),
            ("5.0e3", "2.0E2", Some("5200")),
            ("-.5", "0x1.8", Some("1")),
            ("-1e-30", "0", Some("0")),
            ("1e20", "1.", Some("100000000000000000000")),
            ("1", "-inf", None),
        ] {
            let [left, right] = [left, right].map(|text| parse(text.as_bytes()).unwrap());
            assert_eq!(add(left, right).as_deref(), sum);
        }
        for text in ["", " 1", "1 ", ".", "1e", "0x", "--1", "nan", "1e5000", "1e-99999999999"] {
            assert!(parse(text.as_bytes()).is_none(), "{text}");
        }
    }
}
