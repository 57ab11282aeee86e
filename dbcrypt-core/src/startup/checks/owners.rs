//! Whether the database can take a bound value's owner away, which would leave the value unreadable.

use crate::database::{Db, ForeignKey};
use crate::startup::{StartOptions, Tables};
use crate::{Error, registry};

pub(super) async fn cannot_vanish(
    db: Db<'_>,
    tables: &Tables,
    options: &StartOptions,
) -> Result<(), Error> {
    let mut foreign_keys = None::<Vec<ForeignKey>>;
    for field in registry::columns() {
        let Some((binding, (table, _))) = field.binding().zip(tables.find(field.name())) else {
            continue;
        };
        let Some(owner) =
            table.column(&binding.owner).filter(|owner| owner.nullable || owner.has_default)
        else {
            continue;
        };
        if foreign_keys.is_none() {
            foreign_keys = Some(db.schema().foreign_keys(db).await?);
        }
        if let Some(key) = foreign_keys.iter().flatten().find(|key| key.may_clear(table, owner)) {
            let problem = format!(
                "{} is bound to {}, which its foreign key to {} can set to NULL or to a default. The value would then never read again; make that key CASCADE or RESTRICT",
                field.name(),
                binding.owner,
                key.parent
            );
            options.refuse_unless_allowed(&format!("owner:{}", field.name()), problem)?;
        }
    }
    Ok(())
}
