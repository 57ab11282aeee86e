//! Where the pin of a unique column has to go.

use dbcrypt_core::database::Db;
use dbcrypt_core::state::catalog::Pin;
use dbcrypt_core::state::counts;

use super::Subject;
use super::columns::EncryptedColumn;
use super::intent::Intent;
use crate::Error;

/// The pin that a unique searchable column has to move to, along with all its values.
pub(crate) async fn wanted(
    db: Db<'_>,
    subject: &Subject<'_>,
    column: &EncryptedColumn,
) -> Result<Option<Pin>, Error> {
    let Some(wanted) =
        subject.first_key().map(|key| column.pin(key)).filter(|_| column.is_pinned())
    else {
        return Ok(None);
    };
    Ok(match (&subject.intent, column.entry.pin) {
        (Intent::Decrypt, _) => Some(Pin::Plaintext),
        (Intent::Encrypt(_), pin) => Some(wanted).filter(|wanted| pin != Some(*wanted)),
        (_, Some(Pin::Plaintext)) => None,
        (Intent::Rotate(_), Some(pin)) if pin == wanted && !column.entry.pending => None,
        (_, Some(Pin::Key(..))) => Some(wanted),
        // While plaintext remains, only `encrypt` can make the column uniform.
        (_, Some(Pin::Blocked) | None) => {
            let mut plaintext = 0;
            for (planned, same) in
                subject.columns().filter(|(_, same)| same.entry.name == column.entry.name)
            {
                plaintext += counts::take(db, &planned.table.source, &same.column).await?.plaintext;
            }
            Some(if plaintext == 0 { wanted } else { Pin::Blocked })
        }
    })
}
