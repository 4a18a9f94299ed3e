//! Holds every crate to the order that the architecture page gives.

use std::fs;
use std::path::{Path, PathBuf};

use psmr_layers::Graph;

const PAGE: &str = include_str!("../../../docs/architecture.md");

/// Each graph of each crate, under a name such as `kvstore` or `kvstore/redis`.
fn graphs() -> Vec<(String, Graph)> {
    let folders = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("..")).unwrap();
    let of_crate = |folder: PathBuf| {
        let name = folder.file_name().unwrap().display().to_string();
        let named =
            move |graph: Graph| (graph.name.replacen("crate", &name, 1).replace("::", "/"), graph);
        psmr_layers::graphs(&folder).unwrap().into_iter().map(named)
    };
    folders.flat_map(|entry| of_crate(entry.unwrap().path())).collect()
}

/// The names in the first column of the table under the heading `name`.
fn listed(name: &str) -> Option<Vec<&'static str>> {
    let section = PAGE.split_once(&format!("### `{name}`\n"))?.1.split("\n#").next()?;
    let cells = section.lines().filter_map(|line| line.split('|').nth(1));
    Some(cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect())
}

#[test]
fn no_crate_has_a_cycle() {
    let cycles: String = graphs().iter().flat_map(|(_, graph)| graph.describe_cycles()).collect();
    assert!(cycles.is_empty(), "\n{cycles}");
}

#[test]
fn each_module_is_listed_and_uses_only_those_before_it() {
    for (name, graph) in graphs() {
        let Some(order) = listed(&name) else {
            assert!(name.contains('/'), "the page has no list for the crate {name}");
            continue;
        };
        let (mut modules, mut names) = (graph.lowest_first(), order.clone());
        modules.retain(|&module| module != "crate");
        modules.sort_unstable();
        names.sort_unstable();
        assert_eq!(modules, names, "the modules of {name}, and its list");
        let rank = |module: &str| order.iter().position(|&each| each == module);
        for import in &graph.imports {
            let ranks = rank(&import.from).zip(rank(&import.to));
            assert!(ranks.is_none_or(|(from, to)| to < from), "{import} goes against the list");
        }
    }
}
