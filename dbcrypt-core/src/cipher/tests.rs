use std::collections::HashSet;

use proptest::prelude::*;

use super::*;
use crate::index::Part;
use crate::seeded;

fn cipher(label: &str) -> ColumnCipher {
    ColumnCipher::new(&Key::from_bytes(&std::array::from_fn(|i| i as u8)).into(), label)
}

fn shapes() -> impl Strategy<Value = (Kind, Storage)> {
    (any::<bool>().prop_map(Kind::of), prop_oneof![Just(Storage::Text), Just(Storage::Binary)])
}

#[test]
fn known_answer() {
    let cipher = cipher("user_links.oauth_access_token");
    let nonce = std::array::from_fn(|i| 0x64 + i as u8);
    let stored = cipher.first().seal_with(nonce, Kind::Random, Storage::Text, b"hello").unwrap();
    assert_eq!(stored, b"dbcrypt-NjMwZGNkMi0BZGVmZ2hpamtsbW5v8OQqKRMv8qnoO1Z8jexQL+h7eyeB");
    assert_eq!(cipher.open(&stored).unwrap(), b"hello");
}

/// Computed with Python's `cryptography` package from the description in `docs/format.md`.
#[test]
fn searchable_known_answers() {
    let cipher = cipher("users.email");
    for (plaintext, expected) in [
        ("", "dbcrypt-NjMwZGNkMi0CrvWJCnVY4qhnRthcQWjhLxKAV7akoXOwaNNrgQ=="),
        (
            "alice@example.com",
            "dbcrypt-NjMwZGNkMi0C2/SKQP7I5pn+VbG+O3r816bIgbMZxU1QjlIEc5WSAfaUFNDvlswG7KSq6RM/",
        ),
    ] {
        let stored = cipher.first().seal(Kind::Searchable, Storage::Text, plaintext.as_bytes());
        assert_eq!(format::into_string(stored.unwrap()), expected);
    }
}

#[test]
fn random_nonces_do_not_repeat_across_refills() {
    let nonces: HashSet<_> = (0..1000).map(|_| nonce::random().unwrap()).collect();
    assert_eq!(nonces.len(), 1000);
}

#[test]
fn each_failure_has_its_cause() {
    let sealed = cipher("a.b").first().seal(Kind::Random, Storage::Binary, b"x").unwrap();
    let cause = |stored: &[u8]| cipher("a.b").open(stored).unwrap_err().cause;
    let with = |index: usize, byte: u8| [&sealed[..index], &[byte], &sealed[index + 1..]].concat();
    for prose in ["", "dbcrypt-", "dbcrypt-is a library", "dbcrypt-1234567-release-notes"] {
        assert_eq!(cause(prose.as_bytes()), Cause::NotEncrypted);
    }
    assert_eq!(cause(&sealed[..40]), Cause::Malformed);
    assert_eq!(cause(&with(16, 3)), Cause::ReservedKind(3));
    assert_eq!(cause(&with(16, 2)), Cause::Tampered);
    assert_eq!(cause(&with(8, b'0')), Cause::UnknownKey);
    assert_eq!(cipher("a.c").open(&sealed).unwrap_err().cause, Cause::Tampered);
}

#[test]
fn a_value_over_the_limit_is_refused() {
    let plaintext = vec![0; MAX_VALUE_BYTES + 1];
    let sealed = cipher("a.b").first().seal(Kind::Random, Storage::Binary, &plaintext);
    assert_eq!(sealed, Err(SealError::TooLarge));
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn values_round_trip((kind, storage) in shapes(), plaintext in prop::collection::vec(any::<u8>(), 0..600)) {
        let cipher = cipher("a.b");
        let stored = cipher.first().seal(kind, storage, &plaintext).unwrap();
        prop_assert_eq!(stored.len(), storage.stored_len(plaintext.len()));
        prop_assert!(stored.starts_with(&storage.prefix(cipher.first().checksum(), kind)));
        prop_assert!(stored.starts_with(storage.key_prefix(cipher.first().checksum()).as_bytes()));
        prop_assert_eq!(cipher.open(&stored).unwrap(), plaintext);
    }

    #[test]
    fn no_flipped_bit_or_cut_goes_unnoticed(
        (kind, storage) in shapes(),
        plaintext: Vec<u8>,
        at: prop::sample::Index,
        bit in 0..8_u8,
    ) {
        let cipher = cipher("a.b");
        let mut stored = cipher.first().seal(kind, storage, &plaintext).unwrap();
        let at = at.index(stored.len());
        prop_assert!(cipher.open(&stored[..at]).is_err());
        stored[at] ^= 1_u8 << bit;
        prop_assert!(cipher.open(&stored).is_err());
    }

    #[test]
    fn the_back_end_in_use_agrees_with_aes_gcm(key: [u8; 32], nonce: [u8; 12], aad: [u8; 9], plaintext: Vec<u8>) {
        let (mut ours, mut theirs) = (plaintext.clone(), plaintext.clone());
        let tag = aead::rust_crypto::Aead::new(&key).encrypt(&nonce, &aad, &mut theirs).unwrap();
        prop_assert_eq!(Aead::new(&key).encrypt(&nonce, &aad, &mut ours), Some(tag));
        prop_assert_eq!(&ours, &theirs);
        prop_assert!(Aead::new(&key).decrypt(&nonce, &aad, &mut theirs, &tag).is_some());
        prop_assert!(aead::rust_crypto::Aead::new(&key).decrypt(&nonce, &aad, &mut ours, &tag).is_some());
        prop_assert_eq!([ours, theirs], [plaintext.clone(), plaintext]);
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn owner_padding_index_and_inner_layer_round_trip(
        (kind, storage) in shapes(),
        block in 0..70_u16,
        owner: Option<Vec<u8>>,
        is_erasable: bool,
        index in prop::option::of((1..5_u32).prop_map(|length| Index::new(Part::Suffix(length), None))),
        value in prop::collection::vec(prop_oneof![Just(0), Just(0x80), any::<u8>()], 0..300),
    ) {
        let (cipher, padding) = (cipher("a.b"), envelope::Padding::of(block));
        let (secret, mut sealed) = (inner::OwnerSecret::generate().unwrap(), value.clone());
        let name = owner.as_ref().filter(|_| is_erasable).map(|own| inner::SecretName::of("k", own));
        let inner = name.map(|name| secret.seal(name, &mut sealed).unwrap());
        let form = Form { searchable: kind.is_searchable(), padding, owner: owner.as_deref(), index, inner: inner.as_ref() };
        let stored = cipher.first().seal_as(form, storage, &sealed).unwrap();
        prop_assert_eq!(stored.len(), form.stored_len(storage, value.len()));
        let mut contents = cipher.open_whole(&stored).ok().unwrap();
        prop_assert!(contents.has_padding(padding));
        prop_assert!(contents.has_index(index.filter(|_| form.kind().is_indexed())));
        prop_assert_eq!(contents.inner, inner);
        inner.inspect(|layer| secret.open(layer, &mut contents.value).unwrap());
        prop_assert_eq!((contents.value, contents.owner), (value, owner));
    }
}

#[test]
fn an_envelope_that_does_not_add_up_is_malformed() {
    for (kind, envelope) in [
        (Kind::Padded, &b""[..]),
        (Kind::Padded, b"a\0"),
        (Kind::Bound, b"\0"),
        (Kind::Bound, b"\0\x02a"),
        (Kind::BoundPadded, b"\0\x01\x80"),
        (Kind::Erasable, b"\0\x01a too short"),
    ] {
        let stored = cipher("a.b").first().seal(kind, Storage::Text, envelope).unwrap();
        assert_eq!(cipher("a.b").open(&stored).unwrap_err().cause, Cause::Malformed);
    }
}
