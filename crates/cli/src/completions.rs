//! `psmr completions`: a shell's script for completing commands and options.

use clap::Command;
use clap_complete::aot::{Shell, generate};

use crate::failure::Failure;
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The shell that is to read the script
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub(crate) fn run(arguments: &Arguments, mut program: Command) -> Result<(), Failure> {
    let mut script = Vec::new();
    generate(arguments.shell, &mut program, "psmr", &mut script);
    output::print(script)
}
