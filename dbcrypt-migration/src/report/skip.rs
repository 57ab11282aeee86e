//! Why a declared column has no values to work on.

use std::fmt;

use dbcrypt_core::database::Absence;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Skip {
    Absent(Absence),
    /// Its rows are stored elsewhere.
    Shown(&'static str),
    NotTextYet,
}

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Absent(Absence::Missing) => f.write_str("it does not exist"),
            Self::Absent(Absence::Denied) => f.write_str("this role may not read it"),
            Self::Absent(Absence::Detached) => f.write_str("its file is not attached to this connection; run this as a migration, on a connection that attaches it"),
            Self::Shown(what) => write!(f, "it belongs to {what}"),
            Self::NotTextYet => f.write_str("it is not a text or binary column yet"),
        }
    }
}

impl Skip {
    /// Whether the column may well hold values that cannot be seen from here.
    pub fn hides_values(self) -> bool {
        matches!(self, Self::Absent(Absence::Denied | Absence::Detached))
    }
}
