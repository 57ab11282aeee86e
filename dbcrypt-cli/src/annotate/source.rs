//! A Rust file: finding its structs, and changing some of its bytes.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use syn::punctuated::Punctuated;
use syn::spanned::Spanned;
use syn::{Attribute, Expr, ExprLit, Item, ItemStruct, Lit, Meta, Token};

use crate::Failure;

pub(super) struct Source {
    pub path: PathBuf,
    text: String,
    /// The length of what `syn` skips before it counts bytes.
    offset: usize,
    /// Each with the name of its module.
    pub structs: Vec<(String, ItemStruct)>,
}

/// Bytes of a file, and what replaces them.
pub(super) type Edit = (Range<usize>, String);

fn failure(path: &Path, error: impl std::fmt::Display) -> Failure {
    Failure::new(format!("{}: {error}", path.display()))
}

impl Source {
    /// Skips hidden directories, links to directories, and `target`.
    pub fn all_in(directory: &Path) -> Result<Vec<Self>, Failure> {
        let entries = fs::read_dir(directory).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let mut paths: Vec<_> = entries
            .map_err(|error| failure(directory, error))?
            .iter()
            .map(|entry| entry.path())
            .collect();
        paths.sort();
        let mut sources = Vec::new();
        for path in paths {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            if name.starts_with('.') || name == "target" {
                continue;
            } else if path.is_dir() && !path.is_symlink() {
                sources.extend(Self::all_in(&path)?);
            } else if path.is_file() && name.ends_with(".rs") {
                sources.push(Self::read(path)?);
            }
        }
        Ok(sources)
    }

    fn read(path: PathBuf) -> Result<Self, Failure> {
        let text = fs::read_to_string(&path).map_err(|error| failure(&path, error))?;
        let file = syn::parse_file(&text).map_err(|error| {
            failure(
                &path,
                format_args!("line {}: {error}; nothing was changed", error.span().start().line),
            )
        })?;
        let mark = if text.starts_with('\u{feff}') { '\u{feff}'.len_utf8() } else { 0 };
        let named = if path.ends_with("mod.rs") { path.parent().unwrap_or(&path) } else { &path };
        let mut structs = Vec::new();
        collect(&named.file_stem().unwrap_or_default().to_string_lossy(), file.items, &mut structs);
        Ok(Self { offset: mark + file.shebang.map_or(0, |line| line.len()), path, text, structs })
    }

    pub fn range(&self, node: &impl Spanned) -> Range<usize> {
        let range = node.span().byte_range();
        range.start + self.offset..range.end + self.offset
    }

    pub fn text(&self, node: &impl Spanned) -> &str {
        &self.text[self.range(node)]
    }

    pub fn place(&self, node: &impl Spanned) -> String {
        format!("{}:{}", self.path.display(), node.span().start().line)
    }

    /// Puts an attribute before `node`, on a line of its own if `node` has one.
    pub fn insert(&self, attribute: &str, node: &impl Spanned) -> Edit {
        let start = self.range(node).start;
        let (above, indent) =
            self.text[..start].rsplit_once('\n').unwrap_or(("", &self.text[self.offset..start]));
        let is_crlf = above.ends_with('\r') || above.is_empty() && self.text.contains("\r\n");
        let gap = match indent.trim() {
            "" => format!("{}{indent}", if is_crlf { "\r\n" } else { "\n" }),
            _ => " ".into(),
        };
        (start..start, format!("{attribute}{gap}"))
    }

    /// Takes an item out of a list, with its comma.
    pub fn remove(&self, item: &Meta) -> Edit {
        let Range { start, end } = self.range(item);
        let range = match self.text[end..].trim_start().strip_prefix(',') {
            Some(rest) => start..self.text.len() - rest.trim_start().len(),
            None => self.text[..start].trim_end().strip_suffix(',').map_or(start, str::len)..end,
        };
        (range, String::new())
    }

    pub fn save(&self, mut edits: Vec<Edit>) -> Result<(), Failure> {
        edits.sort_by_key(|(range, _)| (range.start, range.end));
        let mut text = self.text.clone();
        edits.into_iter().rev().for_each(|(range, new)| text.replace_range(range, &new));
        fs::write(&self.path, text).map_err(|error| failure(&self.path, error))
    }
}

fn collect(module: &str, items: Vec<Item>, structs: &mut Vec<(String, ItemStruct)>) {
    for item in items {
        match item {
            Item::Struct(item) => structs.push((module.into(), item)),
            Item::Mod(inner) => {
                collect(&inner.ident.to_string(), inner.content.unwrap_or_default().1, structs)
            }
            _ => {}
        }
    }
}

/// The item `name` of the attributes `#[list(...)]`.
pub(super) fn item(attrs: &[Attribute], list: &str, name: &str) -> Option<Meta> {
    let lists = attrs.iter().filter(|attr| attr.path().is_ident(list));
    let mut items = lists
        .filter_map(|attr| {
            attr.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated).ok()
        })
        .flatten();
    items.find(|item| item.path().segments.last().is_some_and(|last| last.ident == name))
}

/// The text of `#[sea_orm(name = "...")]`.
pub(super) fn option(attrs: &[Attribute], name: &str) -> Option<String> {
    match &item(attrs, "sea_orm", name)?.require_name_value().ok()?.value {
        Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) => Some(text.value()),
        _ => None,
    }
}

/// Whether an attribute has this path, plainly or under `cfg_attr`.
pub(super) fn has(attrs: &[Attribute], wanted: &[&str]) -> bool {
    let is_wanted = |path: &syn::Path| path.segments.iter().map(|part| &part.ident).eq(wanted);
    let conditional = wanted.last().and_then(|last| item(attrs, "cfg_attr", last));
    attrs.iter().any(|attr| is_wanted(attr.path()))
        || conditional.is_some_and(|item| is_wanted(item.path()))
}
