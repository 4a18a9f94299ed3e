//! Finds the module that a path leads to.

use crate::modules::{ModulePath, Modules};
use crate::paths::{GLOB, Mention};

/// Ends the search at `use name::name`, whose first segment seems to be its own last.
const REEXPORTS_MAX: usize = 8;

/// The modules that `importer` imports by naming `segments`: none for another crate's item, and
/// more than one only through a glob.
///
/// A path is followed until it leaves the importer's ancestors. Where it goes from there is an
/// import of the module that it has entered.
pub(crate) fn resolve(
    modules: &Modules,
    importer: &[String],
    segments: &[String],
) -> Vec<ModulePath> {
    let mut search = Search { modules, importer, found: Vec::new() };
    search.start(importer, segments, 0);
    search.found
}

struct Search<'a> {
    modules: &'a Modules,
    importer: &'a [String],
    found: Vec<ModulePath>,
}

impl<'a> Search<'a> {
    /// Follows a path that is written in `module`.
    fn start(&mut self, module: &[String], segments: &[String], depth: usize) {
        let Some(first) = segments.first().filter(|_| depth <= REEXPORTS_MAX) else { return };
        let is_ours = ["crate", "self", "super"].contains(&first.as_str())
            || self.child(module, first).is_some()
            || self.uses(module).any(|it| it.binds.as_ref() == Some(first));
        if is_ours {
            self.follow(module, segments, depth);
        }
    }

    fn follow(&mut self, module: &[String], segments: &[String], depth: usize) {
        let Some((name, rest)) =
            segments.split_first().filter(|_| self.importer.starts_with(module))
        else {
            return self.found.push(module.to_vec());
        };
        match name.as_str() {
            "crate" => self.follow(&[], rest, depth),
            "self" => self.follow(module, rest, depth),
            "super" => self.follow(&module[..module.len().saturating_sub(1)], rest, depth),
            _ => match self.child(module, name) {
                Some(child) => self.follow(&child, rest, depth),
                None => self.follow_uses(module, name, rest, depth),
            },
        }
    }

    /// A glob is taken to bring in all that it could.
    fn follow_uses(&mut self, module: &[String], name: &str, rest: &[String], depth: usize) {
        let binding = |name: &str| -> Vec<&Mention> {
            self.uses(module).filter(|it| it.binds.as_deref() == Some(name)).collect()
        };
        let mut uses = if name == GLOB { self.uses(module).collect() } else { binding(name) };
        if uses.is_empty() || name == GLOB {
            uses.extend(binding(GLOB));
            self.found.push(module.to_vec());
        }
        for mention in uses {
            self.start(module, &[&mention.segments, rest].concat(), depth + 1);
        }
    }

    fn child(&self, module: &[String], name: &str) -> Option<ModulePath> {
        Some([module, &[name.to_owned()]].concat()).filter(|path| self.modules.contains_key(path))
    }

    fn uses(&self, module: &[String]) -> impl Iterator<Item = &'a Mention> + use<'a> {
        self.modules[module].mentions.iter().filter(|mention| mention.binds.is_some())
    }
}
