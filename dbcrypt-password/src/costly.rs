//! The schemes that are slow on purpose, and that therefore run off the async runtime.
//!
//! Given no hash of its own, each hashes the password anyway, so that an unknown user, or a user
//! of a cheaper scheme, is refused no faster than any other.

use std::cmp::Ordering;
use std::num::NonZero;
use std::ops::RangeInclusive;
use std::sync::LazyLock;

use argon2::password_hash::phc::PasswordHash;
use argon2::{Algorithm, Argon2, Params, PasswordHasher, PasswordVerifier, Version};
use async_trait::async_trait;
use tokio::sync::Semaphore;
use zeroize::Zeroizing;

use crate::{Attempt, Authenticator, Encoder, Error};

/// A stored hash states its own cost, so whoever can write one could otherwise exhaust the server.
const MAX_MEMORY_KIB: u32 = 1 << 20;
const MAX_PASSES: u32 = 64;
const MAX_WORK_KIB: u64 = 4 << 20;
const MAX_LANES: u32 = 16;
const BCRYPT_COSTS: RangeInclusive<u32> = 4..=16;
const BCRYPT_BYTES: usize = 72;

/// One hash per core at a time: more would only multiply the memory in use.
static CORES: LazyLock<Semaphore> =
    LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, NonZero::get)));

pub(crate) async fn off_runtime<T: Send + 'static>(
    password: &str,
    work: impl FnOnce(&[u8]) -> Option<T> + Send + 'static,
) -> Option<T> {
    let (core, password) =
        (CORES.acquire().await.ok()?, Zeroizing::new(password.as_bytes().to_vec()));
    let task = tokio::runtime::Handle::try_current().ok()?.spawn_blocking(move || {
        let _core = core;
        work(&password)
    });
    task.await.ok()?
}

/// Argon2id in PHC form, named `argon2id`. It also checks Argon2i and Argon2d hashes.
#[derive(Clone, Debug, Default)]
pub struct Argon2id(Params);

fn is_bounded(params: &Params) -> bool {
    params.m_cost() <= MAX_MEMORY_KIB
        && params.t_cost() <= MAX_PASSES
        && params.p_cost() <= MAX_LANES
        && work_kib(params) <= MAX_WORK_KIB
}

/// The total cost: memory times passes.
fn work_kib(params: &Params) -> u64 {
    u64::from(params.m_cost()) * u64::from(params.t_cost())
}

fn parse_argon2(stored: &str) -> Option<(PasswordHash, Params)> {
    let hash = PasswordHash::new(stored)
        .ok()
        .filter(|hash| hash.hash.is_some() && stored.starts_with("$argon2"))?;
    let params = Params::try_from(&hash).ok().filter(is_bounded)?;
    Some((hash, params))
}

impl Argon2id {
    /// Sets the cost. The default is 19,456 KiB, 2 passes and 1 lane.
    pub fn new(memory_kib: u32, passes: u32, lanes: u32) -> Result<Self, Error> {
        let params = Some(lanes)
            .filter(|lanes| *lanes <= MAX_LANES)
            .and_then(|lanes| Params::new(memory_kib, passes, lanes, None).ok());
        params.filter(is_bounded).map(Self).ok_or_else(|| {
            Error::Configuration(
                "Argon2id takes 8 KiB a lane to 1 GiB, 1 to 64 passes, 1 to 16 lanes, and at most 4 GiB over all passes".into(),
            )
        })
    }
}

#[async_trait]
impl Encoder for Argon2id {
    fn name(&self) -> &str {
        "argon2id"
    }

    async fn hash(&self, password: &str) -> Result<String, Error> {
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, self.0.clone());
        off_runtime(password, move |password| {
            Some(argon2.hash_password(password).ok()?.to_string())
        })
        .await
        .ok_or(Error::Unavailable)
    }

    /// A hash that costs more in total is kept, whatever its variant, memory and passes.
    fn is_current(&self, stored: &str) -> bool {
        parse_argon2(stored).is_some_and(|(_, params)| {
            match work_kib(&params).cmp(&work_kib(&self.0)) {
                Ordering::Less => false,
                Ordering::Equal => {
                    stored.starts_with("$argon2id$v=19$") && params.m_cost() >= self.0.m_cost()
                }
                Ordering::Greater => true,
            }
        })
    }
}

#[async_trait]
impl Authenticator for Argon2id {
    fn name(&self) -> &str {
        Encoder::name(self)
    }

    fn recognizes(&self, stored: &str) -> bool {
        stored.starts_with("$argon2")
    }

    async fn authenticate(&self, attempt: &Attempt<'_>) -> bool {
        let Some((hash, _)) = attempt.stored.and_then(parse_argon2) else {
            return self.hash(attempt.password).await.is_ok_and(|_| false);
        };
        off_runtime(attempt.password, move |password| {
            Argon2::default().verify_password(password, &hash).ok()
        })
        .await
        .is_some()
    }
}

/// bcrypt, named `bcrypt`. It refuses to hash a password over 72 bytes. When checking, it ignores
/// the bytes beyond, as the programs that made such hashes did.
#[derive(Clone, Debug)]
pub struct Bcrypt(u32);

impl Default for Bcrypt {
    fn default() -> Self {
        Self(12)
    }
}

fn bcrypt_cost(stored: &str) -> Option<u32> {
    Some(stored.parse::<bcrypt::HashParts>().ok()?.get_cost())
        .filter(|cost| BCRYPT_COSTS.contains(cost))
}

impl Bcrypt {
    /// Sets the cost, from 4 to 16. The default is 12.
    pub fn new(cost: u32) -> Result<Self, Error> {
        BCRYPT_COSTS
            .contains(&cost)
            .then_some(Self(cost))
            .ok_or_else(|| Error::Configuration("bcrypt takes a cost from 4 to 16".into()))
    }

    async fn truncating_hash(&self, password: &str) -> Option<String> {
        let cost = self.0;
        off_runtime(password, move |password| bcrypt::hash(password, cost).ok()).await
    }
}

#[async_trait]
impl Encoder for Bcrypt {
    fn name(&self) -> &str {
        "bcrypt"
    }

    async fn hash(&self, password: &str) -> Result<String, Error> {
        if password.len() > BCRYPT_BYTES {
            return Err(Error::Length { max: BCRYPT_BYTES });
        }
        self.truncating_hash(password).await.ok_or(Error::Unavailable)
    }

    fn is_current(&self, stored: &str) -> bool {
        bcrypt_cost(stored).is_some_and(|cost| cost >= self.0)
    }
}

#[async_trait]
impl Authenticator for Bcrypt {
    fn name(&self) -> &str {
        Encoder::name(self)
    }

    fn recognizes(&self, stored: &str) -> bool {
        ["$2a$", "$2b$", "$2x$", "$2y$"].iter().any(|prefix| stored.starts_with(prefix))
    }

    /// That includes exactly 72 bytes, since the real password may be longer.
    fn checks_all_of(&self, password: &str) -> bool {
        password.len() < BCRYPT_BYTES
    }

    async fn authenticate(&self, attempt: &Attempt<'_>) -> bool {
        let Some(hash) =
            attempt.stored.filter(|stored| bcrypt_cost(stored).is_some()).map(String::from)
        else {
            return self.truncating_hash(attempt.password).await.is_some_and(|_| false);
        };
        off_runtime(attempt.password, move |password| bcrypt::verify(password, &hash).ok()).await
            == Some(true)
    }
}
