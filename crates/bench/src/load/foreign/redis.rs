//! Pipelined `GET` and `SET`.

use std::collections::VecDeque;
use std::io;

use psmr_kvstore::Reply;

use super::{Call, Protocol, Said, malformed};

/// The tags of the calls that are not answered, oldest first.
pub(super) struct Resp(VecDeque<u64>);

impl Protocol for Resp {
    fn open(_: &mut Vec<u8>) -> Resp {
        Resp(VecDeque::new())
    }

    fn call(&mut self, Call { tag, key, value }: Call, output: &mut Vec<u8>) {
        let verb = if value.is_some() { b"*3\r\n$3\r\nSET\r\n" } else { b"*2\r\n$3\r\nGET\r\n" };
        output.extend_from_slice(verb);
        for word in [key].iter().chain(&value) {
            output.extend_from_slice(b"$8\r\n");
            output.extend_from_slice(word);
            output.extend_from_slice(b"\r\n");
        }
        self.0.push_back(tag);
    }

    fn take(
        &mut self,
        input: &[u8],
        _: &mut Vec<u8>,
        deliver: &mut impl FnMut(u64, Said),
    ) -> io::Result<Option<usize>> {
        let Some(end) = input.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
        let (line, rest) = input.split_at(end + 1);
        let (said, bulk_bytes) = match line {
            b"+OK\r\n" => (Ok(Reply::Done), 0),
            b"$8\r\n" if rest.len() < 10 => return Ok(None),
            b"$8\r\n" => (Ok(Reply::Value(rest[..8].into())), 10),
            [b'-', ..] | b"$-1\r\n" => (Err(String::from_utf8_lossy(line).trim().into()), 0),
            _ => return Err(malformed(&format!("the line {}", line.escape_ascii()))),
        };
        deliver(self.0.pop_front().ok_or_else(|| malformed("a reply too many"))?, said);
        Ok(Some(line.len() + bulk_bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_are_taken_whole_and_in_order() {
        let input = b"+OK\r\n$8\r\n1234\r\n78\r\n$-1\r\n-ERR no\r\n";
        let (mut resp, mut replies, mut start) = (Resp((0..4).collect()), Vec::new(), 0);
        let mut deliver = |tag, said| replies.push((tag, said));
        for end in 0..=input.len() {
            let taken = resp.take(&input[start..end], &mut Vec::new(), &mut deliver);
            start += taken.unwrap().unwrap_or(0);
        }
        assert!(resp.take(b"+OK\r\n", &mut Vec::new(), &mut deliver).is_err());

        let value = Reply::Value(b"1234\r\n78"[..].into());
        let expected = [Ok(Reply::Done), Ok(value), Err("$-1".into()), Err("-ERR no".into())];
        assert_eq!(replies, Vec::from_iter((0..).zip(expected)));
    }
}
