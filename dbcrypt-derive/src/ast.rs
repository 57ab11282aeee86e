//! A model, its fields and their attributes.
//!
//! It reads SeaORM's attributes itself, because deriving a second entity to ask would double the build time.

use heck::ToUpperCamelCase;
use proc_macro2::TokenStream;
use syn::ext::IdentExt;
use syn::punctuated::Punctuated;
use syn::{
    Attribute, Data, DeriveInput, Error, Expr, ExprLit, Fields, GenericArgument, Ident, Lit,
    LitInt, LitStr, Meta, PathArguments, Result, Token, Type, Visibility,
};

use crate::index::{self, Index};

pub(crate) struct Model<'a> {
    pub vis: &'a Visibility,
    pub attrs: &'a [Attribute],
    pub sea_orm: SeaOrm,
    pub fields: Vec<Field<'a>>,
}

pub(crate) struct Field<'a> {
    pub ident: &'a Ident,
    pub ty: &'a Type,
    pub attrs: &'a [Attribute],
    /// Its variant of `Column`.
    pub variant: Ident,
    pub sea_orm: SeaOrm,
    pub encrypted: Option<Options>,
}

/// What stands in `#[encrypted(...)]`.
#[derive(Default)]
pub(crate) struct Options {
    pub label: Option<LitStr>,
    pub searchable: bool,
    pub lowercase: bool,
    pub accept_plaintext: bool,
    pub write_plaintext: bool,
    pub absent_if_unreadable: bool,
    pub pad: Option<LitInt>,
    pub bound_to: Option<LitStr>,
    pub accept_unbound: bool,
    pub erasable: Option<LitStr>,
    pub index: Option<Index>,
}

/// The items of every `#[sea_orm(...)]` on a struct or field.
pub(crate) struct SeaOrm(Vec<Meta>);

/// Gathers mistakes, so that expansion goes on and they cause no further errors.
#[derive(Default)]
pub(crate) struct Mistakes(Vec<Error>);

impl Mistakes {
    pub fn note<T: Default>(&mut self, result: Result<T>) -> T {
        result.unwrap_or_else(|error| {
            self.0.push(error);
            T::default()
        })
    }

    pub fn into_tokens(self) -> TokenStream {
        self.0.into_iter().map(Error::into_compile_error).collect()
    }
}

impl<'a> Model<'a> {
    pub fn parse(input: &'a DeriveInput, mistakes: &mut Mistakes) -> Result<Self> {
        let fields = named_fields(input)?
            .map(|(ident, field)| Field::parse(ident, field, mistakes))
            .collect::<Result<_>>()?;
        Ok(Self {
            vis: &input.vis,
            attrs: &input.attrs,
            sea_orm: SeaOrm::parse(&input.attrs)?,
            fields,
        })
    }

    /// The fields that have a column.
    pub fn columns(&self) -> impl Iterator<Item = &Field<'a>> + Clone {
        self.fields.iter().filter(|field| !field.is_ignored())
    }

    pub fn encrypted(&self) -> impl Iterator<Item = (&Field<'a>, &Options)> + Clone {
        self.columns().filter_map(|field| Some((field, field.encrypted.as_ref()?)))
    }

    /// The field that `options` is bound to, by its column's name or its own.
    pub fn owner(&self, options: &Options) -> Option<&Field<'a>> {
        let name = options.bound_to.as_ref()?.value();
        let has_column = |field: &&Field<'_>| {
            field.sea_orm.text("column_name").is_some_and(|own| own.value() == name)
        };
        let is_named = |field: &&Field<'_>| camel_case(field.ident) == name.to_upper_camel_case();
        self.columns().find(has_column).or_else(|| self.columns().find(is_named))
    }

    /// Each bound field, and its owner.
    pub fn bound(&self) -> impl Iterator<Item = (&Field<'a>, &Field<'a>)> {
        self.encrypted().filter_map(|(field, options)| Some((field, self.owner(options)?)))
    }
}

pub(crate) fn named_fields(
    input: &DeriveInput,
) -> Result<impl Iterator<Item = (&Ident, &syn::Field)>> {
    match &input.data {
        Data::Struct(data) if matches!(data.fields, Fields::Named(_)) => {
            Ok(data.fields.iter().filter_map(|field| Some((field.ident.as_ref()?, field))))
        }
        _ => Err(Error::new_spanned(&input.ident, "expected a struct with named fields")),
    }
}

impl<'a> Field<'a> {
    fn parse(ident: &'a Ident, field: &'a syn::Field, mistakes: &mut Mistakes) -> Result<Self> {
        let sea_orm = SeaOrm::parse(&field.attrs)?;
        let variant = match (sea_orm.text("enum_name"), camel_case(ident).as_str()) {
            (Some(name), _) => name.parse()?,
            (None, "Self") => Ident::new("Self_", ident.span()),
            (None, name) => LitStr::new(name, ident.span()).parse()?,
        };
        let mut encrypted = None;
        for attr in field.attrs.iter().filter(|attr| attr.path().is_ident("encrypted")) {
            mistakes.note(encrypted.get_or_insert_with(Options::default).add(attr));
        }
        Ok(Self { ident, ty: &field.ty, attrs: &field.attrs, variant, sea_orm, encrypted })
    }

    pub fn is_ignored(&self) -> bool {
        self.sea_orm.find("ignore").is_some()
    }

    pub fn is_option(&self) -> bool {
        inside_option(self.ty).is_some()
    }

    pub fn is_primary_key(&self) -> bool {
        self.sea_orm.find("primary_key").is_some()
    }
}

/// The `T` of `Option<T>`.
pub(crate) fn inside_option(mut ty: &Type) -> Option<&Type> {
    while let Type::Group(group) = ty {
        ty = &group.elem;
    }
    let Type::Path(path) = ty else { return None };
    let last = path.path.segments.last().filter(|last| last.ident == "Option")?;
    let PathArguments::AngleBracketed(list) = &last.arguments else { return None };
    let GenericArgument::Type(inner) = list.args.first()? else { return None };
    Some(inner)
}

/// The text of `name = "text"`.
pub(crate) fn text_of(item: &Meta) -> Option<&LitStr> {
    let mut value = &item.require_name_value().ok()?.value;
    while let Expr::Group(group) = value {
        value = &group.expr;
    }
    match value {
        Expr::Lit(ExprLit { lit: Lit::Str(text), .. }) => Some(text),
        _ => None,
    }
}

pub(crate) fn camel_case(ident: &Ident) -> String {
    ident.unraw().to_string().to_upper_camel_case()
}

impl Options {
    fn add(&mut self, attr: &Attribute) -> Result<()> {
        if matches!(attr.meta, Meta::Path(_)) {
            return Ok(());
        }
        attr.parse_nested_meta(|meta| {
            let name = meta.path.get_ident().map(Ident::to_string).unwrap_or_default();
            match name.as_str() {
                "label" if self.label.is_some() => return Err(meta.error("`label` is set twice")),
                "label" => self.label = Some(meta.value()?.parse()?),
                "searchable" => self.searchable = true,
                "lowercase" => self.lowercase = true,
                "accept_plaintext" => self.accept_plaintext = true,
                "write_plaintext" => self.write_plaintext = true,
                "absent_if_unreadable" => self.absent_if_unreadable = true,
                "pad" if self.pad.is_some() => return Err(meta.error("`pad` is set twice")),
                "pad" => self.pad = Some(meta.value()?.parse()?),
                "bound_to" if self.bound_to.is_some() => {
                    return Err(meta.error("`bound_to` is set twice"));
                }
                "bound_to" => self.bound_to = Some(meta.value()?.parse()?),
                "accept_unbound" => self.accept_unbound = true,
                "erasable" if self.erasable.is_some() => {
                    return Err(meta.error("`erasable` is set twice"));
                }
                "erasable" if !meta.input.peek(Token![=]) => {
                    return Err(meta.error("name the kind of owner: `erasable = \"patient\"`"));
                }
                "erasable" => self.erasable = Some(meta.value()?.parse()?),
                "index" if self.index.is_some() => return Err(meta.error(index::ONLY_ONE)),
                "index" => self.index = Some(Index::parse(&meta)?),
                _ => {
                    return Err(meta.error(
                        "unknown option; expected `label = \"...\"`, `searchable`, `lowercase`, \
                         `bound_to = \"...\"`, `accept_unbound`, `erasable = \"...\"`, `pad = ...`, `index(...)`, \
                         `accept_plaintext`, `write_plaintext` or `absent_if_unreadable`",
                    ));
                }
            }
            Ok(())
        })
    }
}

impl SeaOrm {
    pub fn parse(attrs: &[Attribute]) -> Result<Self> {
        let mut items = Vec::new();
        for attr in attrs.iter().filter(|attr| attr.path().is_ident("sea_orm")) {
            items.extend(attr.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)?);
        }
        Ok(Self(items))
    }

    pub fn find(&self, name: &str) -> Option<&Meta> {
        self.0.iter().rfind(|item| item.path().is_ident(name))
    }

    pub fn text(&self, name: &str) -> Option<&LitStr> {
        text_of(self.find(name)?)
    }

    pub fn value(&self, name: &str) -> Option<&Expr> {
        Some(&self.find(name)?.require_name_value().ok()?.value)
    }

    /// An option whose text is Rust code.
    pub fn code(&self, name: &str) -> Option<TokenStream> {
        Some(self.text(name)?.parse().unwrap_or_else(Error::into_compile_error))
    }
}
