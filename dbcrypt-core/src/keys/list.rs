//! How a list of keys is spelled: with commas, on lines, or as a JSON or YAML list.

use super::Key;
use super::key::trim_pasted;

/// Splits a list. A gap before or between commas is kept as an empty entry, and so is an empty item:
/// `$NEW,$OLD` with `NEW` unset must not quietly make the old key the one that writes.
pub(super) fn entries(text: &str) -> impl Iterator<Item = &str> {
    let lines = outside_block_comments(text).flat_map(|piece| piece.split(['\n', '\r']));
    lines.filter_map(items).flat_map(|items| items.split(',').map(trim_pasted))
}

/// The pieces around each `/* ... */`. Base64 has no `*`.
fn outside_block_comments(text: &str) -> impl Iterator<Item = &str> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest?;
        let is_open = |at: &usize| {
            let line = text[..*at].rsplit(['\n', '\r']).next().unwrap_or_default();
            without_comment(line).len() == line.len()
        };
        let start = text.match_indices("/*").map(|(at, _)| at).find(is_open);
        let comment = start.and_then(|start| Some((start, text[start + 2..].split_once("*/")?.1)));
        // In `"a" /* new */, "b"` the comma belongs to the item before.
        rest = comment.map(|(start, after)| {
            let follows_item = text[..start].trim_end().ends_with('"');
            after.trim_start().strip_prefix(',').filter(|_| follows_item).unwrap_or(after)
        });
        Some(comment.map_or(text, |(start, _)| &text[..start]))
    })
}

/// A key in base64 may contain `//`, and even start with it.
fn without_comment(line: &str) -> &str {
    let line = line.split('#').next().unwrap_or_default();
    let is_comment = |at: &usize| {
        let word = line[*at..]
            .split(|c: char| c.is_whitespace() || ",]\"'".contains(c))
            .next()
            .unwrap_or_default();
        let is_in_quotes = line[..*at].matches('"').count() % 2 == 1;
        let is_between_items = line[..*at]
            .chars()
            .next_back()
            .is_none_or(|c| c.is_whitespace() || ",[]{}\"".contains(c));
        // A key that is mistyped must be an error, and not a comment.
        is_between_items && !is_in_quotes && word.len() < 32
    };
    line.match_indices("//").map(|(at, _)| at).find(is_comment).map_or(line, |at| &line[..at])
}

/// A line without its comment and its list's punctuation, if it has an item.
fn items(line: &str) -> Option<&str> {
    let is_blank = |c: char| c.is_whitespace() || c == '\u{feff}';
    let is_tail = |c: char| c == ',' || c.is_whitespace();
    let line = without_comment(line).trim_matches(is_blank);
    let is_fence = |fence| line.strip_prefix(fence).is_some_and(|language| language.len() < 12);
    if is_fence("```") || is_fence("~~~") {
        return None;
    }
    let line = without_name(line);
    let (is_item, line) = match line.strip_prefix('-') {
        Some("--") => return None,
        Some(item) if item.is_empty() || item.starts_with(is_blank) => (true, item),
        _ => (false, line),
    };
    let line = if line.contains(['[', ']']) { without_brackets(line) } else { line };
    let is_empty_item = is_item || matches!(line.trim().trim_end_matches(is_tail), "\"\"" | "''");
    Some(trim_pasted(line).trim_end_matches(is_tail))
        .filter(|items| is_empty_item || !items.is_empty())
}

/// A document may give its list a name, as `keys:` or `{"keys": [...]}`.
fn without_name(line: &str) -> &str {
    let is_ours =
        |name: &str| matches!(trim_pasted(name).to_lowercase().as_str(), "keys" | "dbcrypt_keys");
    let named = line.trim_start_matches('{').split_once(':').filter(|(name, _)| is_ours(name));
    match named.map_or(line, |(_, list)| list.trim()) {
        "{" | "}" => "",
        line => {
            let list = line.trim_end_matches(|c: char| c == '}' || c == ',' || c.is_whitespace());
            if list.ends_with(']') { list } else { line }
        }
    }
}

fn without_brackets(line: &str) -> &str {
    let line = trim_pasted(line).strip_prefix('[').unwrap_or(line);
    trim_pasted(line).strip_suffix(']').unwrap_or(line)
}

/// Whether a line of some other file starts with a key, open or sealed.
pub(super) fn starts_with_key(line: &str) -> bool {
    let first = entries(line).find(|entry| !entry.is_empty());
    first.is_some_and(|entry| entry.starts_with("ENC(") || Key::parse(entry).is_ok())
}
