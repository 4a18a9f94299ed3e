//! The imports among the children of one module, and their cycles.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt;
use std::path::PathBuf;

use crate::modules::Modules;
use crate::resolve::resolve;

/// Stands for what `lib.rs` or `main.rs` itself defines.
const ROOT: &str = "crate";

/// One line that makes a module depend on its sibling.
pub struct Import {
    /// The module that the line is in.
    pub from: String,
    /// The module that it names.
    pub to: String,
    file: PathBuf,
    line: usize,
    path: String,
}

impl fmt::Display for Import {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Import { from, to, file, line, path } = self;
        write!(formatter, "{from} -> {to}: {}:{line}: {path}", file.display())
    }
}

/// The imports among the children of one module.
pub struct Graph {
    /// That module's path.
    pub name: String,
    /// By file and line.
    pub imports: Vec<Import>,
    children: BTreeSet<String>,
    /// Those of which no two may be in one cycle.
    layered: BTreeSet<String>,
}

pub(crate) fn of_crate(modules: &Modules) -> Vec<Graph> {
    let mut graphs = BTreeMap::new();
    for (path, module) in modules {
        let (name, parent) = path.split_last().map_or((ROOT, &[][..]), |(name, it)| (name, it));
        let graph = graphs.entry(parent).or_insert_with(|| Graph::new(parent));
        graph.children.insert(name.to_owned());
        if module.is_folder || parent.is_empty() {
            graph.layered.insert(name.to_owned());
        }
    }
    graphs.retain(|_, graph| graph.layered.len() > 1);
    for (path, module) in modules {
        // The root's re-exports are no code: whoever uses one imports the module behind it.
        for mention in module.mentions.iter().filter(|it| !(path.is_empty() && it.is_reexport)) {
            for imported in resolve(modules, path, &mention.segments) {
                let Some((parent, from, to)) = fork(path, &imported) else { continue };
                let Some(graph) = graphs.get_mut(parent) else { continue };
                let (file, line) = (module.file.clone(), mention.line);
                let path = mention.segments.join("::");
                graph.imports.push(Import { from: from.into(), to: to.into(), file, line, path });
            }
        }
    }
    graphs.into_values().collect()
}

/// The last module that two paths share, and the children of it that they go on to. A folder's own
/// file and the files below it are one unit, which may import both ways.
fn fork<'a>(from: &'a [String], to: &'a [String]) -> Option<(&'a [String], &'a str, &'a str)> {
    let shared = from.iter().zip(to).take_while(|(left, right)| left == right).count();
    let child =
        |path: &'a [String]| path.get(shared).map(String::as_str).or((shared == 0).then_some(ROOT));
    Some((&from[..shared], child(from)?, child(to)?)).filter(|_| from != to)
}

impl Graph {
    fn new(parent: &[String]) -> Graph {
        let name = parent.iter().fold(ROOT.to_owned(), |path, name| format!("{path}::{name}"));
        Graph { name, imports: Vec::new(), children: BTreeSet::new(), layered: BTreeSet::new() }
    }

    /// The modules that `module` imports directly.
    pub fn imported_by(&self, module: &str) -> impl Iterator<Item = &str> {
        let imports = self.imports.iter().filter(|import| import.from == module);
        imports.map(|import| import.to.as_str()).collect::<BTreeSet<_>>().into_iter()
    }

    /// The modules, each after those that it imports as far as cycles allow.
    pub fn lowest_first(&self) -> Vec<&str> {
        let mut modules: Vec<&str> = self.children.iter().map(String::as_str).collect();
        modules.sort_by_cached_key(|module| self.routes(module).len());
        modules
    }

    /// For each set of modules that import each other: the set, and the shortest cycle through each.
    pub fn describe_cycles(&self) -> Vec<String> {
        let routes: BTreeMap<&str, _> =
            self.layered.iter().map(|module| (module.as_str(), self.routes(module))).collect();
        let mut sets: BTreeMap<Vec<&str>, BTreeSet<String>> = BTreeMap::new();
        for (&module, from_module) in &routes {
            let mutual: Vec<&str> = (routes.iter())
                .filter(|(other, back)| {
                    from_module.contains_key(*other) && back.contains_key(module)
                })
                .map(|(&other, _)| other)
                .collect();
            let cycles = mutual.iter().filter(|&&other| other != module);
            let cycles =
                cycles.map(|other| [&from_module[other][..], &routes[other][module]].concat());
            if let Some(mut cycle) = cycles.min_by_key(Vec::len) {
                // So that the cycle reads the same from each of its modules.
                let first = (0..cycle.len()).min_by_key(|&index| &cycle[index].from).unwrap_or(0);
                cycle.rotate_left(first);
                let lines = cycle.iter().map(|import| format!("    {import}\n")).collect();
                sets.entry(mutual).or_default().insert(lines);
            }
        }
        let describe = |(modules, cycles): (Vec<&str>, BTreeSet<String>)| {
            let cycles = Vec::from_iter(cycles).join("\n");
            format!("In {}, these import each other: {}\n{cycles}", self.name, modules.join(", "))
        };
        sets.into_iter().map(describe).collect()
    }

    /// The fewest imports that lead from `start` to each module that it depends on.
    fn routes<'a>(&'a self, start: &'a str) -> BTreeMap<&'a str, Vec<&'a Import>> {
        let mut routes = BTreeMap::from([(start, Vec::new())]);
        let mut queue = VecDeque::from([start]);
        while let Some(module) = queue.pop_front() {
            for import in self.imports.iter().filter(|import| import.from == module) {
                if !routes.contains_key(import.to.as_str()) {
                    routes.insert(&import.to, [&routes[module][..], &[import]].concat());
                    queue.push_back(&import.to);
                }
            }
        }
        routes
    }
}
