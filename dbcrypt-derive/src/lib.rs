//! The macros of `dbcrypt`. Depend on that crate, not on this one.
//!
//! The attribute only swaps derives. The work is done by derives, because they
//! receive the struct after `cfg` and `cfg_attr` have been resolved.

mod ast;
mod attribute;
mod expand;
mod index;
mod names;
mod valid;

use proc_macro::TokenStream;
use syn::{DeriveInput, ItemStruct, parse_macro_input};

use expand::partial::{Derive, from_query_result};

/// Makes the `#[encrypted]` fields of a SeaORM model encrypt on write and decrypt on read.
///
/// Put it above the `#[derive(...)]` line, on either side of `#[sea_orm::model]`.
///
/// | Option of `#[encrypted(...)]` | Effect |
/// |---|---|
/// | `label = "table.column"` | The name the column's key is derived from. Set it to the old name when renaming. |
/// | `searchable` | Equal values encrypt alike, so `eq`, `is_in`, `unique` and `indexed` work. |
/// | `lowercase` | With `searchable`: values are folded to lower case on every write and lookup. |
/// | `bound_to = "user_id"` | The value reads only in a row with the owner that it was written for. |
/// | `accept_unbound` | With `bound_to`: also reads values that are not bound yet. |
/// | `pad = 32` | Pads the plaintext to a multiple of that many bytes, which hides its length. |
/// | `index(prefix = 3)` | Lets the database narrow a search. Also `suffix = 4`, or `bucket = ...` for numbers and dates. It shows a reader of the database which rows share that part. |
/// | `accept_plaintext` | Also reads values that are not encrypted yet. |
/// | `write_plaintext` | Reads both and writes plaintext: the first step in, and the last step out. |
/// | `absent_if_unreadable` | On an `Option`: an unreadable value becomes `None`, with a warning. |
#[proc_macro_attribute]
pub fn model(arguments: TokenStream, item: TokenStream) -> TokenStream {
    attribute::expand(&arguments.into(), parse_macro_input!(item as ItemStruct)).into()
}

/// Makes the `#[encrypted]` fields of a partial model or `FromQueryResult` struct decrypt, and keeps
/// them out of `Debug`. Put it above the `#[derive(...)]` line.
///
/// A partial model knows each field's column. Elsewhere the field's name must be the column's, or
/// end with it; if not, give it as `#[encrypted(column = "user::Column::Email")]`.
#[proc_macro_attribute]
pub fn partial(arguments: TokenStream, item: TokenStream) -> TokenStream {
    attribute::expand_partial(&arguments.into(), parse_macro_input!(item as ItemStruct)).into()
}

#[doc(hidden)]
#[proc_macro_derive(EncryptedPartialModel, attributes(encrypted, sea_orm))]
pub fn encrypted_partial_model(item: TokenStream) -> TokenStream {
    from_query_result(&parse_macro_input!(item as DeriveInput), Derive::PartialModel)
        .unwrap_or_else(syn::Error::into_compile_error)
        .into()
}

#[doc(hidden)]
#[proc_macro_derive(EncryptedQueryResult, attributes(encrypted, sea_orm))]
pub fn encrypted_query_result(item: TokenStream) -> TokenStream {
    from_query_result(&parse_macro_input!(item as DeriveInput), Derive::QueryResult)
        .unwrap_or_else(syn::Error::into_compile_error)
        .into()
}

#[doc(hidden)]
#[proc_macro_derive(EncryptedModel, attributes(encrypted, sea_orm, seaography))]
pub fn encrypted_model(item: TokenStream) -> TokenStream {
    expand::model(&parse_macro_input!(item as DeriveInput)).into()
}

#[doc(hidden)]
#[proc_macro_derive(EncryptedModelEx, attributes(encrypted))]
pub fn encrypted_model_ex(item: TokenStream) -> TokenStream {
    valid::relations(&parse_macro_input!(item as DeriveInput))
        .map_or_else(syn::Error::into_compile_error, |()| Default::default())
        .into()
}

#[doc(hidden)]
#[proc_macro_derive(RedactedDebug)]
pub fn redacted_debug(item: TokenStream) -> TokenStream {
    expand::debug(&parse_macro_input!(item as DeriveInput)).into()
}
