//! A small trait for each job that differs between the databases. Each database has a folder with
//! a file of the same name.

pub(super) mod altering;
pub(super) mod assertions;
pub(super) mod clearing;
pub(super) mod dependents;
pub(super) mod durability;
pub(super) mod guards;
pub(super) mod indexes;
pub(super) mod marks;
pub(super) mod replication;
pub(super) mod rewriting;
pub(super) mod schema;
pub(super) mod server;
pub(super) mod state_tables;
pub(super) mod values;
pub(super) mod writers;

pub use altering::{Altering, Widening};
pub use assertions::{Assertions, OWN_ROW};
pub use clearing::Clearing;
pub use dependents::{
    Dependent, DependentKind, Dependents, Firing, Object, Surroundings, UniqueIndex, Uses,
};
pub use durability::{Durability, Flush};
pub use guards::{GUARD_PREFIX, Guards};
pub use indexes::{CANDIDATES, Candidates, INDEX_PREFIX, Indexes, is_search_index};
pub use marks::{Access, LeadingIndex, Marks, OldValues, Span, TEMPORARY_PREFIX};
pub use replication::{Feed, Replica, Replication};
pub use rewriting::{ByVersion, Rewriting};
pub use schema::{Absence, Definition, Engine, Inventory, ListedTable, Schema};
pub use server::{Cluster, Deployment, Limits, Server};
pub use state_tables::{StateTables, StateTypes};
pub use values::Values;
pub use writers::{Open, OpenTransaction, Watch, Writers};
