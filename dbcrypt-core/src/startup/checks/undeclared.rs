//! Encrypted columns that this program does not declare, as after its entities were generated anew.

use super::Subject;
use crate::database::TableName;
use crate::startup::{StartOptions, Tables};
use crate::state::samples;
use crate::{ColumnName, Error, escape, registry};

/// How far into another program's column a start looks for ciphertext.
const SAMPLE_ROWS: u32 = 1000;

pub(super) async fn were_never_ours(
    subject: &Subject<'_>,
    options: &StartOptions,
) -> Result<(), Error> {
    let (db, program, allowed) = (subject.db, options.program_name(), options.undeclared()?);
    let is_declared = |name: &ColumnName| registry::columns().any(|field| field.name() == name);
    let mut names: Vec<_> = subject.catalog.iter().map(|entry| &entry.name).collect();
    names.retain(|name| !is_declared(name) && !allowed.covers(name));
    let tables = Tables::of(db, names.iter().map(|name| TableName::of(name)).collect()).await?;
    let mut of_others = Vec::new();
    for name in names {
        let Some((table, column)) = tables.readable(name) else { continue };
        // The same column may go by a name with its schema and one without.
        let mut declared =
            registry::columns().filter_map(|field| subject.tables.find(field.name()));
        if declared.any(|found| (&found.0.name, &found.1.name) == (&table.name, &column.name)) {
            continue;
        }
        let declaration = subject.declarations.as_ref().and_then(|all| all.get(name));
        let was_own = declaration.is_some_and(|known| known.programs.contains(&program));
        let has_ciphertext = !samples::sample(db, table, column, (!was_own).then_some(SAMPLE_ROWS))
            .await?
            .is_empty();
        // A column with nothing but plaintext may be on its way back from an adoption.
        if was_own
            && (has_ciphertext
                || !db.any(&table.with_children, &format!("{} IS NOT NULL", column.sql)).await?)
        {
            return Err(Error::Undeclared {
                column: name.clone(),
                program: escape::line(&program),
            });
        }
        if was_own {
            tracing::warn!(
                "this program no longer marks {name} #[encrypted], so it would store plaintext there"
            );
        } else if has_ciphertext {
            of_others.push(name.to_string());
        }
    }
    if !of_others.is_empty() {
        tracing::warn!(
            "this program does not declare these encrypted columns: {}. If it uses one, mark its field #[encrypted]; if not, `Init::allow_undeclared` ends this warning",
            of_others.join(", ")
        );
    }
    Ok(())
}

/// The columns that a program may leave undeclared.
enum Allowed {
    All,
    These(Vec<ColumnName>),
}

impl Allowed {
    fn covers(&self, name: &ColumnName) -> bool {
        match self {
            Self::All => true,
            Self::These(names) => names.contains(name),
        }
    }
}

impl StartOptions {
    fn undeclared(&self) -> Result<Allowed, Error> {
        let variable = std::env::var("DBCRYPT_ALLOW_UNDECLARED").unwrap_or_default();
        let listed = variable.split(',').map(str::trim).filter(|name| !name.is_empty());
        let names: Vec<_> =
            self.allowed_undeclared.iter().map(String::as_str).chain(listed).collect();
        if names.contains(&"*") {
            return Ok(Allowed::All);
        }
        names.into_iter().map(str::parse).collect::<Result<_, _>>().map(Allowed::These)
    }
}
