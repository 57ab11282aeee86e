//! The commands that work on the managed keys themselves.

use dbcrypt::RootKey;
use dbcrypt::migration::{ExportKeys, ManageKeys, RewrapKeys};

use crate::arguments::Global;
use crate::data::{conclude, confirm_and_run, when};
use crate::{Failure, connect, terminal};

/// Only a removal asks, since storing keys loses nothing.
pub async fn manage(global: &Global, remove: bool, dry_run: bool) -> Result<(), Failure> {
    let manage = global.allow.iter().fold(ManageKeys::new().catalog_only(), ManageKeys::allow);
    let manage = when(remove, manage, ManageKeys::remove);
    let db = connect::open(global, None).await?;
    if dry_run || !remove {
        return conclude(global, when(dry_run, manage, ManageKeys::dry_run).run(&db).await);
    }
    terminal::require_consent_possible(global)?;
    confirm_and_run(global, manage.preview(&db).await?, "Remove the keys from the database?").await
}

pub async fn rewrap(global: &Global, dry_run: bool) -> Result<(), Failure> {
    let rewrap = RewrapKeys::new(RootKey::load_new().await?).catalog_only();
    let rewrap = global.allow.iter().fold(rewrap, RewrapKeys::allow);
    let db = connect::open(global, None).await?;
    conclude(global, when(dry_run, rewrap, RewrapKeys::dry_run).run(&db).await)
}

pub async fn export_keys(global: &Global) -> Result<(), Failure> {
    if !global.yes {
        return Err(Failure::usage(
            "this prints every key, and whoever sees them can read the data; pass --yes",
        ));
    }
    let keyring = ExportKeys::new().run(&connect::open(global, None).await?).await?;
    let exported =
        serde_json::json!({ "keys": keyring.expose_base64(), "keyring": keyring.checksums() });
    terminal::show(global, &exported, |_| keyring.expose_base64())
}
