use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use dbcrypt::password::{
    Argon2id, Attempt, Authenticator, Bcrypt, Encoder, Error, Passwords, token,
};
use sha2::{Digest, Sha512};

use crate::prelude::*;

const PASSWORD: &str = "corrèct horse";

/// Made with Python's argon2-cffi, bcrypt and hashlib.
const CURRENT: &str = "$argon2id$v=19$m=19456,t=2,p=1$Xer50rI1X1CXHGXTwWchVg$5XxHplqQJAhnmJBT8XvlcOIaWfWWM02ncWJeZv/mmDc";
const PBKDF2: &str = "AAECAwQFBgcICQoLDA0ODxAREhMUFRYXGBkaGxwdHh8gISIjJCUmJygpKissLS4vMDEyMzQ1Njc4OTo7PD0+Pw==:5NCPHLZU3xPO/lT5arNyMKaA2tgqVUbffjex/Q06bSD8OpTf89dlfS7mh795+ILZxcmqPpJ2JF6qKPZ8SYUIxA==:1000";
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

#[tokio::test]
async fn cloudstacks_pbkdf2_verifies_and_is_upgraded() {
    let passwords = Passwords::from_names("argon2id", "plaintext,pbkdf2,argon2id").unwrap();
    let verified = passwords.verify("u", PASSWORD, Some(PBKDF2)).await.unwrap();
    assert!(verified.scheme == "pbkdf2" && verified.rehash.is_some());
    for password in ["wrong", PBKDF2] {
        assert!(passwords.verify("u", password, Some(PBKDF2)).await.is_err());
    }
}

#[tokio::test]
async fn a_digest_in_any_wrapping_is_no_plain_password() {
    let cheap = || Passwords::builder().scheme(Argon2id::new(8, 1, 1).unwrap());
    let passwords = cheap().build("argon2id", "plaintext,marked_plaintext,argon2id").unwrap();
    let signs_in = async |password: &str, stored: &str| {
        passwords.verify("u", password, Some(stored)).await.is_ok()
    };
    for seed in 0..20_u8 {
        let digest = Sha512::digest([seed]);
        for bytes in [&digest[..16], &digest[..20], &digest[..32], &digest[..]] {
            for digest in
                [STANDARD.encode(bytes), URL_SAFE_NO_PAD.encode(bytes), hex::encode(bytes)]
            {
                for shape in
                    ["@", "c2FsdA==:@:100000", "@:salt", "sha1|salt|@", "1000.salt.@", "v1;@;x"]
                {
                    let stored = shape.replace('@', &digest);
                    assert!(!signs_in(&stored, &stored).await, "{stored}");
                    assert!(signs_in(&stored, &format!("{{plain}}{stored}")).await);
                }
            }
        }
    }
    for password in [
        "correct-horse-battery-staple",
        "CorrectHorseBatteryStaple1",
        "h8Kq2LmZ9xWv4TbN7cRd",
        "Tr0ub4dor&3",
        "a:b:1",
    ] {
        assert!(signs_in(password, password).await, "{password}");
    }
    assert!(!signs_in("{plain}x", "{plain}x").await);
}

#[tokio::test]
async fn an_encoder_that_fails_leaves_it_to_the_next() {
    let passwords = Passwords::from_names("bcrypt,argon2id", "argon2id,bcrypt").unwrap();
    let long = "x".repeat(80);
    let stored = passwords.hash(&long).await.unwrap();
    assert!(stored.starts_with("$argon2id$"));
    assert_eq!(passwords.verify("u", &long, Some(&stored)).await.unwrap().rehash, None);
}

#[tokio::test]
async fn what_bcrypt_did_not_check_is_not_rehashed() {
    for (length, typed, is_rehashed) in [(72, "typo", false), (72, "", false), (71, "", true)] {
        let password = "x".repeat(length);
        let stored = Bcrypt::new(4).unwrap().hash(&password).await.unwrap();
        let verified = everything().verify("u", &(password + typed), Some(&stored)).await.unwrap();
        assert_eq!(verified.rehash.is_some(), is_rehashed);
    }
}

#[tokio::test]
async fn a_rehash_never_lowers_the_total_cost() {
    let passwords = Passwords::builder()
        .scheme(Argon2id::new(64, 2, 1).unwrap())
        .build("argon2id", "argon2id")
        .unwrap();
    for (memory, passes, is_rehashed) in
        [(256, 1, false), (32, 8, false), (128, 1, false), (32, 4, true), (96, 1, true)]
    {
        let stored = Argon2id::new(memory, passes, 1).unwrap().hash(PASSWORD).await.unwrap();
        let verified = passwords.verify("u", PASSWORD, Some(&stored)).await.unwrap();
        assert_eq!(verified.rehash.is_some(), is_rehashed, "{stored}");
    }
}
