//! What an operation may do. The checks follow from this, and not from which operation it is.

/// It has no `Default`, so each operation has to answer every question.
#[derive(Clone, Copy)]
pub(crate) struct Effects {
    pub needs_keys: NeedsKeys,
    pub reads: Reads,
    /// It encrypts values under the first key.
    pub seals: bool,
    /// It turns plaintext, or another tool's ciphertext, into our values.
    pub adopts: bool,
    /// It gives values the owner that their row has now.
    pub reassigns: bool,
    /// It stores plaintext.
    pub reveals: bool,
    pub destroys: Destroys,
    /// It retires keys, on a proof.
    pub retires: bool,
    /// It adds, changes or removes its columns' entries in the catalog.
    pub catalogs: bool,
    /// It adds or removes triggers or indexes.
    pub defines: bool,
    /// It decides whether the database stores its keys, or under which root key.
    pub stores_keys: bool,
    /// If some values are out of sight, it does what it can and says so. Otherwise it refuses.
    pub reports_gaps: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NeedsKeys {
    /// It does not even load them.
    Never,
    /// It uses them if they are configured.
    Optionally,
    /// Migrations are replayed on empty databases, where there may be no key and nothing to do.
    ForValues,
    Always,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reads {
    /// The schema, and at most counts or samples of values.
    Summaries,
    /// Each value, by paging through the rows.
    Values,
    /// Each value, its row's owner, and that owner's secret.
    Owners,
    /// The same, and it hands the plaintexts to its caller.
    Plaintexts,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Destroys {
    Nothing,
    Values,
    KeptKey,
    /// Owners' secrets, in the erasure store.
    Secrets,
    /// Every value and every key. It brings a key of its own, and opens none of the database's.
    Everything,
}

impl Effects {
    pub fn changes_values(self) -> bool {
        self.seals || self.reveals || self.destroys == Destroys::Values
    }

    /// Whether it changes anything but the audit trail. If so, it holds a lease while it runs.
    pub fn writes(self) -> bool {
        self.changes_values()
            || self.destroys != Destroys::Nothing
            || self.retires
            || self.catalogs
            || self.defines
            || self.stores_keys
    }

    pub fn starts_anew(self) -> bool {
        self.destroys == Destroys::Everything
    }

    /// Whether plaintext leaves it, into a table or to its caller.
    pub fn discloses(self) -> bool {
        self.reveals || self.reads == Reads::Plaintexts
    }

    pub fn uses_erasure_store(self) -> bool {
        self.reads >= Reads::Owners || self.destroys == Destroys::Secrets
    }

    pub fn pages(self) -> bool {
        self.reads >= Reads::Values
    }
}
