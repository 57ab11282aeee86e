#![no_main]

use dbcrypt_core::cipher::envelope::{Contents, Form, Padding};
use dbcrypt_core::cipher::format::Kind;

// Any bytes come apart into just what they hold, and whatever is packed comes back.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    for kind in Kind::ALL {
        let Some(Contents { value, owner, inner, .. }) = Contents::unpack(kind, data.to_vec(), 0)
        else {
            continue;
        };
        let form = Form { owner: owner.as_deref(), inner: inner.as_ref(), ..Form::default() };
        let (held, padding) = data.split_at(form.envelope_len(value.len()));
        assert!(held.ends_with(&value) && owner.is_some() == kind.is_bound());
        match padding.split_first() {
            Some((end, zeros)) => {
                assert!(kind.is_padded() && *end == 0x80 && zeros.iter().all(|byte| *byte == 0))
            }
            None => assert!(!kind.is_padded()),
        }
    }

    let Some((&[block, split], rest)) = data.split_first_chunk() else { return };
    let (owner, value) = rest.split_at(rest.len().min(split.into()));
    let form = Form {
        searchable: split % 2 == 0,
        padding: Padding::of(block.into()),
        owner: (split % 3 > 0).then_some(owner),
        ..Form::default()
    };
    let mut envelope = vec![0; form.envelope_len(value.len())];
    form.pack(value, &mut envelope).unwrap();
    let contents = Contents::unpack(form.kind(), envelope, 0).unwrap();
    assert!(
        contents.value == value
            && contents.owner.as_deref() == form.owner
            && contents.has_padding(form.padding)
    );
});
