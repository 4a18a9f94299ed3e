//! Figures as people read them.

/// Lines with a label each.
pub(crate) fn rows<'a>(rows: impl IntoIterator<Item = (&'a str, String)>) -> String {
    let lines = rows.into_iter().map(|(label, text)| format!("{label:<13}{text}"));
    Vec::from_iter(lines).join("\n")
}

pub(crate) fn list(items: impl Iterator<Item = String>) -> String {
    Vec::from_iter(items).join(" | ")
}

pub(crate) fn count(number: f64) -> String {
    indicatif::HumanCount(number.round() as u64).to_string()
}

pub(crate) fn mebibytes(bytes: u64) -> String {
    format!("{} MiB", count(bytes as f64 / f64::from(1 << 20)))
}

pub(crate) fn time(microseconds: f64) -> String {
    match microseconds {
        ..1e3 => format!("{microseconds:.0} µs"),
        ..1e6 => format!("{:.2} ms", microseconds / 1e3),
        _ => format!("{:.2} s", microseconds / 1e6),
    }
}

/// For HTML and SVG, between tags or in a quoted attribute.
pub(crate) fn markup(text: &str) -> String {
    let text = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    // XML has no way to write most control characters.
    text.replace('"', "&quot;").replace(|c: char| c.is_control() && c != '\n', "\u{fffd}")
}

/// A line from which a POSIX shell gets just these `words`.
pub(crate) fn shell_line(words: impl IntoIterator<Item: AsRef<str>>) -> String {
    let quote = |word: &str| {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_./:,+@".contains(c);
        if !word.is_empty() && word.chars().all(is_plain) {
            word.to_owned()
        } else {
            format!("'{}'", word.replace('\'', r"'\''"))
        }
    };
    Vec::from_iter(words.into_iter().map(|word| quote(word.as_ref()))).join(" ")
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    #[test]
    fn text_stays_text_in_a_page() {
        assert_eq!(markup("<a b=\"c\">&\x07"), "&lt;a b=&quot;c&quot;&gt;&amp;\u{fffd}");
    }

    #[test]
    fn words_stay_words_in_a_shell() {
        let words = ["plain", "", "a b", "it's", "$(echo x)", "`echo x`;*", "~", "a=\"b\"\n\\"];
        let line = shell_line(["printf", "%s|"].iter().chain(&words));
        let printed = Command::new("sh").args(["-c", &line]).output().unwrap().stdout;
        assert_eq!(String::from_utf8(printed).unwrap(), words.join("|") + "|");
    }
}
