//! Raises a cluster's active version, and says what an upgrade needs next.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::survey::{ASK_EVERY, Respondent, Survey, deadline_after};
use super::{AdminError, NodeStatus};
use crate::cluster::Cluster;
use crate::membership::Contact;
use crate::version::{Program, Version};
use crate::wire::{Action, Frame, Run};

/// How long the members get to answer, once one has.
const ANSWER_WAIT: Duration = Duration::from_secs(5);
/// How often the upgrade is sent again, until every member has stored it.
const RESEND_AFTER: Duration = Duration::from_millis(500);

/// What [`upgrade`] has done. The two are equal if there was nothing to do.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Upgrade {
    /// The version that was active.
    pub before: Version,
    /// The one that is.
    pub after: Version,
}

/// Makes active the newest version that every member's program knows, and waits until every member
/// has stored that. The cluster serves meanwhile. Programs that do not know it cannot be put back.
///
/// # Errors
///
/// [`AdminError::Refused`] if a member does not answer, or holds the others back with an older program.
pub fn upgrade(cluster: &Cluster, timeout: Duration) -> Result<Upgrade, AdminError> {
    let deadline = deadline_after(timeout);
    let (mut survey, _, roster) = Survey::of_roster(cluster, deadline)?;
    let has_spoken = |all: &Survey| {
        let is_heard = |it| member(all, it).is_some() || trouble(all, it).is_some();
        roster.nodes.iter().all(is_heard)
    };
    survey.collect(deadline.min(Instant::now() + ANSWER_WAIT), has_spoken)?;
    let (upgrade, settings) = plan(&survey, &roster.nodes).map_err(AdminError::Refused)?;

    let run =
        Run::system(cluster.workers, 0, 0, Action::Upgrade(upgrade.after), settings.as_bytes());
    let has_stored = |all: &Survey, node| {
        let report = member(all, node).and_then(|each| each.report.as_ref());
        report.is_some_and(|report| report.stored >= Some(upgrade.after))
    };
    let mut send_at = Instant::now();
    while !roster.nodes.iter().all(|node| has_stored(&survey, node)) {
        let is_active = survey.active_version() >= Some(upgrade.after);
        if Instant::now() >= deadline {
            return Err(survey.unavailable(&match is_active {
                true => {
                    format!("{} is active, but not every node has stored it yet", upgrade.after)
                }
                false => "the upgrade is not decided, though it may yet be; run it again".into(),
            }));
        }
        if Instant::now() >= send_at {
            // Only the coordinator takes it, and only the first copy that is decided does anything.
            survey.tell_all(&Frame::Submit, &run);
            send_at = Instant::now() + RESEND_AFTER;
        }
        survey.tell_all(&Frame::AskInfo, &[]);
        survey.tell_all(&Frame::AskReport, &[]);
        survey.collect(deadline.min(Instant::now() + ASK_EVERY), |_| false)?;
    }
    Ok(upgrade)
}

/// The upgrade that the programs of all `members` allow, and the settings that go with it.
fn plan(survey: &Survey, members: &[Contact]) -> Result<(Upgrade, String), String> {
    let program = |node: &Contact| {
        let info = member(survey, node).and_then(|each| each.info.as_ref());
        info.map(|it| (node.name.clone(), &it.program)).ok_or_else(|| {
            let cause =
                trouble(survey, node).unwrap_or("it is silent, or not yet back in its place");
            format!("every member must run, and node {} does not answer: {cause}", node.name)
        })
    };
    let programs: Vec<_> = members.iter().map(program).collect::<Result<_, _>>()?;
    let common = Program::common(programs.iter().map(|(_, program)| *program));
    let versions = survey.active_version().zip(common).filter(|(before, it)| it.covers(*before));
    let (before, after) = versions.ok_or("the members' programs have no version in common")?;
    let newest = programs.iter().map(|(name, program)| (&**name, program.newest()));
    match behind(newest) {
        Some((older, newer)) if before == after => Err(format!(
            "nothing was changed: first restart {older} on the program that node {newer} runs"
        )),
        _ => {
            let settings = programs[0].1.settings(after.service).unwrap_or_default();
            Ok((Upgrade { before, after }, settings.into()))
        }
    }
}

/// The respondent that has answered as this very incarnation.
fn member<'a>(survey: &'a Survey, node: &Contact) -> Option<&'a Respondent> {
    let is_it = |each: &&Respondent| each.info.as_ref().is_some_and(|it| it.contact.id == node.id);
    survey.respondents.iter().filter(|each| each.trouble.is_none()).find(is_it)
}

fn trouble<'a>(survey: &'a Survey, node: &Contact) -> Option<&'a str> {
    survey.respondents.iter().find(|each| each.dialler.is_named(&node.name))?.trouble.as_deref()
}

/// Of nodes with the newest version that each knows: those that are behind, and one that is not.
fn behind<'a>(
    nodes: impl Iterator<Item = (&'a str, Version)> + Clone,
) -> Option<(String, &'a str)> {
    let (newer, newest) = nodes.clone().max_by_key(|(_, version)| *version)?;
    let older = nodes.filter(|(_, version)| *version != newest).map(|(name, _)| name);
    Some((listed(older)?, newer))
}

fn listed<'a>(names: impl Iterator<Item = &'a str>) -> Option<String> {
    match &Vec::from_iter(names)[..] {
        [] => None,
        [name] => Some(format!("node {name}")),
        names => Some(format!("nodes {}", names.join(", "))),
    }
}

/// What is left to do of an upgrade, if one has begun.
pub(super) fn next_step(active: Version, nodes: &[NodeStatus]) -> Option<String> {
    let known = nodes.iter().filter_map(|node| Some((&*node.name, node.newest_version?)));
    if let Some((older, newer)) = behind(known.clone()) {
        return Some(format!(
            "Restart {older} on the program that node {newer} runs, one node at a time, and then run \
             `psmr upgrade`"
        ));
    }
    let newest = known.map(|(_, version)| version).find(|&version| version > active)?;
    let absent = nodes.iter().filter(|node| node.newest_version.is_none()).map(|node| &*node.name);
    Some(match listed(absent) {
        Some(absent) => format!("Start {absent} on the new program, and then run `psmr upgrade`"),
        None => format!(
            "Run `psmr upgrade` to make {newest} active. Until then the old program can be put back"
        ),
    })
}
