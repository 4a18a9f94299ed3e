//! A host, a plan and what became of its settings, as tables or as JSON.

use psmr_tuning::{Core, Finding, Host, Interface, Irq, Plan, SettingOutcome, Worker};
use serde_json::json;

use crate::failure::Failure;
use crate::output::{self, or_dash};

pub(super) fn print_plan(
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

pub(super) fn render_reasons(findings: &[Finding]) -> String {
    let rows = findings.iter().map(|finding| {
        let reason = match &finding.problem {
            Some(problem) => format!("{} (skipped: {problem})", finding.reason),
            None => finding.reason.clone(),
        };
        [finding.setting.clone(), or_dash(finding.found.as_ref()), finding.wanted.clone(), reason]
    });
    output::table(["SETTING", "NOW", "PLANNED", "REASON"], rows)
}

pub(super) fn print_outcomes(findings: &[Finding], json: bool) -> Result<(), Failure> {
    match findings {
        _ if json => output::print_json(&json!({ "settings": findings })),
        [] => Ok(()),
        _ => output::print(render_outcomes(findings)),
    }
}

pub(super) fn render_outcomes(findings: &[Finding]) -> String {
    let rows = findings.iter().map(|finding| {
        let word = match finding.outcome {
            SettingOutcome::Matches => "matches",
            SettingOutcome::Differs => "differs",
            SettingOutcome::Changed => "changed",
            SettingOutcome::Skipped => "skipped",
            SettingOutcome::Failed => "failed",
        };
        let outcome = finding.problem.as_ref().map_or(word.into(), |why| format!("{word}: {why}"));
        [finding.setting.clone(), or_dash(finding.found.as_ref()), finding.wanted.clone(), outcome]
    });
    output::table(["SETTING", "FOUND", "WANTED", "OUTCOME"], rows)
}

pub(super) fn render_host(host: &Host) -> String {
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
