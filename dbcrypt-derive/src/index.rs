//! The option `index(...)`.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::meta::ParseNestedMeta;
use syn::spanned::Spanned;
use syn::{Error, Lit, LitInt, Result, Type};

pub(crate) const ONLY_ONE: &str =
    "a field has one index: several tags together would give away its values";
const EXPECTED: &str = "expected `index(prefix = 3)`, `index(suffix = 4)` or `index(bucket = ...)`";
const BUCKET: &str =
    "`bucket` is a width from 1 to 99999999 or, for a date, \"day\", \"month\" or \"year\"";

pub(crate) struct Index {
    /// The function that checks the field's type, and makes the index.
    maker: TokenStream,
    part: TokenStream,
    bits: Option<u8>,
}

fn number(literal: &LitInt, most: u32, message: &str) -> Result<u32> {
    let number = literal.base10_parse().ok().filter(|number| (1..=most).contains(number));
    number.ok_or_else(|| Error::new_spanned(literal, message))
}

fn part(meta: &ParseNestedMeta<'_>, name: &str) -> Result<(TokenStream, TokenStream)> {
    let length = || number(&meta.value()?.parse()?, 64, "the length is from 1 to 64 characters");
    Ok(match name {
        "prefix" => length().map(|length| (quote!(text_index), quote!(Prefix(#length))))?,
        "suffix" => length().map(|length| (quote!(text_index), quote!(Suffix(#length))))?,
        "bucket" => match meta.value()?.parse()? {
            Lit::Int(width) => {
                let width = number(&width, 99_999_999, BUCKET)?;
                (quote!(width_index), quote!(Width(#width)))
            }
            Lit::Str(unit) if unit.value() == "day" => (quote!(calendar_index), quote!(Width(1))),
            Lit::Str(unit) if unit.value() == "month" => {
                (quote!(calendar_index), quote!(Months(1)))
            }
            Lit::Str(unit) if unit.value() == "year" => {
                (quote!(calendar_index), quote!(Months(12)))
            }
            other => return Err(Error::new_spanned(other, BUCKET)),
        },
        _ => return Err(meta.error(EXPECTED)),
    })
}

impl Index {
    pub fn parse(option: &ParseNestedMeta<'_>) -> Result<Self> {
        if !option.input.peek(syn::token::Paren) {
            return Err(option.error(EXPECTED));
        }
        let (mut found, mut bits) = (None, None);
        option.parse_nested_meta(|meta| {
            let name = meta.path.get_ident().map(ToString::to_string).unwrap_or_default();
            if name == "bits" {
                bits = Some(number(&meta.value()?.parse()?, 16, "`bits` is from 1 to 16")? as u8);
            } else if found.replace(part(&meta, &name)?).is_some() {
                return Err(meta.error(ONLY_ONE));
            }
            Ok(())
        })?;
        let (maker, part) = found.ok_or_else(|| option.error(EXPECTED))?;
        Ok(Self { maker, part, bits })
    }

    /// An expression for the index of a field of this type.
    pub fn expression(&self, ty: &Type) -> TokenStream {
        let (Self { maker, part, .. }, bits) = (self, crate::expand::optional(self.bits));
        quote_spanned!(ty.span()=> ::dbcrypt::__private::#maker::<#ty>(::dbcrypt::__private::Part::#part, #bits))
    }
}
