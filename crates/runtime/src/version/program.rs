//! What a node's or a client's program says of itself.

use serde::{Deserialize, Serialize};

use super::{FORMAT, Version};
use crate::service::Service;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Program {
    /// Of psmr.
    pub(crate) release: String,
    /// The newest that it knows.
    format: u32,
    /// The versions of the service that it knows, each with its settings.
    services: Vec<(u32, String)>,
}

impl Program {
    /// # Panics
    ///
    /// If the service numbers its versions wrongly.
    pub(crate) fn of<S: Service>(service: &S) -> Self {
        let settings = service.settings();
        let earlier = service.earlier_versions().into_iter();
        let earlier =
            earlier.map(|it| (it.number, it.settings.unwrap_or_else(|| settings.clone())));
        let mut services = Vec::from_iter(earlier);
        services.sort();
        services.push((S::VERSION, settings));
        assert!(
            services[0].0 >= 1 && services.is_sorted_by(|one, next| one.0 < next.0),
            "the versions of a service start at 1, and each earlier one is listed once and is \
             below its VERSION"
        );
        Self { release: env!("CARGO_PKG_VERSION").into(), format: FORMAT, services }
    }

    pub(crate) fn newest(&self) -> Version {
        Version { format: self.format, service: self.service_versions().max().unwrap_or(0) }
    }

    pub(crate) fn service_versions(&self) -> impl Iterator<Item = u32> + Clone {
        self.services.iter().map(|(number, _)| *number)
    }

    /// Those of a `version` of the service, if it knows that.
    pub(crate) fn settings(&self, version: u32) -> Option<&str> {
        self.services.iter().find(|(number, _)| *number == version).map(|(_, text)| &**text)
    }

    pub(crate) fn knows(&self, version: Version) -> bool {
        (1..=self.format).contains(&version.format) && self.settings(version.service).is_some()
    }

    /// Unless it [knows](Self::knows) `version`: a clause that says so, and what to run instead.
    pub(crate) fn check(&self, version: Version) -> Result<(), String> {
        let Version { format, service } = version;
        Err(match version {
            _ if self.knows(version) => return Ok(()),
            _ if !(1..=self.format).contains(&format) => format!(
                "format {format}, and this psmr knows formats up to {}; run a newer release",
                self.format
            ),
            _ if service > self.newest().service => format!(
                "version {service} of the service, and this program is version {}; run a newer one",
                self.newest().service
            ),
            _ => format!(
                "version {service} of the service, which is not among this program's \
                 `Service::earlier_versions`; run one that has it, until the cluster is upgraded"
            ),
        })
    }

    /// The newest version that all of `programs` know.
    pub(crate) fn common<'a>(programs: impl Iterator<Item = &'a Self> + Clone) -> Option<Version> {
        let format = programs.clone().map(|program| program.format).min()?;
        let is_common = |&it: &u32| programs.clone().all(|program| program.settings(it).is_some());
        let service = programs.clone().next()?.service_versions().filter(is_common).max()?;
        Some(Version { format, service })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn program(format: u32, services: &[u32]) -> Program {
        let services = services.iter().map(|&number| (number, String::new())).collect();
        Program { release: String::new(), format, services }
    }

    #[test]
    fn programs_agree_on_the_newest_that_all_know() {
        let common = |programs: &[Program]| Program::common(programs.iter());
        let mixed = [program(3, &[1, 2, 4]), program(2, &[2, 3, 4, 5]), program(3, &[1, 2, 3])];
        assert_eq!(common(&mixed), Some(Version { format: 2, service: 2 }));
        assert_eq!(common(&[program(2, &[1]), program(2, &[2])]), None);
    }

    #[test]
    fn a_program_says_which_way_a_version_is_out_of_its_reach() {
        let check = |format, service| program(2, &[2, 3]).check(Version { format, service });
        assert_eq!((check(1, 2), check(2, 3)), (Ok(()), Ok(())));
        assert!(check(3, 2).unwrap_err().contains("run a newer release"));
        assert!(check(2, 4).unwrap_err().contains("this program is version 3"));
        assert!(check(2, 1).unwrap_err().contains("earlier_versions"));
    }
}
