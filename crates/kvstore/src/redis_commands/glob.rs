//! Redis's patterns: `*`, `?`, `[a-c]`, `[^a]` and `\`.

/// Whether all of `text` matches.
pub(crate) fn matches(pattern: &[u8], text: &[u8]) -> bool {
    try_match(pattern, text).0
}

/// Also tells how many steps that took: at most about the product of the lengths, whatever the pattern.
pub(crate) fn try_match(mut pattern: &[u8], mut text: &[u8]) -> (bool, usize) {
    if text.is_empty() {
        return (pattern.is_empty() || pattern == b"*", 0);
    }
    // What follows the last star, and the text that it was last tried on.
    let (mut star, mut steps) = (None, 0);
    while let Some((&byte, rest)) = text.split_first() {
        if let [b'*', after @ ..] = pattern {
            if after.is_empty() {
                return (true, steps);
            }
            (pattern, star, steps) = (after, Some((after, text)), steps + 1);
            continue;
        }
        let before = pattern.len();
        let fits = take_item(&mut pattern, byte);
        steps += (before - pattern.len()).max(1);
        if fits {
            text = rest;
        } else if let Some((after, [_, shorter @ ..])) = star {
            (pattern, text, star) = (after, shorter, Some((after, shorter)));
        } else {
            return (false, steps);
        }
    }
    let stars = pattern.iter().take_while(|&&byte| byte == b'*').count();
    (stars == pattern.len(), steps + stars)
}

/// What every match starts with.
pub(crate) fn prefix(pattern: &[u8]) -> &[u8] {
    pattern.split(|byte| b"*?[\\".contains(byte)).next().unwrap_or_default()
}

/// Takes what stands for one byte, and tells whether `byte` is such.
fn take_item(pattern: &mut &[u8], byte: u8) -> bool {
    match pattern.split_off_first() {
        None => false,
        Some(b'?') => true,
        Some(b'[') => take_class(pattern, byte),
        Some(b'\\') => *pattern.split_off_first().unwrap_or(&b'\\') == byte,
        Some(&literal) => literal == byte,
    }
}

fn take_class(pattern: &mut &[u8], byte: u8) -> bool {
    let negated = pattern.starts_with(b"^");
    *pattern = &pattern[usize::from(negated)..];
    let mut found = false;
    loop {
        let (is_member, rest) = match *pattern {
            [] => return found != negated,
            [b']', rest @ ..] => {
                *pattern = rest;
                return found != negated;
            }
            [b'\\', literal, rest @ ..] => (*literal == byte, rest),
            [one, b'-', other, rest @ ..] => {
                ((one.min(other)..=one.max(other)).contains(&&byte), rest)
            }
            [literal, rest @ ..] => (*literal == byte, rest),
        };
        (found, *pattern) = (found || is_member, rest);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_redis() {
        for (pattern, yes, no) in [
            ("h?llo", "hello", "hllo"),
            ("h*l*o", "hlo", "hol"),
            ("h[a-e]y", "hey", "hoy"),
            ("h[^e]y", "hay", "hey"),
            ("a\\*", "a*", "ab"),
            ("a[bc", "ac", "acc"),
            ("*ab", "aab", "aba"),
        ] {
            assert!(matches(pattern.as_bytes(), yes.as_bytes()), "{pattern} {yes}");
            assert!(!matches(pattern.as_bytes(), no.as_bytes()), "{pattern} {no}");
        }
    }

    #[test]
    fn many_stars_do_not_multiply_the_work() {
        let pattern = [&b"a*".repeat(200)[..], b"b"].concat();
        let (found, steps) = try_match(&pattern, &[b'a'; 4000]);
        assert!(!found && steps <= pattern.len() * 4000, "{steps}");
    }
}
