//! Finds the paths that a module's code names.

use proc_macro2::{Delimiter, Ident, TokenStream, TokenTree};
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Attribute, Item, Meta, Token, UseTree, Visibility};

/// The last segment of a glob import, and the name that it binds.
pub(crate) const GLOB: &str = "*";

/// A path as it is written.
pub(crate) struct Mention {
    pub(crate) segments: Vec<String>,
    pub(crate) line: usize,
    /// The name that a `use` item gives it.
    pub(crate) binds: Option<String>,
    pub(crate) is_reexport: bool,
}

pub(crate) fn find(items: &[Item]) -> Vec<Mention> {
    let mut finder = Finder::default();
    items.iter().for_each(|item| finder.visit_item(item));
    finder.mentions
}

pub(crate) fn is_test_only(attributes: &[Attribute]) -> bool {
    let mut conditions = attributes.iter().filter(|attribute| attribute.path().is_ident("cfg"));
    conditions.any(|attribute| attribute.parse_args().is_ok_and(|meta| needs_test(&meta)))
}

fn needs_test(condition: &Meta) -> bool {
    match condition {
        Meta::List(list) if list.path.is_ident("all") => list
            .parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)
            .is_ok_and(|parts| parts.iter().any(needs_test)),
        _ => condition.path().is_ident("test"),
    }
}

#[derive(Default)]
struct Finder {
    mentions: Vec<Mention>,
}

impl Finder {
    fn add_use(&mut self, prefix: &[String], tree: &UseTree, is_reexport: bool) {
        let extended = |name: String| [prefix, &[name]].concat();
        let (name, rename, span) = match tree {
            UseTree::Path(it) => {
                return self.add_use(&extended(it.ident.to_string()), &it.tree, is_reexport);
            }
            UseTree::Group(it) => {
                return it.items.iter().for_each(|tree| self.add_use(prefix, tree, is_reexport));
            }
            UseTree::Name(it) => (it.ident.to_string(), None, it.ident.span()),
            UseTree::Rename(it) => (it.ident.to_string(), Some(&it.rename), it.ident.span()),
            UseTree::Glob(it) => (GLOB.to_owned(), None, it.star_token.spans[0]),
        };
        let segments = if name == "self" { prefix.to_vec() } else { extended(name) };
        let binds = rename.map(Ident::to_string).or(segments.last().cloned());
        self.mentions.push(Mention { segments, line: span.start().line, binds, is_reexport });
    }

    /// A single name is left out: it is local, or a `use` item has named it.
    fn add_path(&mut self, path: &[&Ident]) {
        if let [_, .., last] = path {
            let segments = path.iter().map(|segment| segment.to_string()).collect();
            let line = last.span().start().line;
            self.mentions.push(Mention { segments, line, binds: None, is_reexport: false });
        }
    }

    /// The arguments of macros and attributes have no syntax tree. `prefix` is the path before
    /// braces, as in `crate::{a, b}`.
    fn add_tokens(&mut self, prefix: &[&Ident], tokens: TokenStream) {
        let tokens: Vec<TokenTree> = tokens.into_iter().collect();
        let (mut path, mut colons) = (prefix.to_vec(), 0);
        for token in &tokens {
            match token {
                TokenTree::Punct(it) if it.as_char() == ':' => {
                    colons += 1;
                    continue;
                }
                TokenTree::Ident(it) if colons == 2 => path.push(it),
                TokenTree::Group(it) if colons == 2 && it.delimiter() == Delimiter::Brace => {
                    self.add_tokens(&path, it.stream());
                    path = prefix.to_vec();
                }
                _ => {
                    if path.len() > prefix.len() {
                        self.add_path(&path);
                    }
                    path = prefix.to_vec();
                    match token {
                        TokenTree::Ident(it) => path.push(it),
                        TokenTree::Group(it) => self.add_tokens(&[], it.stream()),
                        _ => {}
                    }
                }
            }
            colons = 0;
        }
        if path.len() > prefix.len() {
            self.add_path(&path);
        }
    }
}

/// Methods that visit a node unless it is only for tests.
macro_rules! skipping_tests {
    ($($method:ident: $node:ident),* $(,)?) => {$(
        fn $method(&mut self, node: &syn::$node) {
            if !is_test_only(&node.attrs) {
                visit::$method(self, node);
            }
        }
    )*};
}

impl Visit<'_> for Finder {
    skipping_tests! {
        visit_arm: Arm,
        visit_expr_block: ExprBlock,
        visit_expr_call: ExprCall,
        visit_expr_if: ExprIf,
        visit_expr_method_call: ExprMethodCall,
        visit_field: Field,
        visit_field_value: FieldValue,
        visit_impl_item_const: ImplItemConst,
        visit_impl_item_fn: ImplItemFn,
        visit_item_const: ItemConst,
        visit_item_enum: ItemEnum,
        visit_item_fn: ItemFn,
        visit_item_impl: ItemImpl,
        visit_item_macro: ItemMacro,
        visit_item_static: ItemStatic,
        visit_item_struct: ItemStruct,
        visit_item_trait: ItemTrait,
        visit_item_type: ItemType,
        visit_local: Local,
        visit_stmt_macro: StmtMacro,
        visit_trait_item_fn: TraitItemFn,
        visit_variant: Variant,
    }

    /// A child's code is its own.
    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}

    fn visit_visibility(&mut self, _: &Visibility) {}

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if item.leading_colon.is_none() && !is_test_only(&item.attrs) {
            self.add_use(&[], &item.tree, !matches!(item.vis, Visibility::Inherited));
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.leading_colon.is_none() {
            self.add_path(&path.segments.iter().map(|it| &it.ident).collect::<Vec<_>>());
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.add_tokens(&[], call.tokens.clone());
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.add_tokens(&[], list.tokens.clone());
    }
}
