//! What became of one setting.

use serde::Serialize;

use crate::plan::Setting;

/// A setting's state, or what was done about it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The setting's name, such as `eth1 queue 3 IRQ`.
    pub setting: String,
    /// Its value before any change, if it had one.
    pub found: Option<String>,
    /// The value that it should have.
    pub wanted: String,
    /// Why it should.
    pub reason: String,
    /// How it went.
    pub outcome: SettingOutcome,
    /// Why it was skipped or failed, or cannot be read.
    pub problem: Option<String>,
}

/// How it went with a setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum SettingOutcome {
    /// It had the wanted value.
    Matches,
    /// It has another value, and no change was tried.
    Differs,
    /// It was given the wanted value.
    Changed,
    /// The device cannot do it, or it was not asked for.
    Skipped,
    /// It could not be changed, for a reason other than that.
    Failed,
}

impl Finding {
    /// Compares a setting with the value that was found.
    pub(crate) fn new(setting: &Setting, found: Option<String>) -> Finding {
        let matches = found.as_ref() == Some(&setting.value);
        let finding = Finding {
            setting: setting.knob.to_string(),
            found,
            wanted: setting.value.clone(),
            reason: setting.reason.clone(),
            outcome: if matches { SettingOutcome::Matches } else { SettingOutcome::Differs },
            problem: None,
        };
        match &setting.skip {
            Some(why) if !matches => finding.because(SettingOutcome::Skipped, why),
            _ => finding,
        }
    }

    pub(crate) fn because(self, outcome: SettingOutcome, problem: impl ToString) -> Finding {
        Finding { outcome, problem: Some(problem.to_string()), ..self }
    }
}
