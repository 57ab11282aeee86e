//! Text from a database, made safe to show.
//!
//! It promises that a name cannot steer a terminal, and that a command which dbcrypt advises can
//! be pasted into a shell.

/// Control characters, and those that reorder or hide the text around them.
pub(crate) fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2060}'..='\u{2069}')
}

/// One line, with unprintable characters spelled as `\u{1b}`.
pub fn line(text: &str) -> String {
    let shown = |c: char| if is_unprintable(c) { c.escape_unicode().to_string() } else { c.into() };
    text.chars().map(shown).collect()
}

/// As [`line`], keeping the line breaks.
pub fn lines(text: &str) -> String {
    text.split('\n').map(line).collect::<Vec<_>>().join("\n")
}

/// Valid JSON on one line, with no unprintable character. Those can only be white space, or inside a string.
pub fn json(text: &str) -> String {
    let shown = |c: char| match c {
        '\t' | '\n' | '\r' => " ".into(),
        _ if is_unprintable(c) => format!("\\u{:04x}", u32::from(c)),
        _ => c.to_string(),
    };
    if text.contains(is_unprintable) { text.chars().map(shown).collect() } else { text.into() }
}

/// One argument of a shell command.
pub fn argument(text: impl ToString) -> String {
    let text = text.to_string();
    let is_plain = |c: char| c.is_alphanumeric() || "_-.,:/@+".contains(c);
    if !text.is_empty() && text.chars().all(is_plain) {
        text
    } else if text.contains(is_unprintable) {
        let spelled = |byte: u8| match byte {
            b' '..=b'~' if !b"'\\".contains(&byte) => char::from(byte).to_string(),
            _ => format!("\\x{byte:02x}"),
        };
        format!("$'{}'", text.bytes().map(spelled).collect::<String>())
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}

/// A name in the SQL standard's `U&"..."` form, if it needs that to be printable.
pub(crate) fn unicode_name(name: &str) -> Option<String> {
    let spelled = |c: char| match c {
        '"' | '\\' => format!("{c}{c}"),
        _ if is_unprintable(c) => format!("\\{:04x}", u32::from(c)),
        _ => c.into(),
    };
    name.contains(is_unprintable)
        .then(|| format!("U&\"{}\"", name.chars().map(spelled).collect::<String>()))
}

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn a_shell_reads_an_argument_back() {
        for text in ["users.email", "", "copy (1).a", "it's $HOME `id`", "a\u{1b}[1m\n'\\é", "t.*"]
        {
            let command = format!("printf %s {}", argument(text));
            let output =
                std::process::Command::new("bash").args(["-c", &command]).output().unwrap();
            assert_eq!(output.stdout, text.as_bytes());
            assert!(!command.contains(is_unprintable));
        }
    }
}
