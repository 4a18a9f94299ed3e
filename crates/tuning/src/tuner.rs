//! Applies, verifies and reverts a plan.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use crate::error::{Error, explain};
use crate::finding::{Finding, SettingOutcome};
use crate::host::Host;
use crate::journal::{self, Journal};
use crate::kernel::{Kernel, Linux};
use crate::knob::{InterfaceKnob, Knob, is_refusal};
use crate::plan::{Plan, Setting};
use crate::steering::CONTESTED;

const GONE: &str = "the interface is gone";
const DORMANT: &str = "the interface has no IRQs while it is down: bring it up, and revert again";

/// Reads and changes the host, in the network namespace of the calling thread.
pub struct Tuner {
    pub(crate) kernel: Box<dyn Kernel>,
    pub(crate) file: PathBuf,
}

impl Tuner {
    /// A tuner that saves old values in `file`, or else in its namespace's file in `/run/psmr`.
    pub fn new(file: Option<PathBuf>) -> Result<Tuner, Error> {
        let file = match file {
            Some(file) => file,
            None => format!("/run/psmr/tune-{}.json", journal::namespace(&Linux)?).into(),
        };
        Ok(Tuner { kernel: Box::new(Linux), file })
    }

    /// Where the old values are saved.
    pub fn file(&self) -> &Path {
        &self.file
    }

    /// Reads what the host has.
    pub fn host(&self) -> Result<Host, Error> {
        Host::read(&*self.kernel)
    }

    /// Compares the host with a plan, and changes nothing.
    pub fn compare(&self, plan: &Plan) -> Vec<Finding> {
        plan.settings.iter().map(|setting| self.look_at(setting)).collect()
    }

    /// Saves the old values, then makes the plan's settings.
    ///
    /// It stops at the first that [fails](SettingOutcome::Failed). Whatever happens, [`Tuner::revert`] can
    /// undo it, and applying the same plan again goes on with it.
    pub fn apply(&self, plan: &Plan) -> Result<Vec<Finding>, Error> {
        if !plan.interfaces_named {
            return Err(Error::Request("name the interfaces that may be changed".to_owned()));
        }
        let _lock = journal::lock(&self.file)?;
        let fresh = Journal::new(&*self.kernel, &plan.settings)?;
        let mut journal = match Journal::load(&*self.kernel, &self.file)? {
            None => fresh,
            Some(earlier) if earlier.is_like(&fresh) => earlier,
            Some(_) => return Err(self.refuse("another plan is applied: revert it first")),
        };
        journal.refused.clear();
        for knob in self.knobs_at_stake(plan) {
            journal.note(&*self.kernel, &knob)?;
        }
        journal.store(&self.file)?;

        let mut findings = Vec::new();
        for setting in &plan.settings {
            let finding = self.make(setting, &mut journal)?;
            let failed = finding.outcome == SettingOutcome::Failed;
            findings.push(finding);
            if failed {
                break;
            }
        }
        Ok(findings)
    }

    /// Compares the host with the plan that was applied, but for what the host then turned down.
    pub fn verify(&self) -> Result<Vec<Finding>, Error> {
        let journal = Journal::load(&*self.kernel, &self.file)?;
        let journal = journal.ok_or_else(|| self.refuse("no plan is applied"))?;
        let surviving = journal.surviving(&*self.kernel)?;
        let check = |setting: &Setting| {
            if is_gone(&setting.knob, &surviving) {
                return Finding::new(setting, None).because(SettingOutcome::Differs, GONE);
            }
            let refusal = journal.refused.iter().find(|(knob, _)| *knob == setting.knob);
            let skip = setting.skip.clone().or(refusal.map(|(_, why)| why.clone()));
            self.look_at(&Setting { skip, ..setting.clone() })
        };
        Ok(journal.settings.iter().map(check).collect())
    }

    /// Puts the saved values back, and finds nothing if none are saved.
    ///
    /// It goes on past a value that fails, and then keeps the file for another try.
    pub fn revert(&self) -> Result<Vec<Finding>, Error> {
        // Taking the lock needs rights that finding nothing to do does not.
        if matches!(self.file.try_exists(), Ok(false)) {
            return Ok(Vec::new());
        }
        let _lock = journal::lock(&self.file)?;
        let Some(journal) = Journal::load(&*self.kernel, &self.file)? else {
            return Ok(Vec::new());
        };
        let surviving = journal.surviving(&*self.kernel)?;
        let restoration = |(knob, value): &(Knob, String)| Setting {
            knob: knob.clone(),
            value: value.clone(),
            reason: "it had this value before".to_owned(),
            skip: is_gone(knob, &surviving).then(|| GONE.to_owned()),
        };
        let findings = self.restore(&journal.saved.iter().map(restoration).collect::<Vec<_>>());
        if findings.iter().all(|finding| finding.outcome != SettingOutcome::Failed) {
            let removed = fs::remove_file(&self.file);
            removed.map_err(Error::cannot(format!("remove {}", self.file.display())))?;
        }
        Ok(findings)
    }

    fn refuse(&self, problem: &str) -> Error {
        Error::Saved { file: self.file.clone(), problem: problem.to_owned() }
    }

    fn look_at(&self, setting: &Setting) -> Finding {
        Finding::new(setting, setting.knob.read(&*self.kernel).ok())
    }

    /// What the plan sets, and what a driver may reset along with that.
    fn knobs_at_stake(&self, plan: &Plan) -> Vec<Knob> {
        let made = plan.settings.iter().filter(|setting| setting.skip.is_none());
        let planned: Vec<Knob> = made.map(|setting| setting.knob.clone()).collect();
        let mut interfaces: Vec<&str> = planned.iter().filter_map(Knob::interface).collect();
        interfaces.dedup();
        let of_queues = interfaces.into_iter().flat_map(|name| {
            let knobs = InterfaceKnob::of_queues(&*self.kernel, name).into_iter();
            knobs.map(move |knob| Knob::Interface(name.to_owned(), knob))
        });
        planned.iter().cloned().chain(of_queues).collect()
    }

    fn make(&self, setting: &Setting, journal: &mut Journal) -> Result<Finding, Error> {
        let finding = self.look_at(setting);
        if finding.outcome != SettingOutcome::Differs {
            return Ok(finding);
        }
        // The knobs of a queue that was added a moment ago could not be saved with the rest.
        if !journal.holds(&setting.knob) {
            journal.note(&*self.kernel, &setting.knob)?;
            journal.store(&self.file)?;
        }
        let finding = match finding.found {
            _ if journal.holds(&setting.knob) => self.change(setting, finding),
            Some(_) => finding.because(SettingOutcome::Skipped, CONTESTED),
            None => finding.because(SettingOutcome::Skipped, "the device has no such setting"),
        };
        if let (SettingOutcome::Skipped, Some(why)) = (finding.outcome, &finding.problem) {
            journal.refused.push((setting.knob.clone(), why.clone()));
            journal.store(&self.file)?;
        }
        Ok(finding)
    }

    /// Writes a value and reads it back, since a driver may round it or ignore it.
    fn change(&self, Setting { knob, value, .. }: &Setting, finding: Finding) -> Finding {
        match knob.write(&*self.kernel, value).and_then(|()| knob.read(&*self.kernel)) {
            Ok(now) if Knob::is_set(&now, value) => {
                Finding { outcome: SettingOutcome::Changed, ..finding }
            }
            Ok(now) => {
                finding.because(SettingOutcome::Skipped, format!("the device made it {now}"))
            }
            // Intel's ice is busy for as long as RDMA has some of its queues.
            Err(error) if is_refusal(&error) || error.kind() == ErrorKind::ResourceBusy => {
                finding.because(SettingOutcome::Skipped, format!("refused: {error}"))
            }
            Err(error) => finding.because(SettingOutcome::Failed, explain(&error)),
        }
    }

    /// Goes backwards, so that rules are gone before their queues are. That ends with the queue
    /// counts, which bring queues back and reset others, so it then goes through once more.
    fn restore(&self, settings: &[Setting]) -> Vec<Finding> {
        let mut findings: Vec<Finding> = settings.iter().map(|one| self.look_at(one)).collect();
        let backwards = || settings.iter().enumerate().rev().filter(|(_, one)| one.skip.is_none());
        for (index, setting) in backwards().chain(backwards()) {
            let finding = &mut findings[index];
            match setting.knob.read(&*self.kernel) {
                Ok(now) if Knob::is_set(&now, &setting.value) => {
                    let untouched = finding.outcome == SettingOutcome::Matches;
                    finding.outcome =
                        if untouched { SettingOutcome::Matches } else { SettingOutcome::Changed };
                }
                Ok(_) => {
                    *finding = self.change(setting, finding.clone());
                    if finding.outcome == SettingOutcome::Skipped {
                        finding.outcome = SettingOutcome::Failed;
                    }
                }
                Err(_) if setting.knob.is_dormant(&*self.kernel) => {
                    *finding = finding.clone().because(SettingOutcome::Failed, DORMANT);
                }
                // A queue that the plan added goes away again, and takes its knobs with it.
                Err(error) if is_refusal(&error) => {
                    *finding =
                        finding.clone().because(SettingOutcome::Skipped, "it no longer exists");
                }
                Err(error) => {
                    *finding = finding.clone().because(SettingOutcome::Failed, explain(&error))
                }
            }
            if matches!(finding.outcome, SettingOutcome::Matches | SettingOutcome::Changed) {
                finding.problem = None;
            }
        }
        findings
    }
}

fn is_gone(knob: &Knob, surviving: &[&str]) -> bool {
    knob.interface().is_some_and(|name| !surviving.contains(&name))
}
