//! Records what an encryption knew of its columns, for `dbcrypt annotate`.

use dbcrypt_core::ColumnName;
use dbcrypt_core::database::Db;
use dbcrypt_core::state::{self, declarations};

use crate::Error;
use crate::inspect::Plan;

/// The types that the plan's alterations will hide.
pub(crate) fn former_types(plan: &Plan<'_>) -> Vec<(ColumnName, String)> {
    let altered = plan.columns().map(|(_, own)| own).filter(|own| !own.column.holds_values());
    altered.map(|own| (own.entry.name.clone(), own.column.declared.clone())).collect()
}

pub(crate) async fn declare(
    db: Db<'_>,
    plan: &Plan<'_>,
    former_types: &[(ColumnName, String)],
) -> Result<(), Error> {
    if former_types.is_empty() && plan.folded.is_empty() {
        return Ok(());
    }
    declarations::install(db).await?;
    let lock = state::lock(db).await?;
    declarations::update(&lock, |all| {
        for (name, former) in former_types {
            all.entry(name.clone()).or_default().former_type = Some(former.clone());
        }
        for name in &plan.folded {
            all.entry(name.clone()).or_default().lowercase = true;
        }
    })
    .await?;
    Ok(lock.commit().await?)
}
