//! Prints the layers, imports and cycles of the crate in a folder.

use std::path::Path;
use std::process::ExitCode;

use psmr_layers::Graph;

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (folder, shows_lines) = match &arguments[..] {
        [folder] => (folder, false),
        [flag, folder] | [folder, flag] if flag == "--lines" => (folder, true),
        _ => return fail("usage: layers [--lines] CRATE_FOLDER"),
    };
    let graphs = match psmr_layers::graphs(Path::new(folder)) {
        Ok(graphs) => graphs,
        Err(error) => return fail(&error.to_string()),
    };
    graphs.iter().for_each(|graph| print(graph, shows_lines));
    let cycles: Vec<String> = graphs.iter().flat_map(Graph::describe_cycles).collect();
    cycles.iter().for_each(|cycle| println!("{cycle}"));
    ExitCode::from(u8::from(!cycles.is_empty()))
}

fn print(graph: &Graph, shows_lines: bool) {
    println!("{}, lowest first:", graph.name);
    for module in graph.lowest_first() {
        println!("  {module}: {}", graph.imported_by(module).collect::<Vec<_>>().join(" "));
        for import in graph.imports.iter().filter(|import| shows_lines && import.from == module) {
            println!("      {import}");
        }
    }
}

fn fail(cause: &str) -> ExitCode {
    eprintln!("{cause}");
    ExitCode::from(2)
}
