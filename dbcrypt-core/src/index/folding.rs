//! Ignoring case and accents.
//!
//! Each character is folded by itself, so the folding of a prefix is a prefix of the folding.
//! `str::to_lowercase` does not keep that: it gives `ος` for `ΟΣ`, and `οσα` for `ΟΣΑ`.

use std::borrow::Cow;

use unicode_normalization::char::decompose_canonical;

/// Which differences between texts do not count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Folding {
    pub case: bool,
    pub accents: bool,
}

/// The Latin, Greek, Cyrillic, Armenian and Georgian letters. A stored tag must outlive every version of
/// Unicode, which promises not to change these characters, and may add others.
fn is_folded(character: char) -> bool {
    matches!(u32::from(character),
        0..=0x377 | 0x37a..=0x37f | 0x384..=0x38a | 0x38c | 0x38e..=0x3a1 | 0x3a3..=0x52f
        | 0x531..=0x556 | 0x561..=0x587 | 0x10d0..=0x10fa | 0x1c90..=0x1cba
        | 0x1e00..=0x1f15 | 0x1f18..=0x1f1d | 0x1f20..=0x1f45 | 0x1f48..=0x1f4d | 0x1f50..=0x1f57
        | 0x1f59 | 0x1f5b | 0x1f5d | 0x1f5f..=0x1f7d | 0x1f80..=0x1fb4 | 0x1fb6..=0x1fc4
        | 0x1fc6..=0x1fd3 | 0x1fd6..=0x1fdb | 0x1fdd..=0x1fef | 0x1ff2..=0x1ff4 | 0x1ff6..=0x1ffe
        | 0x2126 | 0x212a | 0x212b | 0xfb00..=0xfb06 | 0xff21..=0xff3a | 0xff41..=0xff5a)
}

fn without_accents(character: char, folded: &mut String) {
    decompose_canonical(character, |part| match part {
        // The iota below a letter is a letter itself: its capital is `Ι`.
        '\u{300}'..='\u{344}' | '\u{346}'..='\u{36f}' => {}
        // Unicode does not decompose a stroke.
        _ => {
            let mut pairs = "øØłŁđĐħĦŧŦ".chars().zip("oOlLdDhHtT".chars());
            folded.push(pairs.find(|pair| pair.0 == part).map_or(part, |pair| pair.1));
        }
    });
}

impl Folding {
    /// An index folds both. Texts that are equal under any folding are equal under this one.
    pub const FULL: Self = Self { case: true, accents: true };

    fn push(self, character: char, folded: &mut String) {
        if character.is_ascii() {
            return folded.push(if self.case { character.to_ascii_lowercase() } else { character });
        }
        let mut keep =
            |own| if self.accents { without_accents(own, folded) } else { folded.push(own) };
        match (is_folded(character), self.case) {
            // The way through the capitals joins `ß` with `ss`, and `ς` with `σ`.
            (true, true) => (character.to_lowercase().flat_map(char::to_uppercase))
                .flat_map(char::to_lowercase)
                .for_each(keep),
            (true, false) => keep(character),
            (false, _) => folded.push(character),
        }
    }

    pub fn apply(self, text: &str) -> Cow<'_, str> {
        match (self.case, self.accents) {
            (false, false) => text.into(),
            (false, true) if text.is_ascii() => text.into(),
            (true, _) if text.is_ascii() => text.to_ascii_lowercase().into(),
            _ => self.start(text, usize::MAX).into(),
        }
    }

    /// The first `length` characters of the folded text.
    pub(super) fn start(self, text: &str, length: usize) -> String {
        let mut folded = String::new();
        for character in text.chars() {
            // No character has more than four bytes.
            if folded.len() / 4 >= length || folded.len() >= length && folded.is_ascii() {
                break;
            }
            self.push(character, &mut folded);
        }
        folded.truncate(folded.char_indices().nth(length).map_or(folded.len(), |(at, _)| at));
        folded
    }

    /// The last `length` characters of the folded text.
    pub(super) fn end(self, text: &str, length: usize) -> String {
        let (mut reversed, mut folded) = (Vec::new(), String::new());
        for character in text.chars().rev() {
            if reversed.len() >= length {
                break;
            }
            folded.clear();
            self.push(character, &mut folded);
            reversed.extend(folded.chars().rev());
        }
        reversed.into_iter().take(length).rev().collect()
    }
}

#[cfg(test)]
mod tests {
    use sha2::{Digest, Sha256};

    use super::*;

    fn characters() -> impl Iterator<Item = String> {
        ('\0'..='\u{ffff}').map(String::from)
    }

    #[test]
    fn the_full_folding_joins_whatever_another_joins() {
        for (case, accents) in [(true, false), (false, true), (true, true)] {
            for text in characters() {
                let once = Folding { case, accents }.apply(&text);
                assert_eq!(Folding::FULL.apply(&once), Folding::FULL.apply(&text), "{text:?}");
            }
        }
    }

    /// If this fails after an upgrade of Rust or of a dependency, searches would miss stored values.
    #[test]
    fn the_folding_is_frozen() {
        let all: Vec<_> =
            characters().map(|text| Folding::FULL.apply(&text).into_owned()).collect();
        assert_eq!(hex::encode(&Sha256::digest(all.join("\n"))[..8]), "38c8bbad181d4881");
    }

    #[test]
    fn starts_and_ends_are_those_of_the_whole() {
        let text = "ΟΣΑ Straße E\u{301}İ Łukasz 山";
        let whole: Vec<_> = Folding::FULL.apply(text).chars().collect();
        assert_eq!(String::from_iter(&whole), "οσα strasse ei lukasz 山");
        for length in 0..=whole.len() {
            assert_eq!(Folding::FULL.start(text, length), String::from_iter(&whole[..length]));
            let end = &whole[whole.len() - length..];
            assert_eq!(Folding::FULL.end(text, length), String::from_iter(end));
        }
    }
}
