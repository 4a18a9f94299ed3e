//! `psmr tune`: shows the host, and plans, applies, verifies and reverts settings for a node.

use std::path::PathBuf;

use psmr_tuning::{
    Core, Error, Finding, Host, Interface, Irq, Outcome, Plan, Request, Tuner, Worker,
};
use serde_json::json;

use crate::failure::Failure;
use crate::output;

#[derive(clap::Args)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
    /// Where the old values are saved [default: this network namespace's file in /run/psmr]
    #[arg(long, global = true, value_name = "FILE")]
    state: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show cores, SMT siblings, NUMA nodes, interfaces, queues and IRQs
    Show,
    /// Choose a core and a queue for each worker, and list the settings for that
    Plan(Options),
    /// Save the old values, and make the planned settings on the interfaces named
    #[command(mut_arg("interfaces", |interfaces| interfaces.required(true)))]
    Apply(Options),
    /// Put the saved values back
    Revert,
    /// Check that what was applied still holds; with options, that their plan does
    Verify {
        #[command(flatten)]
        options: Option<Options>,
    },
}

#[derive(clap::Args)]
struct Options {
    /// An interface for the workers; repeat it, or use commas, for several
    #[arg(long = "interface", value_name = "NAME", value_delimiter = ',')]
    interfaces: Vec<String>,
    /// The node's workers [default: as many as can have a queue and a core next to it]
    #[arg(long, value_name = "K")]
    workers: Option<usize>,
    /// The port in the node's address
    #[arg(long, default_value_t = Request::default().port)]
    port: u16,
    /// The node's address is IPv6
    #[arg(long)]
    ipv6: bool,
    /// The workers use AF_XDP, so steer their outgoing ports too
    #[arg(long)]
    xdp: bool,
    /// The workers poll their NIC queues, so hold interrupts back
    #[arg(long)]
    busy_poll: bool,
    /// Also set the cores' governor and transparent huge pages
    #[arg(long)]
    host_wide: bool,
}

impl Options {
    fn plan(self, tuner: &Tuner) -> Result<Plan, Error> {
        let Options { interfaces, workers, port, ipv6, xdp, busy_poll, host_wide } = self;
        let request = Request { interfaces, workers, port, ipv6, xdp, busy_poll, host_wide };
        Plan::new(&tuner.host()?, &request)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        match error {
            Error::Saved { .. } => Failure::refused(error),
            _ => Failure::usage(error),
        }
    }
}

pub(crate) fn run(Arguments { command, json, state }: Arguments) -> Result<(), Failure> {
    let tuner = Tuner::new(state)?;
    let file = tuner.file().display();
    match command {
        Command::Show if json => output::print_json(&tuner.host()?),
        Command::Show => output::print(render_host(&tuner.host()?)),
        Command::Plan(options) => {
            let plan = options.plan(&tuner)?;
            print_plan(&plan, &tuner.compare(&plan), json, render_reasons)
        }
        Command::Apply(options) => {
            let plan = options.plan(&tuner)?;
            let findings = tuner.apply(&plan)?;
            print_plan(&plan, &findings, json, render_outcomes)?;
            output::remark(&format!("the old values are in {file}, for `psmr tune revert`"));
            forbid(Outcome::Failed, &findings, "apply stopped at")
        }
        Command::Revert => {
            let findings = tuner.revert()?;
            if findings.is_empty() {
                output::remark(&format!("nothing to revert: {file} holds no values"));
            }
            print_outcomes(&findings, json)?;
            forbid(Outcome::Failed, &findings, "not put back")
        }
        Command::Verify { options } => {
            let findings = match options {
                Some(options) => tuner.compare(&options.plan(&tuner)?),
                None => tuner.verify()?,
            };
            print_outcomes(&findings, json)?;
            forbid(Outcome::Differs, &findings, "not as planned")
        }
    }
}

fn forbid(outcome: Outcome, findings: &[Finding], complaint: &str) -> Result<(), Failure> {
    let mut culprits = findings.iter().filter(|finding| finding.outcome == outcome);
    let Some(first) = culprits.next() else { return Ok(()) };
    let problem = first.problem.as_ref().map_or(String::new(), |problem| format!(" ({problem})"));
    let more = match culprits.count() {
        0 => String::new(),
        count => format!(", and {count} more"),
    };
    Err(Failure::refused(format!("{complaint}: {}{problem}{more}", first.setting)))
}

fn print_plan(
    plan: &Plan,
    findings: &[Finding],
    json: bool,
    render: fn(&[Finding]) -> String,
) -> Result<(), Failure> {
    let Plan { workers, warnings, .. } = plan;
    let lines = cluster_file_lines(workers);
    if json {
        return output::print_json(&json!({
            "workers": workers, "settings": findings, "warnings": warnings, "cluster_file": lines,
        }));
    }
    let rows = workers.iter().enumerate().map(worker_row);
    let table = output::table(["WORKER", "CORE", "NUMA", "INTERFACE", "QUEUE", "PORT"], rows);
    output::print([table, render(findings), lines].join("\n"))?;
    warnings.iter().for_each(|warning| output::remark(&format!("warning: {warning}")));
    Ok(())
}

fn cluster_file_lines(workers: &[Worker]) -> String {
    let table = |Worker { core, interface, queue, .. }: &Worker| {
        format!("[[node.worker]]\ncore = {core}\ninterface = {interface:?}\nqueue = {queue}\n")
    };
    let several = workers.iter().any(|worker| worker.interface != workers[0].interface);
    let advice = if several { ", each with an `address` on its interface" } else { "" };
    format!(
        "# At the top of the cluster file:\nworkers = {}\n# After this node's table{advice}:\n{}",
        workers.len(),
        workers.iter().map(table).collect::<String>()
    )
}

fn worker_row((index, worker): (usize, &Worker)) -> [String; 6] {
    let Worker { core, numa_node, interface, queue, port, .. } = worker;
    let [index, core, queue] = [index, *core, *queue].map(|number| number.to_string());
    [index, core, or_dash(*numa_node), interface.clone(), queue, port.to_string()]
}

fn render_reasons(findings: &[Finding]) -> String {
    let rows = findings.iter().map(|finding| {
        let reason = match &finding.problem {
            Some(problem) => format!("{} (skipped: {problem})", finding.reason),
            None => finding.reason.clone(),
        };
        [finding.setting.clone(), or_dash(finding.found.as_ref()), finding.wanted.clone(), reason]
    });
    output::table(["SETTING", "NOW", "PLANNED", "REASON"], rows)
}

fn print_outcomes(findings: &[Finding], json: bool) -> Result<(), Failure> {
    match findings {
        _ if json => output::print_json(&json!({ "settings": findings })),
        [] => Ok(()),
        _ => output::print(render_outcomes(findings)),
    }
}

fn render_outcomes(findings: &[Finding]) -> String {
    let rows = findings.iter().map(|finding| {
        let word = match finding.outcome {
            Outcome::Matches => "matches",
            Outcome::Differs => "differs",
            Outcome::Changed => "changed",
            Outcome::Skipped => "skipped",
            Outcome::Failed => "failed",
        };
        let outcome = finding.problem.as_ref().map_or(word.into(), |why| format!("{word}: {why}"));
        [finding.setting.clone(), or_dash(finding.found.as_ref()), finding.wanted.clone(), outcome]
    });
    output::table(["SETTING", "FOUND", "WANTED", "OUTCOME"], rows)
}

fn render_host(host: &Host) -> String {
    let cores = host.cores.iter().map(core_row);
    let interfaces = host.interfaces.iter().map(interface_row);
    let irqs = host.interfaces.iter().flat_map(|one| one.irqs.iter().map(|irq| irq_row(one, irq)));
    let huge_pages = or_dash(host.huge_pages.as_ref());
    let sections = [
        output::table(["CORE", "SOCKET", "NUMA", "SIBLINGS", "ALLOWED", "GOVERNOR"], cores),
        output::table(
            ["INTERFACE", "DRIVER", "UP", "MBIT/S", "NUMA", "QUEUES", "MAX", "STEERS"],
            interfaces,
        ),
        output::table(["INTERFACE", "QUEUE", "IRQ", "NAME", "CORES"], irqs),
        format!(
            "transparent huge pages: {huge_pages}\nirqbalance: {}\n",
            yes_or_no(host.irqbalance)
        ),
    ];
    sections.join("\n")
}

fn core_row(core: &Core) -> [String; 6] {
    [
        core.id.to_string(),
        or_dash(core.socket),
        or_dash(core.numa_node),
        core.siblings.to_string(),
        yes_or_no(core.allowed),
        or_dash(core.governor.as_ref()),
    ]
}

fn interface_row(interface: &Interface) -> [String; 8] {
    [
        interface.name.clone(),
        or_dash(interface.driver.as_ref()),
        yes_or_no(interface.up),
        or_dash(interface.megabits_per_second),
        or_dash(interface.numa_node),
        interface.queues.to_string(),
        or_dash(interface.queues_max),
        yes_or_no(interface.steers),
    ]
}

fn irq_row(interface: &Interface, irq: &Irq) -> [String; 5] {
    let Irq { queue, number, name, cores, .. } = irq;
    [interface.name.clone(), queue.to_string(), number.to_string(), name.clone(), cores.to_string()]
}

fn yes_or_no(fact: bool) -> String {
    if fact { "yes" } else { "no" }.to_owned()
}

fn or_dash(cell: Option<impl ToString>) -> String {
    cell.map_or("-".to_owned(), |cell| cell.to_string())
}
