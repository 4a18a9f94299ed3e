//! The check, on small crates that break it.

use std::fs;

use psmr_layers::Graph;

/// The cycles of a crate with these files in `src`.
fn cycles_of(files: &[(&str, &str)]) -> String {
    let folder = tempfile::tempdir().unwrap();
    let source = folder.path().join("src");
    for (name, text) in files {
        fs::create_dir_all(source.join(name).parent().unwrap()).unwrap();
        fs::write(source.join(name), text).unwrap();
    }
    let graphs = psmr_layers::graphs(folder.path()).unwrap();
    let cycles: String = graphs.iter().flat_map(Graph::describe_cycles).collect();
    cycles.replace(&format!("{}/", source.display()), "")
}

/// The cycles of a crate in which `high` imports `low`, and `low` has this text.
fn cycles_with_low(text: &str) -> String {
    let root = "mod high; mod low; pub use high::{High, Other as Renamed}; pub use low::Low;";
    cycles_of(&[("lib.rs", root), ("high/mod.rs", "use crate::Low;"), ("low.rs", text)])
}

#[test]
fn a_detour_is_shown_with_a_line_for_each_import() {
    let found = cycles_of(&[
        ("main.rs", "mod a; mod b; mod c; mod d; use d::D;"),
        ("a/mod.rs", "mod inner;"),
        ("a/inner.rs", "\nuse super::super::b::B;"),
        ("b.rs", "use crate::{\nc::C,\n};"),
        ("c.rs", "fn f() {\n\ncrate::a::g() }"),
        ("d.rs", "use crate::a::A;"),
    ]);
    let expected = "In crate, these import each other: a, b, c
    a -> b: a/inner.rs:2: super::super::b::B
    b -> c: b.rs:2: crate::c::C
    c -> a: c.rs:3: crate::a::g
";
    assert_eq!(found, expected);
}

#[test]
fn every_way_of_naming_a_module_is_an_import() {
    for text in [
        "use crate::high;",
        "use crate::high::{self as other};",
        "use crate::High;",
        "use super::Renamed;",
        "use super::*;",
        "pub use crate::high::High;",
        "use crate as top; type T = top::High;",
        "fn f(_: Vec<crate::High>) {}",
        "fn f() { use crate::High; }",
        "fn f() { assert!(g(x, [crate::High::new()])); }",
        "macro_rules! m { () => { use $crate::{Low, high::High}; } }",
        "struct S { #[arg(value_parser = crate::high::parse)] field: u8 }",
        "mod inner { impl super::super::High {} }",
        "#[cfg(not(test))] use crate::High;",
        "#[cfg(any(test, feature = \"x\"))] use crate::High;",
    ] {
        assert!(cycles_with_low(text).contains("low -> high: low.rs:1"), "{text}");
    }
}

#[test]
fn docs_tests_and_other_crates_are_no_imports() {
    for text in [
        "/// See [`crate::High`].\nstruct Low;",
        "#[cfg(test)] mod tests { use crate::High; }",
        "#[cfg(test)] mod tests;",
        "#[cfg(all(test, unix))] use crate::High;",
        "impl Low { #[cfg(test)] fn f(_: crate::High) {} }",
        "use high::high; fn f() { high(other::high::High) }",
        "fn f() { println!(\"crate::High\") }",
    ] {
        assert_eq!(cycles_with_low(text), "", "{text}");
    }
}

#[test]
fn neither_the_root_nor_a_glob_hides_a_cycle() {
    let root = "mod a; fn helper() { a::f() }";
    let found = cycles_of(&[("lib.rs", root), ("a.rs", "use crate::helper;")]);
    assert!(found.contains("each other: a, crate\n"), "{found}");

    let root = "mod a; mod b; pub use b::*;";
    let found =
        cycles_of(&[("lib.rs", root), ("a.rs", "use crate::B;"), ("b.rs", "use crate::a;")]);
    assert!(found.contains("each other: a, b\n"), "{found}");
}

#[test]
fn within_a_folder_a_cycle_counts_if_it_has_two_sub_folders() {
    let with_file = |text| {
        cycles_of(&[
            ("lib.rs", "mod top;"),
            ("top/mod.rs", "mod a; mod b; mod file; use self::a::A; use b::B; struct Top;"),
            ("top/a/mod.rs", "use super::{B, Top};"),
            ("top/b/mod.rs", "use super::{Top, file};"),
            ("top/file.rs", text),
        ])
    };
    assert_eq!(with_file("use super::B;"), "");
    let found = with_file("use crate::top::A;");
    assert!(found.starts_with("In crate::top, these import each other: a, b\n"), "{found}");
    assert!(found.contains("file -> a: top/file.rs:1"), "{found}");
}

#[test]
fn a_folder_without_a_crate_does_not_pass() {
    assert!(psmr_layers::graphs(tempfile::tempdir().unwrap().path()).is_err());
}
