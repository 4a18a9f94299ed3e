//! Reads a crate's tree of modules from its files.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use syn::{Attribute, Expr, ExprLit, Item, ItemMod, Lit};

use crate::paths::{self, Mention, is_test_only};

/// The names that lead from the crate's root to a module.
pub(crate) type ModulePath = Vec<String>;
pub(crate) type Modules = BTreeMap<ModulePath, Module>;

pub(crate) struct Module {
    pub(crate) file: PathBuf,
    /// Whether it is a `mod.rs`, or has modules in other files.
    pub(crate) is_folder: bool,
    /// The paths in its own code, without that of its children.
    pub(crate) mentions: Vec<Mention>,
}

pub(crate) fn read(root: &Path) -> io::Result<Modules> {
    let mut modules = Modules::new();
    read_file(&mut modules, Vec::new(), root, &root.with_file_name(""))?;
    Ok(modules)
}

/// `folder` is where the module's children are.
fn read_file(
    modules: &mut Modules,
    path: ModulePath,
    file: &Path,
    folder: &Path,
) -> io::Result<()> {
    let failure = |cause: String| io::Error::other(format!("{}: {cause}", file.display()));
    let text = fs::read_to_string(file).map_err(|error| failure(error.to_string()))?;
    let parsed = syn::parse_file(&text)
        .map_err(|error| failure(format!("line {}: {error}", error.span().start().line)))?;
    if is_test_only(&parsed.attrs) {
        return Ok(());
    }
    add(modules, path, file, folder, &parsed.items)
}

fn add(
    modules: &mut Modules,
    path: ModulePath,
    file: &Path,
    folder: &Path,
    items: &[Item],
) -> io::Result<()> {
    let mut is_folder = file == folder.join("mod.rs");
    for item in items {
        let Item::Mod(child) = item else { continue };
        if is_test_only(&child.attrs) {
            continue;
        }
        let name = child.ident.to_string();
        let child_folder = folder.join(&name);
        let child_path = [&path[..], &[name]].concat();
        if let Some((_, items)) = &child.content {
            add(modules, child_path, file, &child_folder, items)?;
        } else {
            is_folder = true;
            let (child_file, child_folder) = locate(child, file, child_folder);
            read_file(modules, child_path, &child_file, &child_folder)?;
        }
    }
    modules.insert(path, Module { file: file.to_owned(), is_folder, mentions: paths::find(items) });
    Ok(())
}

/// The file of a module that `parent` declares, and the folder of its children.
fn locate(module: &ItemMod, parent: &Path, folder: PathBuf) -> (PathBuf, PathBuf) {
    if let Some(given) = module.attrs.iter().find_map(path_attribute) {
        let file = parent.with_file_name(given);
        let folder = file.with_file_name("");
        return (file, folder);
    }
    let single = folder.with_extension("rs");
    (if single.is_file() { single } else { folder.join("mod.rs") }, folder)
}

fn path_attribute(attribute: &Attribute) -> Option<String> {
    let pair = attribute.meta.require_name_value().ok().filter(|it| it.path.is_ident("path"))?;
    let Expr::Lit(ExprLit { lit: Lit::Str(path), .. }) = &pair.value else { return None };
    Some(path.value())
}
