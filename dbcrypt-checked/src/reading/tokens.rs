//! Makes a text ready for the parser, and deals with what dbcrypt's hooks have put into it.

use dbcrypt_core::StatementError;
use dbcrypt_core::database::{CANDIDATES, OWN_ROW};
use dbcrypt_core::protection::Protected;
use sqlparser::dialect::Dialect;
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Token, Tokenizer, Whitespace};

use crate::refusal::Refusal;

const LONGEST_CHAIN: usize = 100_000;
const DEEPEST_PARENTHESES: usize = 64;

/// What stands between two parentheses.
#[derive(Default)]
struct Group {
    /// Where it starts among the tokens.
    start: usize,
    /// Its words and operators, and those of its longest inner group. No chain in it is longer than both.
    own: usize,
    inner: usize,
    /// Whether it is one of the subqueries with which dbcrypt checks a value.
    is_ours: bool,
    /// Whether it is the condition with which a search uses an index.
    is_candidates: bool,
}

/// Returns the tokens, and a bound on the depth of their tree. `None` means that it cannot be parsed.
///
/// Every parameter gets its number, and each of dbcrypt's own subqueries and conditions becomes NULL.
pub(super) fn prepare(
    dialect: &dyn Dialect,
    sql: &str,
    columns: &[&Protected],
) -> Result<Option<(Vec<Token>, usize)>, Refusal> {
    let Ok(mut all) = Tokenizer::new(dialect, sql).tokenize() else { return Ok(None) };
    all.retain(|token| match token {
        Token::Whitespace(Whitespace::MultiLineComment(text)) => text == CANDIDATES,
        other => !matches!(other, Token::Whitespace(_)),
    });
    refuse_marked(&all, columns)?;
    let (mut tokens, mut outer, mut group) = (Vec::new(), Vec::new(), Group::default());
    let (mut parameters, mut longest) = (0, 0);
    for mut token in all {
        match &mut token {
            Token::LParen if outer.len() == DEEPEST_PARENTHESES => {
                return Err(Refusal::TOO_COMPLEX);
            }
            Token::LParen => outer.push(std::mem::replace(
                &mut group,
                Group { start: tokens.len(), ..Group::default() },
            )),
            Token::RParen => {
                let Some(parent) = outer.pop() else { return Ok(None) };
                let ended = std::mem::replace(&mut group, parent);
                group.inner = group.inner.max(ended.own + ended.inner);
                if ended.is_candidates || ended.is_ours && is_a_value(&tokens, ended.start) {
                    tokens.truncate(ended.start + 1);
                    tokens.push(Token::make_keyword("NULL"));
                }
            }
            Token::Whitespace(_) => {
                group.is_candidates = true;
                continue;
            }
            Token::SemiColon => {
                longest = longest.max(group.own + group.inner);
                (group.own, group.inner) =
                    if outer.is_empty() { (0, 0) } else { (group.own, group.inner) };
            }
            Token::Placeholder(name) if name == "?" => {
                parameters += 1;
                *name = format!("${parameters}");
            }
            Token::Comma
            | Token::Placeholder(_)
            | Token::Number(..)
            | Token::SingleQuotedString(_) => {}
            // The code in such a block is a string to the parser.
            Token::Word(word)
                if word.keyword == Keyword::DO
                    && matches!(tokens.last(), None | Some(Token::SemiColon)) =>
            {
                return Ok(None);
            }
            other => {
                group.is_ours |= matches!(other, Token::Word(word) if word.value == OWN_ROW
                    || ["dbcrypt_keys", "dbcrypt_columns"].contains(&&*word.value) && is(tokens.last(), Keyword::FROM));
                group.own += 1;
            }
        }
        tokens.push(token);
    }
    match longest.max(group.own + group.inner) {
        _ if !outer.is_empty() => Ok(None),
        longest @ ..=LONGEST_CHAIN => Ok(Some((tokens, longest))),
        _ => Err(Refusal::TOO_COMPLEX),
    }
}

fn is(token: Option<&Token>, keyword: Keyword) -> bool {
    matches!(token, Some(Token::Word(word)) if word.keyword == keyword)
}

/// Whether the group at `start` is a subquery that stands for one value.
fn is_a_value(tokens: &[Token], start: usize) -> bool {
    let before = tokens[..start].last();
    is(tokens.get(start + 1), Keyword::SELECT)
        && (matches!(before, Some(Token::LParen | Token::Comma)) || is(before, Keyword::WHEN))
}

/// A hook cannot return an error, so it names a function or a table that no database has.
fn refuse_marked(tokens: &[Token], columns: &[&Protected]) -> Result<(), Refusal> {
    for window in tokens.windows(3) {
        let [Token::Word(word), next, after] = window else { continue };
        let Some(cause) = StatementError::named(&word.value) else { continue };
        match (next, after) {
            (
                Token::LParen,
                Token::SingleQuotedString(name) | Token::EscapedStringLiteral(name),
            ) if let Some(column) =
                columns.iter().find(|column| column.name.to_string() == *name) =>
            {
                return Err(Refusal::of(&column.name, cause));
            }
            (Token::Period, Token::Word(name)) => {
                let mut named = columns.iter().filter(|column| column.name.column == name.value);
                return Err(match (named.next(), named.next()) {
                    (Some(only), None) => Refusal::of(&only.name, cause),
                    _ => Refusal::of(&name.value, cause),
                });
            }
            _ => {}
        }
    }
    Ok(())
}
