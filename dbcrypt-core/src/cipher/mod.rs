//! Encryption of one column's values. Nothing here knows of models or databases.
//!
//! It promises that a caller never picks a nonce, and that a value opens only under the key and
//! label that sealed it.

mod aead;
mod authenticator;
mod derive;
pub mod envelope;
pub mod format;
pub mod inner;
mod nonce;
pub mod owner;
mod tagger;
#[cfg(test)]
mod tests;

use std::sync::OnceLock;

use hmac::{Hmac, Mac};
use sha2::Sha256;

use crate::index::{self, Index};
use crate::keys::{Checksum, Key, Keyring};
use aead::{Aead, KeptAead};
pub(crate) use authenticator::Authenticator;
use envelope::{Contents, Form};
use format::{HEADER, Header, INDEX, Kind, NONCE, Storage, TAG};
use tagger::Tagger;

/// The largest plaintext, in bytes, that dbcrypt encrypts: 64 MiB.
pub const MAX_VALUE_BYTES: usize = 64 << 20;

/// Why a stored value could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// `init` has not run in this process.
    #[error("no key is installed; call `dbcrypt::init` at start, or run this in a `KeyScope`")]
    NoKeys,
    /// The column holds something that is not a dbcrypt value.
    #[error(
        "it is plaintext, not encrypted; run `dbcrypt encrypt` on the column, with #[encrypted(accept_plaintext)] meanwhile"
    )]
    NotEncrypted,
    /// The header is ours, and the rest is cut short or garbled.
    #[error("it is truncated or malformed; restore it from a backup")]
    Malformed,
    /// The value is of a reserved kind.
    #[error(
        "it is of kind {0}, which is reserved; upgrade dbcrypt, or import it if another tool wrote it"
    )]
    ReservedKind(u8),
    /// The keyring lacks the value's key.
    #[error(
        "its key is not in the keyring; add that key to DBCRYPT_KEYS or, if it was retired, run `dbcrypt recover`. Only if it is lost for good, run `dbcrypt purge`"
    )]
    UnknownKey,
    /// The key is right and the value does not authenticate.
    #[error(
        "it was altered, or copied from another column; restore it from a backup or, after a rename or a copy, run `dbcrypt relabel` or set #[encrypted(label = \"old_table.old_column\")]"
    )]
    Tampered,
    /// The value decrypts, and is not of the field's type.
    #[error("it is not a value of the field's type; restore the type it was written with")]
    WrongType,
    /// The value is bound to another owner than its row has.
    #[error(
        "it belongs to another owner than its row has; if the row was moved on purpose, run `dbcrypt rebind`"
    )]
    WrongOwner,
    /// The field is `bound_to` an owner, and the value is not.
    #[error(
        "it is not bound to an owner; if the column is being bound, run `dbcrypt bind`, with #[encrypted(accept_unbound)] meanwhile"
    )]
    Unbound,
    /// The field is `bound_to` a column that the query does not select.
    #[error(
        "it is bound to its row's owner, so the query must select the owner column too, once and under its own name"
    )]
    OwnerNotSelected,
    /// A field of a `#[dbcrypt::partial]` struct reads the column, and lacks the attribute.
    #[error(
        "a field of a #[dbcrypt::partial] struct would get its ciphertext; mark that field #[encrypted]"
    )]
    FieldNotMarked,
    /// A searchable value is not spelled as its field's type spells it, as after a change of type.
    #[error(
        "it is not spelled as the field's type spells it, so no lookup finds it. Start with `Init::allow(\"other-spellings\")`, and save the field of each row again"
    )]
    OtherSpelling,
    /// The value's owner was erased. Only a field that is not an `Option` gives this.
    #[error("its owner was erased; `dbcrypt purge --erased` clears such values")]
    Erased,
    /// The field is `erasable`, and the value is not, so no erasure would reach it.
    #[error(
        "it is not erasable yet; run `dbcrypt bind`, with #[encrypted(accept_unbound)] meanwhile"
    )]
    NotErasable,
    /// The erasure store has lost the owner's secret.
    #[error(
        "the erasure store lacks its owner's secret, and that owner was not erased; restore the store, and run `dbcrypt reconcile`"
    )]
    SecretMissing,
    /// The value is erasable, and the program was started without an erasure store.
    #[error("it is erasable, and no erasure store is configured; set DBCRYPT_ERASURE_URL")]
    NoErasureStore,
    /// The erasure store has failed, or has not answered in time.
    #[error("the erasure store cannot be reached; the log says why")]
    ErasureStoreUnreachable,
    /// The erasure store is empty, is another one, or was restored from a backup.
    #[error(
        "the erasure store is not as this database last saw it; if it was restored from a backup, run `dbcrypt reconcile`"
    )]
    ErasureStoreOutdated,
}

/// A failed decryption, with the key that the value names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unreadable {
    pub cause: Cause,
    pub checksum: Option<Checksum>,
}

/// A failed encryption.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SealError {
    TooLarge,
    NoRandomness,
}

/// One key, derived and expanded for one label.
pub struct KeyCipher {
    key: Key,
    label: Box<str>,
    /// As in [`Kind::ALL`], derived on first use. Each is boxed, since it is large and most are unused.
    kinds: [OnceLock<Box<KindCipher>>; Kind::ALL.len()],
    tagger: OnceLock<Box<Tagger>>,
}

struct KindCipher {
    aead: KeptAead,
    /// For a searchable kind.
    nonce_mac: Option<Box<Hmac<Sha256>>>,
}

/// A frame up to this long is put together on the stack.
const SHORT_FRAME: usize = 256;

/// Every key of a keyring, derived and expanded for one label.
pub struct ColumnCipher {
    /// Never empty.
    keys: Vec<KeyCipher>,
}

impl KindCipher {
    fn new(key: &Key, kind: Kind, label: &str) -> Self {
        let info = [&[kind as u8], label.as_bytes()];
        let nonce_mac =
            kind.is_searchable().then(|| Box::new(derive::mac(key, b"dbcrypt-nonce", &info)));
        let aead = KeptAead(Box::new(Aead::new(&derive::key(key, b"dbcrypt", &info))));
        Self { aead, nonce_mac }
    }

    fn nonce(&self, envelope: &[u8]) -> Option<[u8; NONCE]> {
        let Some(mac) = &self.nonce_mac else { return nonce::random() };
        Hmac::clone(mac).chain_update(envelope).finalize().into_bytes().first_chunk().copied()
    }
}

impl KeyCipher {
    pub fn new(key: &Key, label: &str) -> Self {
        Self {
            key: key.clone(),
            label: label.into(),
            kinds: Default::default(),
            tagger: OnceLock::new(),
        }
    }

    pub fn checksum(&self) -> Checksum {
        self.key.checksum()
    }

    fn of_kind(&self, kind: Kind) -> &KindCipher {
        self.kinds[Kind::ALL.partition_point(|other| (*other as u8) < kind as u8)]
            .get_or_init(|| Box::new(KindCipher::new(&self.key, kind, &self.label)))
    }

    /// The index's name and the tag of `term`, as they follow the header of a text value.
    pub fn index_digits(&self, index: Index, term: &[u8]) -> [u8; index::DIGITS] {
        let tagger = self.tagger.get_or_init(|| Box::new(Tagger::new(&self.key, &self.label)));
        index.digits(tagger.tag(index, term))
    }

    /// Encrypts bytes as they are, to the stored form. For [`Storage::Text`] the result is ASCII.
    pub fn seal(
        &self,
        kind: Kind,
        storage: Storage,
        plaintext: &[u8],
    ) -> Result<Vec<u8>, SealError> {
        self.seal_frame(KindCipher::nonce, (kind, Form::default()), storage, plaintext)
    }

    /// As [`seal`](Self::seal), with the owner, the padding and the index that `form` has.
    pub fn seal_as(
        &self,
        form: Form<'_>,
        storage: Storage,
        value: &[u8],
    ) -> Result<Vec<u8>, SealError> {
        self.seal_frame(KindCipher::nonce, (form.kind(), form), storage, value)
    }

    #[cfg(test)]
    fn seal_with(
        &self,
        nonce: [u8; NONCE],
        kind: Kind,
        storage: Storage,
        plaintext: &[u8],
    ) -> Result<Vec<u8>, SealError> {
        self.seal_frame(|_, _| Some(nonce), (kind, Form::default()), storage, plaintext)
    }

    fn seal_frame(
        &self,
        choose_nonce: impl FnOnce(&KindCipher, &[u8]) -> Option<[u8; NONCE]>,
        (kind, form): (Kind, Form<'_>),
        storage: Storage,
        value: &[u8],
    ) -> Result<Vec<u8>, SealError> {
        if value.len() > MAX_VALUE_BYTES {
            return Err(SealError::TooLarge);
        }
        let length = kind.head_len() + NONCE + form.envelope_len(value.len()) + TAG;
        let (cipher, header) = (self.of_kind(kind), format::header_bytes(self.checksum(), kind));
        let fill = |frame: &mut [u8]| {
            let (head, rest) = frame.split_at_mut(kind.head_len());
            head[..HEADER].copy_from_slice(&header);
            if let Some(index) = form.index.filter(|_| kind.is_indexed()) {
                let bytes = format::index_bytes(&self.index_digits(index, &index.term(value)));
                head[HEADER..].copy_from_slice(&bytes.ok_or(SealError::TooLarge)?);
            }
            let end = rest.len() - TAG;
            let envelope = &mut rest[NONCE..end];
            form.pack(value, envelope).ok_or(SealError::TooLarge)?;
            let nonce = choose_nonce(cipher, envelope).ok_or(SealError::NoRandomness)?;
            let tag = cipher.aead.0.encrypt(&nonce, head, envelope).ok_or(SealError::TooLarge)?;
            rest[..NONCE].copy_from_slice(&nonce);
            rest[end..].copy_from_slice(&tag);
            Ok(())
        };
        if storage == Storage::Text && length <= SHORT_FRAME {
            let frame = &mut [0; SHORT_FRAME][..length];
            return fill(frame).map(|()| format::to_text(frame));
        }
        let mut stored = vec![0; format::MAGIC.len() + length];
        let (magic, frame) = stored.split_at_mut(format::MAGIC.len());
        magic.copy_from_slice(format::MAGIC);
        fill(frame)?;
        Ok(if storage == Storage::Text { format::to_text(frame) } else { stored })
    }

    /// Decrypts a value of binary storage in place, and drops its tag. Returns `None` if it does not
    /// authenticate.
    fn open_binary(&self, kind: Kind, stored: &mut Vec<u8>) -> Option<()> {
        let (head, rest) =
            stored.get_mut(format::MAGIC.len()..)?.split_at_mut_checked(kind.head_len())?;
        let (nonce, rest) = rest.split_first_chunk_mut()?;
        let (body, tag) = rest.split_last_chunk_mut()?;
        self.of_kind(kind).aead.0.decrypt(nonce, head, body, tag)?;
        stored.truncate(stored.len() - TAG);
        Some(())
    }
}

impl ColumnCipher {
    pub fn new(keyring: &Keyring, label: &str) -> Self {
        Self { keys: keyring.keys().iter().map(|key| KeyCipher::new(key, label)).collect() }
    }

    /// The key that writes.
    pub fn first(&self) -> &KeyCipher {
        &self.keys[0]
    }

    pub fn keys(&self) -> &[KeyCipher] {
        &self.keys
    }

    /// Decrypts a stored value of either storage, whoever owns it. Of an erasable value it gives
    /// no bytes, since it cannot open the inner layer.
    pub fn open(&self, stored: &[u8]) -> Result<Vec<u8>, Unreadable> {
        self.open_whole(stored).map(|own| if own.inner.is_some() { Vec::new() } else { own.value })
    }

    /// For whoever hands a value out, and has to check its owner, or encrypts it again, and has to
    /// keep that.
    pub fn open_whole(&self, stored: &[u8]) -> Result<Contents, Unreadable> {
        let header = Header::parse(stored)
            .ok_or(Unreadable { cause: Cause::NotEncrypted, checksum: None })?;
        self.open_in_place(header, stored.to_vec())
            .map_err(|cause| Unreadable { cause, checksum: Some(header.checksum) })
    }

    /// Decrypts the value that `header` was parsed from, in its own buffer.
    #[inline]
    pub fn open_in_place(&self, header: Header, mut opened: Vec<u8>) -> Result<Contents, Cause> {
        let kind = header.kind().ok_or(Cause::ReservedKind(header.kind_byte))?;
        header.decode(&mut opened).ok_or(Cause::Malformed)?;
        let key = self.keys.iter().find(|key| key.checksum() == header.checksum);
        key.ok_or(Cause::UnknownKey)?.open_binary(kind, &mut opened).ok_or(Cause::Tampered)?;
        let index = opened.get(format::MAGIC.len() + HEADER..).filter(|_| kind.is_indexed());
        let index = index.and_then(<[u8]>::first_chunk::<INDEX>).copied();
        let start = format::MAGIC.len() + kind.head_len() + NONCE;
        let mut contents = Contents::unpack(kind, opened, start).ok_or(Cause::Malformed)?;
        contents.index = index;
        Ok(contents)
    }
}
