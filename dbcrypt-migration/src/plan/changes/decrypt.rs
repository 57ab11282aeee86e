//! From ciphertext to plaintext.

use std::collections::HashSet;
use std::sync::{Mutex, PoisonError};

use dbcrypt_core::Keyring;
use dbcrypt_core::cipher::format::{Header, Storage};
use dbcrypt_core::database::{Cell, Class, Db};
use dbcrypt_core::state::catalog::StoredAs;
use sea_orm::prelude::Uuid;
use sha2::{Digest, Sha256};

use super::secrets::unopened;
use super::{Task, Verdict, cipher, refused, unreadable};
use crate::FaultCause;
use crate::plan::columns::EncryptedColumn;
use crate::plan::trust;

pub(super) fn task<'a>(db: Db<'_>, column: &'a EncryptedColumn, keyring: &Keyring) -> Task<'a> {
    let cipher = cipher(keyring, column);
    let holds_nul = db.values().text_holds_nul();
    // A secret may itself look like a stored value, and must not be decrypted a second time.
    let lookalikes = Mutex::new(HashSet::new());
    let task = Task::new(column, move |cell, row| {
        let stored = cell.bytes().unwrap_or_default();
        let Some(header) = Header::parse(&stored) else { return Verdict::Good };
        let mut lookalikes = lookalikes.lock().unwrap_or_else(PoisonError::into_inner);
        if !lookalikes.is_empty() && lookalikes.contains(&Sha256::digest(&stored)) {
            return Verdict::Good;
        }
        let plaintext = match cipher.open_whole(&stored) {
            // Decrypting would show another owner's value in this row.
            Ok(contents) if let Err(cause) = row.admits(column, &contents, true) => {
                return refused(cause);
            }
            Ok(contents)
                if !column.trust.may_be_confirmed()
                    && trust::has_unchecked_owner(&column.entry, &contents) =>
            {
                return Verdict::Fault(FaultCause::Weakened, None);
            }
            Ok(mut contents) => match row.secrets.open(&mut contents) {
                Ok(()) => contents.value,
                Err(cause) => return unopened(column, cause),
            },
            Err(error) => return unreadable(error),
        };
        if Header::parse(&plaintext).is_some() {
            lookalikes.insert(Sha256::digest(&plaintext));
        }
        // Outside text columns, SeaORM keeps a UUID as its 16 bytes.
        let is_uuid =
            column.entry.stored_as == Some(StoredAs::Uuid) && column.column.class != Class::Text;
        let cell = match Uuid::try_parse_ascii(&plaintext).ok().filter(|_| is_uuid) {
            Some(uuid) => column.cell(uuid.as_bytes().to_vec(), Storage::Binary),
            None => column.cell(plaintext, header.storage),
        };
        match cell {
            Some(Cell::Text(text)) if !holds_nul && text.contains('\0') => {
                Verdict::Fault(FaultCause::NotText, None)
            }
            Some(cell) => Verdict::Set(cell),
            None => Verdict::Fault(FaultCause::NotText, None),
        }
    });
    task.with_owner().among(column.looks_encrypted_sql(db))
}
