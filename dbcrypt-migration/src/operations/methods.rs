//! The two macros that give an operation its methods.

/// Adds groups of option methods to a type with a `settings` field.
macro_rules! options {
    ($type:ty: $($group:ident),+) => {
        impl $type { $($crate::operations::methods::options!(@$group);)+ }
    };
    (@root_key) => {
        /// Opens managed keys with this root key. Without it: the installed one, else the environment's.
        pub fn root_key(mut self, root: impl Into<dbcrypt_core::RootKey>) -> Self {
            self.settings.root_key = Some(root.into());
            self
        }
    };
    (@keys) => {
        $crate::operations::methods::options!(@root_key);

        /// Uses these keys. Without it: the installed ones, else the environment's.
        pub fn keys(mut self, keyring: dbcrypt_core::Keyring) -> Self {
            self.settings.keys = Some(keyring);
            self
        }

        /// Leaves out the fields that are linked into this program, as the command line does.
        #[doc(hidden)]
        pub fn catalog_only(mut self) -> Self {
            self.settings.catalog_only = true;
            self
        }
    };
    (@erasure_store) => {
        /// Uses this erasure store. Without it: the installed one, else that of `DBCRYPT_ERASURE_URL`.
        pub fn erasure_store(mut self, store: dbcrypt_core::ErasureStore) -> Self {
            self.settings.erasure_store = Some(store);
            self
        }
    };
    (@dry_run) => {
        /// Reports what would change, and changes nothing. As a migration it then fails, so that
        /// it is not recorded as applied.
        pub fn dry_run(mut self) -> Self {
            self.settings.dry_run = true;
            self
        }

        #[doc(hidden)]
        pub fn dry_run_for_prompt(mut self) -> Self {
            self.settings.is_prompt = true;
            self.dry_run()
        }
    };
    (@allow) => {
        /// Accepts one obstacle, by the name that the refusal gives for `--allow`. The audit trail
        /// records it.
        pub fn allow(mut self, name: impl Into<String>) -> Self {
            self.settings.allowed.0.push(name.into());
            self
        }
    };
    (@ignore) => {
        /// Lets an old key go although this column, outside the catalog, may hold its values.
        /// Takes `TABLE.COLUMN` or `TABLE.*`. The audit trail records it.
        pub fn ignore(mut self, column: impl Into<String>) -> Self {
            self.settings.ignored.push(column.into());
            self
        }
    };
    (@keep_for) => {
        /// How long a retired key is kept in the database, encrypted under the key that writes, for
        /// [`RecoverValues`](crate::RecoverValues): 30 days by default. Zero keeps none, and is
        /// refused while earlier keys are kept.
        pub fn keep_for(mut self, duration: std::time::Duration) -> Self {
            self.settings.keep_for = Some(duration);
            self
        }
    };
    (@watch) => {
        /// Calls `observer` as the work advances.
        pub fn on_progress(mut self, observer: impl Fn(&$crate::Progress<'_>) + Send + Sync + 'static) -> Self {
            self.settings.observer = Some(std::sync::Arc::new(observer));
            self
        }

        /// Stops after the current batch once `flag` is set.
        pub fn stop_when(mut self, flag: std::sync::Arc<std::sync::atomic::AtomicBool>) -> Self {
            self.settings.stop = Some(flag);
            self
        }
    };
    (@pace) => {
        /// The most rows in one batch; 5,000 by default. Large values and contention shrink it.
        pub fn batch_size(mut self, rows: u32) -> Self {
            self.settings.batch_size = Some(rows);
            self
        }

        /// The most rows rewritten per second. Passes that only read go up to ten times as fast.
        pub fn rate_limit(mut self, rows_per_second: u32) -> Self {
            self.settings.rate_limit = Some(rows_per_second);
            self
        }

        /// How many connections work at once; 2 by default. SQLite has one writer regardless.
        pub fn jobs(mut self, connections: u32) -> Self {
            self.settings.jobs = Some(connections);
            self
        }
    };
}
pub(crate) use options;

/// Gives an `Operation` its `run` and `preview` methods and, if `down` is given, makes it a migration.
macro_rules! operation {
    ($type:ty) => {
        impl $type {
            /// Runs the operation. `Ok` means that it reached its goal.
            pub async fn run(
                &self,
                db: &sea_orm::DatabaseConnection,
            ) -> Result<$crate::Report, $crate::Error> {
                self.run_on(db.into()).await
            }

            /// Makes all the checks and counts, and changes nothing. The result can be shown, and
            /// then run.
            pub async fn preview<'a>(
                &self,
                db: &'a sea_orm::DatabaseConnection,
            ) -> Result<$crate::Preview<'a>, $crate::Error> {
                let mut operation = self.clone();
                let settings = std::mem::take(&mut operation.settings);
                $crate::Preview::of(Box::new(operation), settings, db).await
            }

            pub(crate) async fn run_on(
                &self,
                db: dbcrypt_core::database::Db<'_>,
            ) -> Result<$crate::Report, $crate::Error> {
                $crate::operations::steps::perform(self, &self.settings, db, None).await
            }
        }
    };
    ($type:ty, down: |$this:ident, $db:ident| $down:expr) => {
        $crate::operations::methods::operation!($type);

        impl sea_orm_migration::MigrationName for $type {
            fn name(&self) -> &str {
                &self.settings.name
            }
        }

        #[async_trait::async_trait]
        impl sea_orm_migration::MigrationTrait for $type {
            async fn up(
                &self,
                manager: &sea_orm_migration::SchemaManager,
            ) -> Result<(), sea_orm::DbErr> {
                $crate::run::as_migration(self.run_on(manager.get_connection().into()).await)
            }

            async fn down(
                &self,
                manager: &sea_orm_migration::SchemaManager,
            ) -> Result<(), sea_orm::DbErr> {
                let ($this, $db) =
                    (self, dbcrypt_core::database::Db::from(manager.get_connection()));
                $down
            }

            /// The operation manages its own transactions.
            fn use_transaction(&self) -> Option<bool> {
                Some(false)
            }
        }
    };
}
pub(crate) use operation;
