//! Whether a manifest is a new version of its application, and what that is called.

use espalier_protocol::app::Reply;
use espalier_protocol::limits::Limit;
use espalier_protocol::schedule::fingerprint;
use espalier_scheduler::{Record, State, StoredVersion};

use super::api::Refusal;

/// What follows the name of a version that another has replaced.
const REPLACED: &str = ".replaced";

/// A manifest that is to be stored.
pub(super) struct Addition<'a> {
    /// The application's name.
    pub name: &'a str,
    /// The name that the manifest gives its version.
    pub given: Option<&'a str>,
    pub new: &'a StoredVersion,
    /// Whether a version that has that name gives way.
    pub replaces: bool,
    /// What the scheduler knows of the application. It may still run a release whose version is gone.
    pub state: &'a State,
}

pub(super) struct Added {
    /// What the version's documents are kept under.
    pub id: String,
    pub reply: Reply,
    /// A version that had been replaced before, and is now gone.
    pub dropped: Option<StoredVersion>,
}

fn has_same_text(stored: &StoredVersion, new: &StoredVersion) -> bool {
    *stored.fingerprint.as_ref().unwrap_or(&stored.id) == new.id
}

/// A workload whose tag stands for something else in `new` than it did in `stored`.
fn moved_tag<'a>(stored: &StoredVersion, new: &'a StoredVersion) -> Option<&'a String> {
    let has_moved = |(workload, digest): &(&String, &String)| {
        stored.digests.get(*workload).is_some_and(|known| known != *digest)
    };
    new.digests.iter().find(has_moved).map(|(workload, _)| workload)
}

/// Adds a version to `record`, under the name that its manifest has given it, or else the next number.
///
/// A manifest that is stored already, and whose tags have not moved, is no new version, so a put can be repeated.
pub(super) fn add_version(
    record: &mut Record,
    addition: &Addition<'_>,
    limit: &Limit,
) -> Result<Added, Refusal> {
    let &Addition { name, given, new, state, .. } = addition;
    let is_same = |stored: &&mut StoredVersion| {
        has_same_text(stored, new)
            && moved_tag(stored, new).is_none()
            && given.is_none_or(|given| stored.version == given)
    };
    let mut dropped = None;
    let (stored, verb) = match record.versions.iter_mut().rev().find(is_same) {
        Some(same) => {
            same.digests.extend(new.digests.clone());
            (same.clone(), "Already had")
        }
        None => {
            if let Some(given) = given {
                dropped = free_name(record, given, addition)?;
            }

            if record.versions.len() >= limit.get() {
                return Err(format!("{name:?} has its limit of versions, {limit}; remove some with `wash app delete {name} VERSION`").into());
            }
            let mut stored = new.clone();
            let numbers = record
                .versions
                .iter()
                .filter_map(|other| other.version.strip_prefix('v')?.parse::<u32>().ok());
            stored.version = given
                .map_or(format!("v{}", numbers.map(u64::from).max().unwrap_or_default() + 1), str::to_owned);
            // The scheduler tells releases apart by their ids. Otherwise the plain one stays, as earlier hosts know no other.
            let releases = [&state.serving, &state.previous, &state.candidate].into_iter().flatten();
            let mut ids =
                releases.map(|release| &release.id).chain(record.versions.iter().map(|other| &other.id));
            if !new.digests.is_empty() && ids.any(|id| *id == new.id) {
                stored.fingerprint = Some(new.id.clone());
                stored.id = fingerprint(&(&new.id, &new.digests));
            }
            record.versions.push(stored.clone());
            (stored, "Stored")
        }
    };
    let result = if record.versions.len() == 1 { "created" } else { "newversion" };
    let mut reply = Reply::new(result, format!("{verb} {name} {}", stored.version));
    reply.name = name.to_owned();
    reply.current_version = stored.version;
    reply.total_versions = record.versions.len();
    Ok(Added { id: stored.id, reply, dropped })
}

/// Frees the name `given`, and gives the version that has to go for that.
fn free_name(
    record: &mut Record,
    given: &str,
    addition: &Addition<'_>,
) -> Result<Option<StoredVersion>, Refusal> {
    let &Addition { name, new, replaces, state, .. } = addition;
    let Some(holder) = record.versions.iter().find(|stored| stored.version == given) else { return Ok(None) };
    if !replaces {
        let difference = match moved_tag(holder, new).filter(|_| has_same_text(holder, new)) {
            Some(workload) => format!("and the tag of {workload:?} has moved since"),
            None => "with other content".to_owned(),
        };
        return Err(format!(
            "{name:?} has a version {given:?} already, {difference}; change metadata.annotations.version, remove it to have \
             versions numbered, or pass --replace"
        )
        .into());
    }
    let aside = format!("{given}{REPLACED}");
    // What serves is the last version known to work, so it is the holder that goes if that has not taken over.
    let serves =
        |stored: &StoredVersion| state.serving.as_ref().is_some_and(|release| release.id == stored.id);
    let goes = if record.versions.iter().any(|stored| stored.version == aside && serves(stored)) {
        given
    } else {
        &aside
    };
    let dropped = record.versions.extract_if(.., |stored| stored.version == goes).last();
    record
        .versions
        .iter_mut()
        .filter(|stored| stored.version == given)
        .for_each(|stored| stored.version.clone_from(&aside));
    Ok(dropped)
}
