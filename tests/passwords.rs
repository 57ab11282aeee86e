use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use dbcrypt::password::{
    Argon2id, Attempt, Authenticator, Bcrypt, Encoder, Error, Passwords, token,
};

use crate::prelude::*;

const PASSWORD: &str = "corrèct horse";

/// Made with Python's argon2-cffi, bcrypt and hashlib.
const CURRENT: &str = "$argon2id$v=19$m=19456,t=2,p=1$Xer50rI1X1CXHGXTwWchVg$5XxHplqQJAhnmJBT8XvlcOIaWfWWM02ncWJeZv/mmDc";
const OUTDATED: [(&str, &str); 5] = [
    (
        "argon2id",
        "$argon2id$v=19$m=64,t=1,p=2$KEjpBh/SvXVeWhL7Ki+K/g$ZaXbA6x0XZ48XEizUuLaJpNAmSZ1fNh/GpBkaYK6bHc",
    ),
    ("bcrypt", "$2b$04$eDjFoFgIUtFgrLE2H7SfIegbMC68MoSzmnOBylWDodJN2uscu0zj6"),
    (
        "sha256salt",
        "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8=:pRzpQZXMr/rrPVQIw3pZFPAdsZcHOuxyOVK2Bz/qZlA=",
    ),
    ("md5", "4a84ffb42fa568044ef7c5fd1f4c73d0"),
    ("plaintext", PASSWORD),
];

fn everything() -> Passwords {
    Passwords::builder()
        .scheme(Bcrypt::new(4).unwrap())
        .build("argon2id", "plaintext, MD5, sha256salt, bcrypt, argon2id")
        .unwrap()
}

#[tokio::test]
async fn independent_hashes_verify_and_are_upgraded() {
    let (passwords, default) = (everything(), Passwords::default());
    assert_eq!(default.verify("u", PASSWORD, Some(CURRENT)).await.unwrap().rehash, None);
    for (scheme, stored) in OUTDATED {
        let verified = passwords.verify("u", PASSWORD, Some(stored)).await.unwrap();
        let fresh = verified.rehash.unwrap();
        assert!(verified.scheme == scheme && fresh.starts_with("$argon2id$v=19$m=19456,t=2,p=1$"));
        assert_eq!(default.verify("u", PASSWORD, Some(&fresh)).await.unwrap().rehash, None);
        assert_fails(passwords.verify("u", "wrong", Some(stored)).await, &["invalid credentials"]);
        assert_eq!(
            default.verify("u", PASSWORD, Some(stored)).await.is_ok(),
            scheme == "argon2id",
            "{scheme} is opt-in"
        );
    }
}

#[tokio::test]
async fn a_hash_is_never_its_own_password() {
    let only_plain = Passwords::from_names("argon2id", "plaintext,argon2id").unwrap();
    let unknown = [
        "$6$salt$0123456789abcdefgh",
        "pbkdf2_sha256$260000$salt$hash",
        "{SSHA}c2FsdHNhbHRzYWx0c2FsdA==",
        &token::hash("t"),
        &CURRENT[..40],
    ];
    for stored in OUTDATED[..4].iter().map(|(_, stored)| *stored).chain(unknown) {
        assert!(only_plain.verify("u", stored, Some(stored)).await.is_err(), "{stored}");
    }
    assert!(only_plain.verify("u", "pa$$word", Some("pa$$word")).await.is_ok());
    assert!(only_plain.verify("u", "", Some("")).await.is_err());
}

#[tokio::test]
async fn lengths_and_costs_are_bounded() {
    let passwords = everything();
    assert!(matches!(passwords.hash(&"x".repeat(1025)).await, Err(Error::Length { .. })));
    assert!(matches!(passwords.hash("").await, Err(Error::Length { .. })));
    assert!(matches!(
        Bcrypt::default().hash(&"x".repeat(73)).await,
        Err(Error::Length { max: 72, .. })
    ));
    assert!(
        Argon2id::new(u32::MAX, 1, 1).is_err()
            && Argon2id::new(64, 0, 1).is_err()
            && Argon2id::new(64, 1, u32::MAX).is_err()
    );
    assert!(Bcrypt::new(31).is_err());
    // Unbounded, each of these would run for days or exhaust memory.
    for stored in [
        CURRENT.replace("m=19456", "m=4000000000"),
        CURRENT.replace("t=2", "t=4000000000"),
        OUTDATED[1].1.replace("$04$", "$31$"),
    ] {
        assert!(passwords.verify("u", PASSWORD, Some(&stored)).await.is_err());
    }
}

#[test]
fn bad_lists_are_refused() {
    assert_fails(Passwords::from_names("md5", "md5"), &["no encoder `md5`", "argon2id, bcrypt"]);
    assert_fails(Passwords::from_names("argon2id", "bcrypt"), &["could not sign in"]);
    assert_fails(Passwords::from_names("argon2id", " , "), &["at least one authenticator"]);
}

/// A directory that is asked about everyone, and an encoder that is out of order.
struct Directory(Arc<AtomicU32>);

#[dbcrypt::async_trait]
impl Authenticator for Directory {
    fn name(&self) -> &str {
        "ldap"
    }

    async fn authenticate(&self, attempt: &Attempt<'_>) -> bool {
        self.0.fetch_add(1, Ordering::Relaxed);
        (attempt.user, attempt.password) == ("listed", "from the directory")
    }
}

#[dbcrypt::async_trait]
impl Encoder for Directory {
    fn name(&self) -> &str {
        "ldap"
    }

    fn is_available(&self) -> bool {
        false
    }

    async fn hash(&self, _: &str) -> Result<String, Error> {
        Err(Error::Unavailable)
    }

    fn is_current(&self, _: &str) -> bool {
        false
    }
}

#[tokio::test]
async fn an_outside_authenticator_takes_its_turn() {
    let asked = Arc::new(AtomicU32::new(0));
    let passwords = Passwords::builder()
        .scheme(Directory(asked.clone()))
        .build("ldap,argon2id", "argon2id,ldap")
        .unwrap();
    assert!(passwords.hash(PASSWORD).await.unwrap().starts_with("$argon2id$"));
    assert_eq!(
        passwords.verify("listed", PASSWORD, Some(CURRENT)).await.unwrap().scheme,
        "argon2id"
    );
    assert!(passwords.verify("listed", "", None).await.is_err());
    assert_eq!(asked.load(Ordering::Relaxed), 0);
    let verified =
        passwords.verify("listed", "from the directory", Some(OUTDATED[0].1)).await.unwrap();
    assert_eq!((verified.scheme.as_str(), verified.rehash), ("ldap", None));
}

/// With the only blocking thread held, whatever needs a real hash cannot finish.
#[test]
fn every_refusal_hashes_and_does_so_off_the_runtime() {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(1)
        .enable_time()
        .build()
        .unwrap();
    let passwords = Passwords::from_names("argon2id", "md5,argon2id").unwrap();
    for stored in [None, Some(OUTDATED[3].1), Some("garbage"), Some(CURRENT)] {
        runtime.block_on(async {
            let (release, held) = std::sync::mpsc::channel::<()>();
            tokio::task::spawn_blocking(move || held.recv());
            let mut attempt = std::pin::pin!(passwords.verify("u", "wrong", stored));
            assert!(futures_util::poll!(&mut attempt).is_pending());
            drop(release);
            assert!(attempt.await.is_err());
        });
    }
}

#[test]
fn api_tokens_compare_by_hash() {
    assert_eq!(
        token::hash("abc"),
        "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"
    );
    let (first, second) = (token::generate().unwrap(), token::generate().unwrap());
    let stored = token::hash(&first);
    assert!(first.len() == 43 && token::verify(&first, &stored).is_ok());
    assert!(token::verify(&second, &stored).is_err() && token::verify(&stored, &stored).is_err());
}
