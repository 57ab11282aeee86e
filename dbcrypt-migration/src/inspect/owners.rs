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
    for (planned, own) in subject.columns().filter(|_| subject.effects.reads == Reads::Owners) {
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
