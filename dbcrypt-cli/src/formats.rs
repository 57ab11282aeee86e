//! `encrypt --from`: builds a format from flags and the environment.

use std::env;

use dbcrypt::migration::EncryptColumns;
use dbcrypt::migration::import::{
    self, CloudStackV1, CloudStackV2, Coder, CoderPrefixed, Fernet, Lockbox, ProjectW, Rails,
    Spotter,
};

use crate::Failure;
use crate::arguments::{Format, Import, LockboxType};

fn required(variable: &str) -> Result<String, Failure> {
    env::var(variable)
        .ok()
        .filter(|value| !value.is_empty())
        .ok_or_else(|| Failure::new(format!("this import needs {variable}")))
}

pub fn apply(encrypt: EncryptColumns, arguments: &Import) -> Result<EncryptColumns, Failure> {
    let Some(from) = arguments.from else { return Ok(encrypt) };
    let has_lockbox_option = arguments.lockbox_padding
        || arguments.lockbox_type.is_some()
        || arguments.lockbox_associated_data.is_some();
    if has_lockbox_option && from != Format::Lockbox
        || arguments.nonce_column.is_some() && from != Format::ProjectW
    {
        return Err(Failure::usage("an import option was given that belongs to another format"));
    }
    let key = required("DBCRYPT_IMPORT_KEY")?;
    let encrypt = match from {
        Format::Coder => encrypt.from_format(Coder::new(&key)?),
        Format::CoderPrefixed => encrypt.from_format(CoderPrefixed::new(&key)?),
        Format::Spotter => encrypt.from_format(Spotter::new(&key)?),
        Format::CloudstackV1 => encrypt.from_format(CloudStackV1::new(&key)?),
        Format::CloudstackV2 => encrypt.from_format(CloudStackV2::new(&key)?),
        Format::ProjectW => encrypt.from_format(ProjectW::new(
            &key,
            arguments.nonce_column.as_deref().unwrap_or("nonce"),
        )?),
        Format::Lockbox => encrypt.from_format(lockbox(&key, arguments)?),
        Format::Rails => encrypt.from_format(Rails::new(&key, &required("DBCRYPT_IMPORT_SALT")?)?),
        Format::Fernet => encrypt.from_format(Fernet::new(&key)?),
        Format::DjangoFernetFields => encrypt.from_format(Fernet::django(&key)?),
    };
    let known =
        env::var_os("DBCRYPT_IMPORT_KNOWN_PLAINTEXT").map(std::ffi::OsString::into_encoded_bytes);
    Ok(known.into_iter().fold(encrypt, EncryptColumns::known_plaintext))
}

fn lockbox(key: &str, arguments: &Import) -> Result<Lockbox, Failure> {
    let lockbox = Lockbox::new(key)?
        .associated_data(arguments.lockbox_associated_data.clone().unwrap_or_default());
    let lockbox = if arguments.lockbox_padding { lockbox.padded() } else { lockbox };
    Ok(match arguments.lockbox_type {
        None => lockbox,
        Some(LockboxType::Integer) => lockbox.value_type(import::LockboxType::Integer),
        Some(LockboxType::Float) => lockbox.value_type(import::LockboxType::Float),
        Some(LockboxType::Boolean) => lockbox.value_type(import::LockboxType::Boolean),
    })
}
