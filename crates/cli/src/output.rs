//! Printing that survives a closed pipe, and that keeps other people's text from steering a terminal.

use std::fmt::Write as _;
use std::io::{self, Write as _};
use std::path::Path;

use serde::Serialize;

use crate::failure::Failure;
use crate::stderr;

/// Writes results to standard output. A reader that has gone away, as `head` does, is no failure.
pub(crate) fn print(bytes: impl AsRef<[u8]>) -> Result<(), Failure> {
    print_if_read(bytes.as_ref()).map(drop)
}

/// Like [`print()`], and tells whether anyone is still reading.
pub(crate) fn print_if_read(bytes: &[u8]) -> Result<bool, Failure> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => Err(Failure::unavailable(format!("cannot write the result: {error}"))),
    }
}

pub(crate) fn print_json(value: &impl Serialize) -> Result<(), Failure> {
    print(serde_json::to_string_pretty(value).map_err(Failure::unavailable)? + "\n")
}

/// Writes a message to standard error, after the log's lines so far.
pub(crate) fn remark(message: &str) {
    let lines: Vec<String> = message.lines().map(printable).collect();
    let _ = stderr::Writer.write_all((lines.join("\n") + "\n").as_bytes());
    stderr::flush();
}

/// `text` on one line, with `\xNN` for each byte that is not UTF-8 or that a terminal would act on.
pub(crate) fn printable(text: impl AsRef<[u8]>) -> String {
    let mut shown = String::new();
    for chunk in text.as_ref().utf8_chunks() {
        for letter in chunk.valid().chars() {
            let reorders_text = matches!(letter, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if letter.is_control() || reorders_text {
                push_escaped(&mut shown, letter.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                shown.push(letter);
            }
        }
        push_escaped(&mut shown, chunk.invalid());
    }
    shown
}

pub(crate) fn printable_path(path: &Path) -> String {
    printable(path.as_os_str().as_encoded_bytes())
}

/// Like [`printable`], and with backslashes doubled, so that the bytes can be told from the result.
pub(crate) fn escaped(bytes: &[u8]) -> String {
    bytes.split(|&byte| byte == b'\\').map(printable).collect::<Vec<_>>().join(r"\\")
}

fn push_escaped(shown: &mut String, bytes: &[u8]) {
    for byte in bytes {
        let _ = write!(shown, "\\x{byte:02x}");
    }
}

/// Lines up rows under their headings.
pub(crate) fn table<const COLUMNS: usize>(
    headings: [&str; COLUMNS],
    rows: impl IntoIterator<Item = [String; COLUMNS]>,
) -> String {
    let mut lines = vec![headings.map(str::to_owned)];
    lines.extend(rows.into_iter().map(|row| row.map(printable)));
    let widths: [usize; COLUMNS] = std::array::from_fn(|column| {
        lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0)
    });
    let render = |line: &[String; COLUMNS]| {
        let cells = line.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    lines.iter().map(render).collect()
}

/// A table's cell for what may be unknown.
pub(crate) fn or_dash(cell: Option<impl ToString>) -> String {
    cell.map_or("-".to_owned(), |cell| cell.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_harmless_text_is_shown_as_it_is() {
        assert_eq!(printable("caf\u{e9} \\ 'x'"), "caf\u{e9} \\ 'x'");
        assert_eq!(printable(b"\x1b[2J\n\xff\xc2\x9b"), r"\x1b[2J\x0a\xff\xc2\x9b");
        assert_eq!(escaped(b"\\x09\t"), r"\\x09\x09");
    }

    #[test]
    fn columns_line_up() {
        let rows = [["long name".to_owned(), "\x07".to_owned()], ["b".to_owned(), String::new()]];
        assert_eq!(table(["NAME", "NOTE"], rows), "NAME       NOTE\nlong name  \\x07\nb\n");
    }
}
