//! Makes a shell script stop at its first failure.
//!
//! Otherwise `print_new; print_old` succeeds though its first part fails, and the old key comes first.

/// Not every `sh` has `pipefail`.
const STRICT: &[u8] = b"set -e; if (set -o pipefail) 2> /dev/null; then set -o pipefail; fi; ";

/// Whether the script may run more than one command, apart from those of a pipe.
pub(super) fn has_parts(script: &[u8]) -> bool {
    script.trim_ascii().iter().any(|byte| b";&\n".contains(byte))
}

/// `set -e` ignores a failure before an `&&`. So this also ends each such list with `|| exit`,
/// unless the list is the condition of an `if` or a loop.
pub(super) fn strict(script: &[u8]) -> Vec<u8> {
    let (mut whole, mut rest) = (STRICT.to_vec(), script);
    // Whether the current list has an `&&`, and the same for each enclosing group.
    let (mut has_and, mut outer) = (false, Vec::new());
    let mut awaits_command = false;
    while !rest.is_empty() {
        let starts_word = whole.last().is_some_and(|byte| b" \t\n;&|()".contains(byte));
        let (token, after) = rest.split_at(token_length(rest, starts_word));
        let is_comment = starts_word && token[0] == b'#';
        let ends_list = is_comment || matches!(token, b";" | b"\n");
        match token {
            _ if ends_list && has_and && !awaits_command => {
                has_and = false;
                if !starts_body(after) {
                    whole.extend(b" || exit ");
                }
            }
            b"&&" => has_and = true,
            b"&" if !whole.ends_with(b">") => has_and = false,
            b"(" | b"{" => outer.push(std::mem::take(&mut has_and)),
            b")" | b"}" => has_and = outer.pop().unwrap_or(false),
            _ => {}
        }
        if !is_comment && !token.trim_ascii().is_empty() {
            awaits_command = matches!(token, b"&&" | b"|");
        }
        whole.extend(token);
        rest = after;
    }
    whole
}

/// The length of the next quotation, comment, `&&` or other byte. A here-document may hold
/// anything, so it counts as the whole rest.
fn token_length(script: &[u8], starts_word: bool) -> usize {
    let through = |end: u8, has_escapes: bool| {
        let mut at = 1;
        while script.get(at).is_some_and(|byte| *byte != end) {
            at += if has_escapes && script[at] == b'\\' { 2 } else { 1 };
        }
        at + 1
    };
    let length = match script {
        [b'\'', ..] => through(b'\'', false),
        [quote @ (b'"' | b'`'), ..] => through(*quote, true),
        [b'$', b'{', ..] => through(b'}', true),
        [b'#', ..] if starts_word => through(b'\n', false) - 1,
        [b'<', b'<', ..] => script.len(),
        [b'\\', ..] | [b'&', b'&', ..] => 2,
        _ => 1,
    };
    length.min(script.len())
}

fn starts_body(script: &[u8]) -> bool {
    let word = script.trim_ascii_start().split(u8::is_ascii_whitespace).next();
    matches!(word, Some(b"then" | b"do"))
}

#[cfg(test)]
#[cfg(unix)]
mod tests {
    fn run(script: &str) -> (bool, String) {
        let strict = String::from_utf8(super::strict(script.as_bytes())).unwrap();
        let output = std::process::Command::new("sh").args(["-c", &strict]).output().unwrap();
        (output.status.success(), String::from_utf8(output.stdout).unwrap())
    }

    #[test]
    fn a_failure_before_an_and_ends_the_script() {
        for script in [
            "false && echo new; echo old",
            "false && echo new\necho old",
            "false && # why\n echo new # what\necho old",
            "{ false && echo new; echo old; }",
            "(false && echo new; echo old) | cat; false",
            "false && { echo new; }; echo old",
            "for key in a b; do false && echo new 2>&1; done; echo old",
        ] {
            assert_eq!(run(script), (false, String::new()), "{script}");
        }
    }

    #[test]
    fn a_script_that_succeeds_prints_what_it_did() {
        for (script, printed) in [
            ("true && echo 'a && b; c'; echo \"d;\\\"\" e\\;", "a && b; c\nd;\" e;\n"),
            ("if false && true; then echo a; fi; echo b", "b\n"),
            ("while false && true\ndo echo a\ndone\necho b", "b\n"),
            ("false && echo a || true; echo b", "b\n"),
            ("true &&\n echo ${unset:-a;b} |\n cat; echo c#d", "a;b\nc#d\n"),
            ("case a in a) true && echo b;; esac", "b\n"),
            ("true && cat << END\na && b; c\nEND", "a && b; c\n"),
        ] {
            assert_eq!(run(script), (true, printed.into()), "{script}");
        }
    }
}
