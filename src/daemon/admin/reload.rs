//! What SIGHUP does: it reads the certificates again, and says which other edits need a restart.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use toml::{Table, Value};

use crate::notices::Notices;
use qdistill_site::config::read_with_setups;
use qdistill_site::{Config, NodeError};

/// The settings that take effect at a reload. All others need a restart.
const RELOADED: [&str; 7] =
    ["psk", "tls.cert", "tls.key", "tls.ca", "tls.crl", "peer_ca", "peer_crl"];

/// Each setting's value, by the name of its link, if it has one, and its own name.
type Settings = BTreeMap<(Option<String>, String), Value>;

/// A running daemon's `qdistill.toml`.
pub struct ConfigFile {
    path: PathBuf,
    at_start: Settings,
    /// The configuration as it was at the start, except for the settings in [`RELOADED`].
    in_use: Config,
}

impl ConfigFile {
    pub fn load(path: &Path) -> Result<(Self, Config), NodeError> {
        let config = Config::load(path)?;
        let at_start = settings(path)?;
        Ok((Self { path: path.into(), at_start, in_use: config.clone() }, config))
    }

    pub(crate) fn reload(&mut self, notices: &Notices) {
        let edits = self.read_edits().unwrap_or_else(|error| {
            Some(format!(
                "the configuration is ignored{}, and a restart would fail: {error}",
                self.keep_listed_psks()
            ))
        });
        let shut_out = notices.trust.reload_psks(&self.in_use);
        let faults = notices.trust.reload(&self.in_use);
        let faults: Vec<_> = (faults.iter())
            .map(|fault| format!("the old certificates stay in use for a file at fault: {fault}"))
            .chain(shut_out.iter().map(|fault| format!("a psk is shut out: {fault}")))
            .collect();
        notices.set_reload(faults.iter().chain(&edits).cloned().collect());
        edits.inspect(|edits| tracing::warn!("{edits}"));
        faults.iter().for_each(|fault| tracing::error!("{fault}"));
        if faults.is_empty() {
            tracing::info!("the certificates were reloaded");
        }
    }

    /// Removes the pre-shared TLS keys that the file no longer lists, since a mistake elsewhere in
    /// the file must not hold up a revocation. Gives a clause that names those that stay.
    fn keep_listed_psks(&mut self) -> String {
        if let Ok(now) = settings(&self.path) {
            let tables =
                || now.get(&(None, "psk".into())).and_then(Value::as_array).into_iter().flatten();
            self.in_use.psks.retain(|psk| {
                tables().any(|table| table.get("id").and_then(Value::as_str) == Some(&psk.id))
            });
        }
        let ids: Vec<_> = self.in_use.psks.iter().map(|psk| &psk.id).collect();
        if ids.is_empty() {
            String::new()
        } else {
            format!(", so the psks {ids:?} are let in as before")
        }
    }

    /// Takes over the settings in [`RELOADED`], and gives a notice of any other edits.
    fn read_edits(&mut self) -> Result<Option<String>, NodeError> {
        let fresh = Config::load(&self.path)?;
        let now = settings(&self.path)?;
        self.in_use.psks = fresh.psks;
        let tls = &mut self.in_use.tls;
        tls.cert = fresh.tls.cert;
        tls.key = fresh.tls.key;
        tls.ca = fresh.tls.ca;
        tls.crl = fresh.tls.crl;
        for fresh in fresh.links {
            // A new peer's authority would only shut out the old peer until the restart.
            let mut links = self.in_use.links.iter_mut();
            if let Some(link) =
                links.find(|l| l.name == fresh.name && l.peer_name == fresh.peer_name)
            {
                link.peer_ca = fresh.peer_ca;
                link.peer_crl = fresh.peer_crl;
            }
        }
        let edits = differences(&self.at_start, &now);
        let file = self.path.display();
        Ok((!edits.is_empty())
            .then(|| format!("these edits of {file} need a restart: {}", edits.join(", "))))
    }
}

fn settings(path: &Path) -> Result<Settings, NodeError> {
    let table: Table = read_with_setups(path)?;
    let mut settings = Settings::new();
    for (key, value) in table {
        match value {
            Value::Table(table) => settings.extend(
                table.into_iter().map(|(name, value)| ((None, format!("{key}.{name}")), value)),
            ),
            Value::Array(links) if key == "link" => {
                for link in links.iter().filter_map(Value::as_table) {
                    let name = link.get("name").and_then(Value::as_str).map(String::from);
                    settings.extend(
                        link.iter()
                            .map(|(key, value)| ((name.clone(), key.clone()), value.clone())),
                    );
                }
                // The first link is the default one.
                let first = links.first().and_then(|link| link.get("name")).cloned();
                settings.extend(first.map(|name| ((None, "the first link".into()), name)));
            }
            value => drop(settings.insert((None, key), value)),
        }
    }
    Ok(settings)
}

fn differences(old: &Settings, new: &Settings) -> Vec<String> {
    let edited = old.keys().chain(new.keys()).filter(|index| old.get(index) != new.get(index));
    let name = |(link, key): &(Option<String>, String)| {
        let has = |settings: &Settings| settings.contains_key(&(link.clone(), "name".into()));
        match link {
            Some(link) if !has(old) => Some(format!("the new link {link:?}")),
            Some(link) if !has(new) => Some(format!("the removed link {link:?}")),
            _ if RELOADED.contains(&key.as_str()) || key == "tls.ca_key" => None,
            Some(link) => Some(format!("{key} of link {link:?}")),
            None => Some(key.clone()),
        }
    };
    edited.filter_map(name).collect::<BTreeSet<_>>().into_iter().collect()
}
