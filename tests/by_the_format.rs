//! Text values as `docs/format.md` describes them, with none of the code under test.

use aes_gcm::Aes256Gcm;
use aes_gcm::aead::{Aead, KeyInit, Payload};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use dbcrypt::Key;

fn cipher(key: &Key, kind: u8, label: &str) -> Aes256Gcm {
    let (secret, mut derived) = (STANDARD.decode(key.expose_base64()).unwrap(), [0; 32]);
    let derivation = hkdf::Hkdf::<sha2::Sha256>::new(Some(b"dbcrypt"), &secret);
    derivation.expand_multi_info(&[&[kind], label.as_bytes()], &mut derived).unwrap();
    Aes256Gcm::new(&derived.into())
}

pub fn open(key: &Key, label: &str, stored: &str) -> Option<String> {
    String::from_utf8(envelope(key, label, stored)?.1).ok()
}

/// The kind, and all the bytes that were encrypted.
pub fn envelope(key: &Key, label: &str, stored: &str) -> Option<(u8, Vec<u8>)> {
    let frame = STANDARD.decode(stored.strip_prefix("dbcrypt-")?).ok()?;
    let (aad, body) =
        frame.split_at_checked(if (20..24).contains(frame.get(8)?) { 21 } else { 9 })?;
    let (nonce, msg) = body.split_first_chunk::<12>()?;
    let plaintext = cipher(key, aad[8], label).decrypt(nonce.into(), Payload { msg, aad });
    Some((aad[8], plaintext.ok()?))
}

pub fn seal(key: &Key, label: &str, plaintext: impl AsRef<[u8]>) -> String {
    let plaintext = plaintext.as_ref();
    let (header, nonce) = (format!("{}-\x01", key.checksum()), [plaintext.len() as u8; 12]);
    let payload = Payload { msg: plaintext, aad: header.as_bytes() };
    let body = cipher(key, 1, label).encrypt(&nonce.into(), payload).unwrap();
    format!("dbcrypt-{}", STANDARD.encode([header.as_bytes(), &nonce, &body].concat()))
}

/// The sixteen digits that follow an indexed value's header.
pub fn index_digits(key: &Key, label: &str, name: &str, term: &str) -> String {
    let (secret, mut derived) = (STANDARD.decode(key.expose_base64()).unwrap(), [0; 32]);
    let derivation = hkdf::Hkdf::<sha2::Sha256>::new(Some(b"dbcrypt-index"), &secret);
    derivation.expand(label.as_bytes(), &mut derived).unwrap();
    let mac = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &derived);
    let digest = ring::hmac::sign(&mac, format!("{name}{term}").as_bytes());
    let bits: u8 = name[1..3].parse().unwrap();
    format!(
        "{name}{:05}",
        u16::from_be_bytes(*digest.as_ref().first_chunk().unwrap()) >> (16 - bits)
    )
}

/// What the erasure store calls an owner.
pub fn secret_name(kind: &str, owner: impl std::fmt::Display) -> String {
    hex::encode(&<sha2::Sha256 as sha2::Digest>::digest(format!("{kind}\0{owner}"))[..16])
}

/// The secret's name and the plaintext, from the envelope of an erasable value that is not padded.
pub fn open_inner(secret: &[u8], envelope: &[u8]) -> Option<(String, String)> {
    let (length, rest) = envelope.split_first_chunk()?;
    let (name, rest) = rest[usize::from(u16::from_be_bytes(*length))..].split_at(16);
    let (nonce, rest) = rest.split_first_chunk::<12>()?;
    let (tag, body) = rest.split_at(16);
    let plaintext =
        Aes256Gcm::new_from_slice(secret).ok()?.decrypt(nonce.into(), &*[body, tag].concat());
    Some((hex::encode(name), String::from_utf8(plaintext.ok()?).ok()?))
}
