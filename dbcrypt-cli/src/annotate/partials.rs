//! Finds the structs that would be handed ciphertext.

use heck::{ToSnakeCase, ToUpperCamelCase};

use super::Findings;
use super::entities::{Entity, name};
use super::source::{self, Source};

const REMEDY: &str = "put #[dbcrypt::partial] on the struct, and #[encrypted] on the field";

pub(super) fn name_those_that_get_ciphertext(
    sources: &[Source],
    entities: &[Entity<'_>],
    findings: &mut Findings,
) {
    for (source, (module, item)) in
        sources.iter().flat_map(|source| source.structs.iter().map(move |own| (source, own)))
    {
        let derives = |derive| source::item(&item.attrs, "derive", derive).is_some();
        if !derives("DerivePartialModel") && !derives("FromQueryResult") {
            continue;
        }
        for field in &item.fields {
            let is_no_column = |option| source::item(&field.attrs, "sea_orm", option).is_some();
            if source::has(&field.attrs, &["encrypted"])
                || source.text(&field.ty).contains("decrypted")
                || is_no_column("nested")
                || is_no_column("skip")
            {
                continue;
            }
            let option = |name| source::option(&field.attrs, name);
            let expression = option("from_expr");
            let (path, wanted) =
                match expression.as_deref().and_then(|path| path.rsplit_once("Column::")) {
                    Some((path, variant)) => (Some(format!("{path}Entity")), variant.into()),
                    None if expression.is_some() => continue,
                    None => (
                        source::option(&item.attrs, "entity"),
                        option("from_col")
                            .or(option("from_alias"))
                            .or(option("alias"))
                            .unwrap_or_else(|| name(field)),
                    ),
                };
            let owner = path.map(|path| module_of(&path, module));
            // The author may have imported an entity under another name. Then we cannot tell which it
            // is.
            let owner = owner.filter(|owner| entities.iter().any(|entity| entity.module == owner));
            let possible = entities
                .iter()
                .filter(|entity| owner.as_ref().is_none_or(|owner| entity.module == owner));
            let mut encrypted = possible.flat_map(|entity| &entity.encrypted);
            let Some((_, (entry, _))) = encrypted
                .find(|(own, _)| name(own).to_upper_camel_case() == wanted.to_upper_camel_case())
            else {
                continue;
            };
            let (list, verb) = match owner {
                Some(_) => (&mut findings.partial_models, "would"),
                None => (&mut findings.notes, "may"),
            };
            list.push(format!(
                "{}: {}.{} {verb} get the ciphertext of {}; {REMEDY}",
                source.place(&field.ident),
                item.ident,
                name(field),
                entry.name
            ));
        }
    }
}

/// The module that `users::Entity`, the prelude's `Users` or a bare `Entity` stands for.
fn module_of(path: &str, own: &str) -> String {
    match path.rsplit("::").map(str::trim).collect::<Vec<_>>()[..] {
        ["Entity"] | ["Entity", "self" | "super"] => own.into(),
        ["Entity", module, ..] => module.into(),
        [alias, ..] => alias.to_snake_case(),
        [] => own.into(),
    }
}
