//! What can be known of an owner, and of how far a store has come.

use std::collections::HashMap;

use dbcrypt_core::Cause;
use dbcrypt_core::cipher::inner::{OwnerSecret, SecretName};

/// What a store has for an owner.
#[derive(Clone)]
pub enum State {
    /// The owner's secret.
    Live(OwnerSecret),
    /// The secret was destroyed on purpose.
    Erased,
    /// A reconciliation has found values whose secret the store lacks.
    Lost,
}

/// An owner who has never had a secret is left out.
pub type States = HashMap<SecretName, State>;

/// Why secrets are fetched.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// To open values.
    Reading,
    /// To encrypt values. An owner who has never had a secret gets one.
    Writing,
}

impl State {
    /// The secret, or why there is none.
    pub fn secret(state: Option<Self>) -> Result<OwnerSecret, Cause> {
        match state {
            Some(Self::Live(secret)) => Ok(secret),
            Some(Self::Erased) => Err(Cause::Erased),
            Some(Self::Lost) | None => Err(Cause::SecretMissing),
        }
    }

    /// The number that stands for it, and its secret or zeros.
    pub(crate) fn to_parts(&self) -> (u8, [u8; 32]) {
        match self {
            Self::Live(secret) => (0, *secret.0),
            Self::Erased => (1, [0; 32]),
            Self::Lost => (2, [0; 32]),
        }
    }

    pub(crate) fn from_parts(number: i64, secret: &[u8]) -> Self {
        match (number, <[u8; 32]>::try_from(secret)) {
            (0, Ok(secret)) => Self::Live(OwnerSecret(secret.into())),
            (1, _) => Self::Erased,
            _ => Self::Lost,
        }
    }
}

/// One change of a store. A store that lacks a change which someone has seen has gone back in time.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Mark {
    /// Each reconciliation begins a new one, which accounts for all earlier marks. Zero is no change at all.
    pub epoch: i64,
    pub number: i64,
    /// It is random, so that a restored store cannot reach the same mark by other changes.
    pub stamp: i64,
    /// The number of the latest erasure up to this change.
    pub erasure: i64,
}

impl Mark {
    pub const COLUMNS: &str = "epoch, change_number, stamp, erasure";

    pub fn numbers(self) -> [i64; 4] {
        [self.epoch, self.number, self.stamp, self.erasure]
    }

    pub fn of([epoch, number, stamp, erasure]: [i64; 4]) -> Self {
        Self { epoch, number, stamp, erasure }
    }
}

pub(crate) fn spell(name: &SecretName) -> String {
    hex::encode(name.0)
}

pub(crate) fn parse(text: &str) -> Option<SecretName> {
    hex::decode(text).ok()?.try_into().ok().map(SecretName)
}
