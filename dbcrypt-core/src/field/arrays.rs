//! Arrays as PostgreSQL spells them, so that such a column converts to text and back with a cast.

use sea_orm::Value;

use super::values;

/// Every element is quoted.
pub(super) fn to_literal(elements: Vec<Value>) -> Option<Vec<u8>> {
    let quoted = |element| {
        let text = match element {
            Value::Bytes(bytes) => format!("\\x{}", hex::encode(bytes?)),
            other => String::from_utf8(values::to_plaintext(other)?).ok()?,
        };
        Some(format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\"")))
    };
    let elements = elements.into_iter().map(quoted).collect::<Option<Vec<_>>>()?;
    Some(format!("{{{}}}", elements.join(",")).into())
}

/// Reads an array of one dimension without NULLs, which is all that a `Vec` can hold.
pub(super) fn from_literal(null: &Value, literal: &[u8]) -> Option<Vec<Value>> {
    let literal = str::from_utf8(literal).ok()?;
    // An array that does not start at 1 has its bounds in front.
    let literal = if literal.starts_with('[') { literal.split_once('=')?.1 } else { literal };
    let (mut rest, mut elements) = (literal.strip_prefix('{')?.strip_suffix('}')?, Vec::new());
    while !rest.is_empty() {
        let (text, after) = first_element(rest)?;
        elements.push(match null {
            Value::Bytes(_) => hex::decode(text.strip_prefix("\\x")?).ok()?.into(),
            _ => values::from_plaintext(null, text.into())?,
        });
        rest = match after {
            "" => after,
            _ => after.strip_prefix(',').filter(|more| !more.is_empty())?,
        };
    }
    Some(elements)
}

/// Returns its text, and what follows it.
fn first_element(list: &str) -> Option<(String, &str)> {
    let Some(quoted) = list.strip_prefix('"') else {
        let (bare, after) = list.split_at(list.find(',').unwrap_or(list.len()));
        let is_value = !bare.is_empty() && bare != "NULL" && !bare.contains(['{', '}', '"', '\\']);
        return is_value.then(|| (bare.into(), after));
    };
    let (mut characters, mut text) = (quoted.chars(), String::new());
    loop {
        match characters.next()? {
            '"' => return Some((text, characters.as_str())),
            '\\' => text.push(characters.next()?),
            other => text.push(other),
        }
    }
}
