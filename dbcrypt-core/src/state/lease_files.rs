//! On SQLite a lease is renewed in an empty file beside the database, whose modification time is
//! the lease's end. A write to the database would fail the application's own transactions.

use std::fs::{self, File};
use std::io;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use sea_orm::DbErr;

use crate::database::Db;

/// Some file systems keep times to two seconds, so a younger time may hide a later write.
const COARSEST_TIME: Duration = Duration::from_secs(2);

/// The first release's command knows nothing of the files. Its start makes each such lease live
/// again, once, with an odd expiry. An instance that is running answers with an even one.
const ROLL_CALL: &str = "
    CREATE TRIGGER IF NOT EXISTS dbcrypt_roll_call AFTER INSERT ON dbcrypt_audit
    WHEN NEW.outcome = 'started' AND instr(NEW.details, '\"allowed\"') = 0 BEGIN
        UPDATE dbcrypt_instances SET expires_at = (NEW.happened_at + CAST(id AS integer)) | 1
        WHERE id LIKE '%ms-%' AND process NOT LIKE '% %' AND expires_at % 2 = 0;
    END";

#[derive(Clone)]
pub(crate) struct DatabaseFile(PathBuf);

/// When the database and its log were last written, and their lengths.
#[derive(PartialEq, Eq)]
pub(crate) struct Stamp([Option<(SystemTime, u64)>; 2]);

/// The ID of a lease that has a file.
pub(crate) fn id(unique: &str, duration: Duration) -> String {
    format!("{}ms-{unique}", duration.as_millis())
}

pub(crate) async fn install_roll_call(db: Db<'_>) -> Result<(), DbErr> {
    db.run(ROLL_CALL).await
}

pub(crate) fn is_roll_call(expires_at: i64) -> bool {
    expires_at % 2 == 1
}

impl DatabaseFile {
    pub async fn of(db: Db<'_>) -> Result<Option<Self>, DbErr> {
        Ok(db.server().file(db).await?.map(Self))
    }

    pub fn exists(&self) -> bool {
        self.0.exists()
    }

    fn beside(&self, suffix: &str) -> PathBuf {
        let mut path = self.0.clone().into_os_string();
        path.push(suffix);
        path.into()
    }

    /// The ID is read from the database, so it must not be able to name another file.
    fn lease(&self, id: &str) -> Option<PathBuf> {
        let is_ours = id.contains("ms-")
            && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
        is_ours.then(|| self.beside(&format!("-dbcrypt-{id}")))
    }

    pub fn extend_lease(&self, id: &str, duration: Duration) -> io::Result<()> {
        let path = self.lease(id).ok_or(io::ErrorKind::InvalidInput)?;
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        file.set_modified(SystemTime::now() + duration)
    }

    /// In milliseconds since 1970.
    pub fn lease_end(&self, id: &str) -> Option<i64> {
        let end = fs::metadata(self.lease(id)?).ok()?.modified().ok()?;
        end.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_millis().try_into().ok()
    }

    pub fn remove_lease(&self, id: &str) {
        // One that stays has run out, or soon will.
        let _ = self.lease(id).map(fs::remove_file);
    }

    /// Returns `None` unless any later write would give another stamp. It opens no file, since
    /// closing one would drop SQLite's locks on it.
    pub fn stamp(&self) -> Option<Stamp> {
        let files = ["", "-wal"].map(|suffix| {
            let metadata = fs::metadata(self.beside(suffix)).ok()?;
            Some((metadata.modified().ok()?, metadata.len()))
        });
        let is_old = |(written, _): &(SystemTime, u64)| {
            written.elapsed().is_ok_and(|age| age > COARSEST_TIME)
        };
        (files[0].is_some() && files.iter().flatten().all(is_old)).then_some(Stamp(files))
    }
}
