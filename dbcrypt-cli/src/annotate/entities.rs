//! Matches entities to the catalog, and works out what each one lacks.

use heck::ToSnakeCase;
use syn::ext::IdentExt;
use syn::{Attribute, Field, ItemStruct, Visibility};

use super::source::{self, Edit, Source};
use super::{Column, Findings, types};
use crate::Failure;

pub(super) struct Entity<'a> {
    pub source: &'a Source,
    pub module: &'a str,
    model: &'a ItemStruct,
    pub encrypted: Vec<(&'a Field, &'a Column)>,
}

pub(super) fn name(field: &Field) -> String {
    field.ident.as_ref().map(|ident| ident.unraw().to_string()).unwrap_or_default()
}

pub(super) fn find<'a>(
    source: &'a Source,
    catalog: &'a [Column],
    default_schema: &str,
) -> Result<Vec<Entity<'a>>, Failure> {
    let mut entities = Vec::new();
    for (module, model) in source.structs.iter().filter(|(_, item)| item.ident == "Model") {
        if source::item(&model.attrs, "derive", "DeriveModel").is_some() {
            return Err(Failure::new(format!(
                "{}: the expanded entity format is unsupported; generate entities with `--entity-format compact` or `dense`",
                source.place(&model.ident)
            )));
        }
        let Some(table) = source::option(&model.attrs, "table_name") else { continue };
        // The generator may spell out the default schema where the catalog does not, or the reverse.
        let schema = source::option(&model.attrs, "schema_name").unwrap_or(default_schema.into());
        let column_of = |field: &'a Field| {
            let column = source::option(&field.attrs, "column_name")
                .unwrap_or_else(|| name(field).to_snake_case());
            let found = catalog.iter().find(|(entry, _)| {
                let name = &entry.name;
                name.schema.as_deref().unwrap_or(default_schema) == schema
                    && name.table == table
                    && name.column == column
            });
            found.map(|column| (field, column))
        };
        entities.push(Entity {
            source,
            module,
            model,
            encrypted: model.fields.iter().filter_map(column_of).collect(),
        });
    }
    Ok(entities)
}

fn is_doc(attr: &Attribute) -> bool {
    attr.path().is_ident("doc")
}

impl Entity<'_> {
    /// A field that has the attribute is left as its author wrote it.
    pub fn edits(&self, findings: &mut Findings) -> Vec<Edit> {
        let (source, attrs, mut edits, mut has_float) =
            (self.source, &self.model.attrs, Vec::new(), false);
        let lacks_macro = !source::has(attrs, &["dbcrypt", "model"]) && !self.encrypted.is_empty();
        if let Some(first) = attrs.iter().find(|attr| !is_doc(attr)).filter(|_| lacks_macro) {
            edits.push(source.insert("#[dbcrypt::model]", first));
        }
        for (field, column) in &self.encrypted {
            let lacks_own = !source::has(&field.attrs, &["encrypted"]);
            if lacks_own || lacks_macro {
                findings.missing.push(format!("{}: {}", source.place(&field.ident), column.0.name));
            }
            if !lacks_own {
                continue;
            }
            let text = attribute(column);
            edits.push(match (field.attrs.iter().find(|attr| !is_doc(attr)), &field.vis) {
                (Some(first), _) => source.insert(&text, first),
                (None, Visibility::Inherited) => source.insert(&text, &field.ident),
                (None, visibility) => source.insert(&text, visibility),
            });
            // The generator leaves out a column whose type it does not know, such as `longtext`.
            edits.extend(
                source::item(&field.attrs, "sea_orm", "ignore").map(|item| source.remove(&item)),
            );
            if let Some(hidden) = types::hidden_behind(source.text(&field.ty), &column.1) {
                has_float |= types::lacks_eq(&hidden);
                edits.push((source.range(&field.ty), hidden));
            }
        }
        edits.extend(
            source::item(attrs, "derive", "Eq")
                .filter(|_| has_float)
                .map(|item| source.remove(&item)),
        );
        edits
    }
}

fn attribute((entry, declaration): &Column) -> String {
    let label = format!("label = {:?}", entry.label);
    let (binding, pad) = (entry.binding.as_ref(), format!("pad = {}", entry.padding));
    let bound_to = format!("bound_to = {:?}", binding.map_or("", |binding| &binding.owner));
    let index = entry.index.map(|index| index.to_string()).unwrap_or_default();
    let erasable = format!("erasable = {:?}", entry.erasable().unwrap_or_default());
    let options = [
        (&*label, entry.label != entry.name.default_label()),
        ("searchable", entry.searchable),
        ("lowercase", entry.searchable && declaration.lowercase),
        (&bound_to, binding.is_some()),
        (&erasable, entry.erasable().is_some()),
        ("accept_unbound", binding.is_some_and(|binding| binding.accepts_unbound)),
        (&pad, entry.padding.is_some()),
        (&index, entry.index.is_some()),
        ("accept_plaintext", entry.accept_plaintext && !declaration.write_plaintext),
        ("write_plaintext", declaration.write_plaintext),
        ("absent_if_unreadable", declaration.absent_if_unreadable),
    ];
    let set: Vec<_> =
        options.into_iter().filter_map(|(option, is_set)| is_set.then_some(option)).collect();
    if set.is_empty() { "#[encrypted]".into() } else { format!("#[encrypted({})]", set.join(", ")) }
}
