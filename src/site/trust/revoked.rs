//! The node's own list of what it has revoked: single certificates, and whole sites by name.
//!
//! A certificate's line has its fingerprint and its holder's name. A site's has `site` and its name.

use std::collections::{BTreeMap, BTreeSet};

use super::error::FileError;

const SITE: &str = "site";
const FINGERPRINT_DIGITS: usize = 64;

/// The contents of the file that `tls.revoked` names.
#[derive(Default)]
pub struct Revoked {
    /// The holder of each revoked certificate, by its fingerprint. The name is empty where a line
    /// was written without it.
    pub certificates: BTreeMap<String, String>,
    /// The peers that are shut out, whatever certificate they present.
    pub sites: BTreeSet<String>,
}

impl Revoked {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, FileError> {
        // In UTF-16 no fingerprint would match, and all would be let in.
        let text = str::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
        let text = text.ok_or(FileError::NotUtf8)?.replace('\u{feff}', "");
        let mut revoked = Self::default();
        for line in text.lines() {
            let (first, rest) = line.trim().split_once(char::is_whitespace).unwrap_or_default();
            if first == SITE {
                revoked.sites.insert(name_in(rest));
                continue;
            }
            // A fingerprint counts wherever it stands, since the file may be edited by hand.
            for fingerprint in line.split_whitespace().filter(|word| is_fingerprint(word)) {
                let holder = if fingerprint == first { name_in(rest) } else { String::new() };
                revoked.certificates.insert(fingerprint.to_ascii_lowercase(), holder);
            }
        }
        Ok(revoked)
    }

    pub(super) fn line_of_certificate(fingerprint: &str, holder: &str) -> String {
        format!("{fingerprint} {}\n", serde_json::Value::from(holder))
    }

    pub(super) fn line_of_site(name: &str) -> String {
        format!("{SITE} {}\n", serde_json::Value::from(name))
    }

    pub(super) fn has(&self, fingerprint: &str) -> bool {
        self.certificates.contains_key(fingerprint)
    }

    /// How many of the revoked certificates are this holder's.
    pub(super) fn count_of(&self, holder: &str) -> usize {
        self.certificates.values().filter(|name| *name == holder).count()
    }
}

fn is_fingerprint(word: &str) -> bool {
    word.len() == FINGERPRINT_DIGITS && word.bytes().all(|digit| digit.is_ascii_hexdigit())
}

/// The name at the start of `text`, in quotes or bare. A remark may follow it.
fn name_in(text: &str) -> String {
    let quoted = serde_json::Deserializer::from_str(text).into_iter::<String>().next();
    let bare =
        || text.split_whitespace().next().unwrap_or_default().trim_matches(['\'', '"']).into();
    quoted.and_then(Result::ok).unwrap_or_else(bare)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_that_were_written_or_edited_by_hand_are_read() {
        let first = "ab".repeat(32);
        let second = "CD".repeat(32);
        let text = [
            Revoked::line_of_certificate(&first, "vpn \"1\""),
            Revoked::line_of_site("le havre"),
            format!("\u{feff}  site lyon # stolen\r\nsite\t\"paris\" until May\n{second}"),
        ];
        let revoked = Revoked::parse(text.concat().as_bytes()).unwrap();
        assert_eq!(Vec::from_iter(&revoked.sites), ["le havre", "lyon", "paris"]);
        assert_eq!(revoked.certificates[&first], "vpn \"1\"");
        assert!(revoked.has(&second.to_lowercase()));
    }
}
