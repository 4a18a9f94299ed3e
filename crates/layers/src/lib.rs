//! Checks that the modules of a crate import each other in no cycle.
//!
//! At the top of a crate, every cycle counts: among folders, single files, and what `lib.rs` or
//! `main.rs` itself defines. Within a folder, a cycle counts if two sub-folders are in it. Doc links
//! and `#[cfg(test)]` code import nothing.

mod graph;
mod modules;
mod paths;
mod resolve;

use std::io;
use std::path::Path;

pub use graph::{Graph, Import};

/// The graphs of the crate in `folder`: one for its top, and one for each folder with sub-folders.
pub fn graphs(folder: &Path) -> io::Result<Vec<Graph>> {
    let roots = ["src/lib.rs", "src/main.rs"].map(|root| folder.join(root));
    if !roots.iter().any(|root| root.is_file()) {
        let cause = format!("{} has no src/lib.rs or src/main.rs", folder.display());
        return Err(io::Error::other(cause));
    }
    let mut graphs = Vec::new();
    for root in roots.iter().filter(|root| root.is_file()) {
        graphs.extend(graph::of_crate(&modules::read(root)?));
    }
    Ok(graphs)
}
