//! Decrypts every value of an import before any is written.

use std::sync::{Mutex, PoisonError};

use dbcrypt_core::state::catalog::StoredAs;

use crate::Error;
use crate::plan::Subject;
use crate::plan::changes::{Import, Imported, Origin};
use crate::plan::columns::EncryptedColumn;
use crate::plan::intent::{Encryption, Intent};
use crate::report::{Concern, Obstacle};
use crate::run::Run;
use crate::walk::Pass;

/// The shortest known plaintext. With a shorter one, a wrong key could match some row by chance.
const SHORTEST_PROOF: usize = 4;

/// What the values of one column decrypt to.
#[derive(Default)]
struct Survey {
    stored: u64,
    /// Where the known plaintext was found.
    proofs: Vec<Origin>,
    not_text: u64,
}

pub(super) async fn can_succeed(
    run: &Run<'_>,
    subject: &Subject<'_>,
) -> Result<Vec<Concern>, Error> {
    let (Intent::Encrypt(Encryption { import: Some(import), .. }), Some(keyring)) =
        (&subject.intent, &subject.keyring)
    else {
        return Ok(Vec::new());
    };
    let (mut concerns, mut needs_proof, mut is_proven) = (Vec::new(), false, false);
    for (planned, own) in subject.columns() {
        let (table, column) = (&planned.table, own.name.clone());
        if let Some(missing) =
            import.format.sibling(&own.column.name).filter(|name| table.column(name).is_none())
        {
            concerns.push(Obstacle::NoSibling { column: table.name_of(&missing) }.refuse());
            continue;
        }
        if !own.column.holds_values() {
            continue;
        }
        let survey = Mutex::new(Survey::default());
        let task = import.task(subject, table, own, keyring, |imported| {
            survey.lock().unwrap_or_else(PoisonError::into_inner).add(import, own, imported);
            false
        });
        Pass::reading(table, [&task]).tally(run, run.db).await?;
        drop(task);
        let Survey { stored, proofs, not_text } =
            survey.into_inner().unwrap_or_else(PoisonError::into_inner);
        needs_proof |= import.needs_proof() && stored > 0;
        is_proven |= !proofs.is_empty();
        if proofs.contains(&Origin::Ambiguous) {
            concerns.push(Obstacle::AmbiguouslyWrapped { column: column.clone() }.refuse());
        } else if proofs.contains(&Origin::Wrapped) {
            import
                .wrapped
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .push(own.entry.name.clone());
        }
        concerns.extend(
            (not_text > 0).then(|| Obstacle::NotText { column, values: not_text }.refuse()),
        );
    }
    if needs_proof && !is_proven {
        // A wrong key explains whatever is not text.
        concerns.retain(|concern| !matches!(concern.obstacle, Obstacle::NotText { .. }));
        let is_given = import.known.as_ref().is_some_and(|known| known.len() >= SHORTEST_PROOF);
        concerns.push(
            if is_given { Obstacle::ImportKeyUnproven } else { Obstacle::NoKnownPlaintext }
                .refuse(),
        );
    }
    Ok(concerns)
}

impl Survey {
    fn add(
        &mut self,
        import: &Import,
        own: &EncryptedColumn,
        &Imported { plaintext, origin }: &Imported<'_>,
    ) {
        self.stored += u64::from(origin == Origin::Stored);
        if plaintext.len() >= SHORTEST_PROOF
            && import.is_known(plaintext)
            && !self.proofs.contains(&origin)
        {
            self.proofs.push(origin);
        }
        let must_be_text = match own.entry.stored_as {
            Some(StoredAs::Uuid) => plaintext.len() != 16,
            Some(stored_as) => stored_as == StoredAs::Text,
            None => own.column.is_text(),
        };
        // A small integer in eight bytes is valid UTF-8.
        let is_text =
            str::from_utf8(plaintext).is_ok() && !(plaintext.len() == 8 && plaintext.contains(&0));
        self.not_text += u64::from(
            must_be_text && !is_text && (origin == Origin::Stored || !import.needs_proof()),
        );
    }
}
