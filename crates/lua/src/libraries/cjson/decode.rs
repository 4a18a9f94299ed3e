//! `cjson.decode`.

use std::ffi::c_int;

use super::{OFF, Settings, VALUE_STEPS, is_too_deep};
use crate::buffer::Buffer;
use crate::number::parse_prefix;
use crate::stack::Lua;

pub(super) fn decode(lua: Lua, settings: Settings) -> c_int {
    let text = lua.string_argument(1);
    if let [0, _, ..] | [_, 0, ..] = text {
        lua.fail("JSON parser does not support UTF-16 or UTF-32");
    }
    lua.spend(text.len());
    let mut reader = Reader { lua, settings, text: lua.until_zero(text), at: 0, token_at: 0 };
    let first = reader.token();
    reader.value(first, 0);
    match reader.token() {
        Token::End => 1,
        other => reader.refuse("the end", other),
    }
}

/// Reading one of the first two has pushed its value.
#[derive(Clone, Copy, PartialEq)]
enum Token {
    String,
    /// With its name in errors.
    Scalar(&'static str),
    Mark(u8),
    End,
    Invalid(&'static str),
}

struct Reader<'a> {
    lua: Lua,
    settings: Settings,
    text: &'a [u8],
    at: usize,
    /// Where an error about the last token points.
    token_at: usize,
}

impl Reader<'_> {
    fn refuse(&self, expected: &str, found: Token) -> ! {
        let found = match found {
            Token::String => "T_STRING",
            Token::Scalar(name) | Token::Invalid(name) => name,
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::End => "T_END",
        };
        let at = self.token_at + 1;
        self.lua.fail(format_args!("Expected {expected} but found {found} at character {at}"))
    }

    /// Leaves the value that starts with `token` pushed.
    fn value(&mut self, token: Token, depth: u32) {
        match token {
            Token::String | Token::Scalar(_) => {}
            Token::Mark(b'{') => self.table(b'}', depth + 1),
            Token::Mark(b'[') => self.table(b']', depth + 1),
            _ => self.refuse("value", token),
        }
    }

    fn table(&mut self, closing: u8, depth: u32) {
        let (lua, at, is_object) = (self.lua, self.at, closing == b'}');
        if is_too_deep(lua, depth, self.settings.decode_depth) {
            lua.fail(format_args!(
                "Found too many nested data structures ({depth}) at character {at}"
            ));
        }
        lua.push_table(0, 0);
        for index in 1.. {
            let mut token = self.token();
            if index == 1 && token == Token::Mark(closing) {
                return;
            } else if is_object {
                if token != Token::String {
                    self.refuse("object key string", token);
                }
                token = match self.token() {
                    Token::Mark(b':') => self.token(),
                    other => self.refuse("colon", other),
                };
            }
            self.value(token, depth);
            if is_object {
                lua.set(-3)
            } else {
                lua.set_item(-2, index)
            }
            match self.token() {
                Token::Mark(b',') => {}
                Token::Mark(mark) if mark == closing => return,
                other if is_object => self.refuse("comma or object end", other),
                other => self.refuse("comma or array end", other),
            }
        }
    }

    fn token(&mut self) -> Token {
        self.lua.spend(VALUE_STEPS);
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\n\r".contains(byte)).count();
        self.token_at = self.at;
        let (len, token) = match &self.text[self.at..] {
            [] => (0, Token::End),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (1, Token::Mark(*mark)),
            [b'"', ..] => return self.string(),
            rest if rest.starts_with(b"true") || rest.starts_with(b"false") => {
                self.lua.push_boolean(rest[0] == b't');
                (if rest[0] == b't' { 4 } else { 5 }, Token::Scalar("T_BOOLEAN"))
            }
            rest if rest.starts_with(b"null") => {
                self.lua.push_null();
                (4, Token::Scalar("T_NULL"))
            }
            rest => self.number(rest),
        };
        self.at += len;
        token
    }

    fn number(&self, text: &[u8]) -> (usize, Token) {
        let is_word =
            |word: &[u8]| [b"inf", b"nan"].iter().any(|it| word.eq_ignore_ascii_case(*it));
        let is_beyond_json = match text.strip_prefix(b"-").unwrap_or(text) {
            [b'0', b'x' | b'X' | b'0'..=b'9', ..] => true,
            size => text[0] == b'+' || size.get(..3).is_some_and(is_word),
        };
        let is_refused = is_beyond_json && self.settings.decodes_invalid == OFF;
        if !matches!(text[0], b'-' | b'0'..=b'9') && (is_refused || !is_beyond_json) {
            return (0, Token::Invalid("invalid token"));
        }
        let Some((number, len)) = parse_prefix(self.lua, text).filter(|_| !is_refused) else {
            return (0, Token::Invalid("invalid number"));
        };
        self.lua.push_number(number);
        (len, Token::Scalar("T_NUMBER"))
    }

    fn string(&mut self) -> Token {
        let mut out = Buffer::new(self.lua);
        self.at += 1;
        let fault = loop {
            let rest = &self.text[self.at..];
            let plain = rest.iter().take_while(|byte| !matches!(byte, b'"' | b'\\')).count();
            out.extend(&rest[..plain]);
            self.at += plain;
            self.at += match &rest[plain..] {
                [] => break "unexpected end of string",
                [b'"', ..] => {
                    self.at += 1;
                    out.finish();
                    return Token::String;
                }
                escape @ [_, b'u', ..] => {
                    let Some(character) = unicode(escape) else {
                        break "invalid unicode escape code";
                    };
                    out.extend(character.encode_utf8(&mut [0; 4]).as_bytes());
                    6 * character.len_utf16()
                }
                escape => {
                    let short =
                        b"btnfr\"\\/".iter().position(|letter| escape.get(1) == Some(letter));
                    let Some(short) = short else { break "invalid escape code" };
                    out.push(b"\x08\t\n\x0c\r\"\\/"[short]);
                    2
                }
            };
        };
        out.free();
        self.token_at = self.at;
        Token::Invalid(fault)
    }
}

/// The character of the one or two `\u` escapes that `text` starts with.
fn unicode(text: &[u8]) -> Option<char> {
    let units = text.chunks_exact(6).map_while(|escape| {
        let digits = escape.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |sum, &it| Some(sum << 4 | char::from(it).to_digit(16)? as u16))
    });
    char::decode_utf16(units).next()?.ok()
}
