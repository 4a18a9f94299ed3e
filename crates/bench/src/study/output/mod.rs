//! The files in a run's folder.

mod csv;
mod page;

use std::fs;
use std::path::PathBuf;

use psmr_local::{Context, Error};

use self::page::Page;
use super::findings::{Findings, distinct};
use super::hosts::Hosts;
use super::plot::{self, Plot};
use super::{Study, StudyOptions};

const PAGE: &str = "index.html";

#[derive(Debug)]
pub(super) struct Output {
    dir: PathBuf,
    page: Page,
}

impl Output {
    /// Writes a first page, so that nobody measures for an hour to hear that the folder is closed.
    pub(super) fn create(options: &StudyOptions, others: Option<&Hosts>) -> Result<Output, Error> {
        let output = Output { dir: options.out.clone(), page: Page::new(options, others) };
        fs::create_dir_all(&output.dir).trying_to(format_args!("make {}", output.dir.display()))?;
        output.write(PAGE, output.page.html())?;
        Ok(output)
    }

    pub(super) fn page_path(&self) -> PathBuf {
        self.dir.join(PAGE)
    }

    /// Writes a study's files, and the page with it.
    pub(super) fn add(&mut self, study: &Study, findings: &Findings) -> Result<(), Error> {
        self.write(&format!("{}.csv", study.name), csv::of_study(study.name, findings))?;
        let systems = findings.points().map(|point| point.system.as_str());
        let systems = distinct(findings.palette.iter().copied().chain(systems));
        let plots: Vec<Vec<Plot>> =
            findings.sections.iter().map(|each| plot::all(study.name, each, &systems)).collect();
        for plot in plots.iter().flatten() {
            self.write(&format!("{}.svg", plot.name), plot.svg())?;
            self.write(&format!("{}.csv", plot.name), csv::of_plot(plot))?;
        }
        self.page.add(study, findings, &plots);
        self.write(PAGE, self.page.html())
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> Result<(), Error> {
        let path = self.dir.join(name);
        fs::write(&path, contents).trying_to(format_args!("write {}", path.display()))
    }
}
