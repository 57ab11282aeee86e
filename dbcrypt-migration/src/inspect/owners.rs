//! Checks that the owner of each bound column can be read.

use crate::Error;
use crate::plan::{Reads, Subject};
use crate::report::{Concern, Obstacle, Unfit};
use crate::run::Run;

pub(super) async fn are_plain_columns(
    _: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let mut concerns = Vec::new();
    for (planned, own) in subject.columns().filter(|_| subject.effects.reads >= Reads::Owners) {
        let Some(binding) = &own.entry.binding else { continue };
        concerns.extend(match planned.table.column(&binding.owner) {
            None => Some(
                Obstacle::NoOwnerColumn { column: own.name.clone(), owner: binding.owner.clone() }
                    .refuse(),
            ),
            Some(owner) => {
                planned.bystanders.iter().any(|other| other.name == owner.name).then(|| {
                    Obstacle::Unfit {
                        verb: "bind",
                        column: own.name.clone(),
                        why: Unfit::EncryptedOwner,
                    }
                    .refuse()
                })
            }
        });
    }
    Ok(concerns)
}

/// A value whose owner the database sets to NULL can never be read or rebound.
pub(super) async fn cannot_vanish(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (db, mut concerns) = (run.db, Vec::new());
    let binds = subject.effects.adopts || subject.effects.reassigns;
    if !binds || subject.columns().all(|(_, own)| own.entry.binding.is_none()) {
        return Ok(concerns);
    }
    let foreign_keys = db.schema().foreign_keys(db).await?;
    for (planned, own) in subject.columns() {
        let Some(owner) =
            own.entry.binding.as_ref().and_then(|binding| planned.table.column(&binding.owner))
        else {
            continue;
        };
        if let Some(key) = foreign_keys.iter().find(|key| key.may_clear(&planned.table, owner)) {
            let (column, owner, parent) =
                (own.name.clone(), owner.name.clone(), key.parent.clone());
            concerns.push(Obstacle::OwnerMayVanish { column, owner, parent }.refuse());
        }
    }
    Ok(concerns)
}
