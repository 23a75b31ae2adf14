//! Reads a crate's modules, and the paths that each one writes.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use anyhow::{Context, Result, anyhow};
use proc_macro2::{Span, TokenStream, TokenTree};
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Attribute, Item, ItemMod, Meta, Token, UseTree};

/// A module's names from the crate's root down. The root has none.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ModulePath(pub Vec<String>);

impl ModulePath {
    pub fn child(&self, name: &str) -> Self {
        Self([&self.0[..], &[name.to_owned()]].concat())
    }

    /// The module that holds this one, `depth` below the root; or this one, if it is not that deep.
    pub fn at_depth(&self, depth: usize) -> Self {
        Self(self.0.iter().take(depth).cloned().collect())
    }

    pub fn contains(&self, other: &Self) -> bool {
        other.0.starts_with(&self.0)
    }
}

impl fmt::Display for ModulePath {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&if self.0.is_empty() { "crate".into() } else { self.0.join("::") })
    }
}

/// A path as the source has it.
pub struct Mention {
    pub segments: Vec<String>,
    pub line: usize,
}

#[derive(Default)]
pub struct Module {
    pub file: PathBuf,
    pub mentions: Vec<Mention>,
    /// The names that `use` brings in, and the paths that they stand for.
    pub aliases: BTreeMap<String, Vec<String>>,
}

pub struct Crate {
    pub modules: BTreeMap<ModulePath, Module>,
    checkout: PathBuf,
}

impl Crate {
    /// Reads the crate in the directory `sources` of `checkout`.
    pub fn read(checkout: &Path, sources: &Path) -> Result<Self> {
        let mut code = Self { modules: BTreeMap::new(), checkout: checkout.into() };
        let root = code.first_present(sources.join("lib.rs"), sources.join("main.rs"));
        code.read_file(ModulePath::default(), &root, sources)?;
        Ok(code)
    }

    fn first_present(&self, file: PathBuf, otherwise: PathBuf) -> PathBuf {
        if self.checkout.join(&file).exists() { file } else { otherwise }
    }

    /// `directory` holds the files of the module's children.
    fn read_file(&mut self, path: ModulePath, file: &Path, directory: &Path) -> Result<()> {
        let text = fs::read_to_string(self.checkout.join(file));
        let text = text.with_context(|| format!("cannot read {}", file.display()))?;
        let syntax = syn::parse_file(&text).map_err(|error| {
            anyhow!("{}:{}: {error}", file.display(), error.span().start().line)
        })?;
        if is_test_only(&syntax.attrs) {
            return Ok(());
        }
        self.read_items(path, &syntax.items, file, directory)
    }

    fn read_items(
        &mut self,
        path: ModulePath,
        items: &[Item],
        file: &Path,
        directory: &Path,
    ) -> Result<()> {
        let mut module = Module { file: file.into(), ..Module::default() };
        for item in items {
            match item {
                Item::Mod(child) if is_test_only(&child.attrs) => {}
                Item::Mod(child) => self.read_child(&path, child, file, directory)?,
                _ => module.visit_item(item),
            }
        }
        self.modules.insert(path, module);
        Ok(())
    }

    fn read_child(
        &mut self,
        parent: &ModulePath,
        child: &ItemMod,
        file: &Path,
        directory: &Path,
    ) -> Result<()> {
        let name = child.ident.to_string();
        let directory = directory.join(&name);
        if let Some((_, items)) = &child.content {
            return self.read_items(parent.child(&name), items, file, &directory);
        }
        let file = self.first_present(directory.join("mod.rs"), directory.with_extension("rs"));
        self.read_file(parent.child(&name), &file, &directory)
    }
}

impl Module {
    fn mention(&mut self, segments: Vec<String>, span: Span) {
        self.mentions.push(Mention { segments, line: span.start().line });
    }

    fn add_use(&mut self, prefix: &[String], tree: &UseTree) {
        let with = |name: &syn::Ident| match name == "self" && !prefix.is_empty() {
            true => prefix.to_vec(),
            false => [prefix, &[name.to_string()]].concat(),
        };
        match tree {
            UseTree::Path(path) => self.add_use(&with(&path.ident), &path.tree),
            UseTree::Group(group) => group.items.iter().for_each(|tree| self.add_use(prefix, tree)),
            UseTree::Glob(glob) => self.mention(prefix.to_vec(), glob.star_token.span),
            UseTree::Name(name) => {
                let segments = with(&name.ident);
                self.aliases.insert(segments[segments.len() - 1].clone(), segments.clone());
                self.mention(segments, name.ident.span());
            }
            UseTree::Rename(rename) => {
                self.aliases.insert(rename.rename.to_string(), with(&rename.ident));
                self.mention(with(&rename.ident), rename.ident.span());
            }
        }
    }

    /// Finds the paths in the arguments of a macro or an attribute, which have no known grammar.
    fn scan(&mut self, tokens: TokenStream) {
        let tokens: Vec<TokenTree> = tokens.into_iter().collect();
        let mut rest = &tokens[..];
        while let [first, tail @ ..] = rest {
            rest = tail;
            match first {
                TokenTree::Group(group) => self.scan(group.stream()),
                TokenTree::Ident(start) => {
                    let mut segments = vec![start.to_string()];
                    while let [one, two, TokenTree::Ident(next), tail @ ..] = rest
                        && is_colon(one)
                        && is_colon(two)
                    {
                        segments.push(next.to_string());
                        rest = tail;
                    }
                    if segments.len() > 1 {
                        self.mention(segments, start.span());
                    }
                }
                // As in serde's `with = "crate::units"`.
                TokenTree::Literal(literal) => {
                    let text = literal.to_string();
                    if text.starts_with("\"crate::") || text.starts_with("\"super::") {
                        let segments = text.trim_matches('"').split("::").map(String::from);
                        self.mention(segments.collect(), literal.span());
                    }
                }
                TokenTree::Punct(_) => {}
            }
        }
    }
}

fn is_colon(token: &TokenTree) -> bool {
    matches!(token, TokenTree::Punct(punct) if punct.as_char() == ':')
}

/// Visits these kinds of node unless they are for tests only.
macro_rules! skip_test_only {
    ($($visit:ident: $node:ident,)*) => {$(
        fn $visit(&mut self, node: &syn::$node) {
            if !is_test_only(&node.attrs) {
                visit::$visit(self, node);
            }
        }
    )*};
}

impl Visit<'_> for Module {
    skip_test_only! {
        visit_arm: Arm,
        visit_expr_block: ExprBlock,
        visit_expr_call: ExprCall,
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

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        if !is_test_only(&item.attrs) && item.leading_colon.is_none() {
            self.add_use(&[], &item.tree);
        }
    }

    fn visit_path(&mut self, path: &syn::Path) {
        // A lone name is local, or came by a `use`.
        if path.segments.len() > 1 && path.leading_colon.is_none() {
            let segments = path.segments.iter().map(|segment| segment.ident.to_string());
            self.mention(segments.collect(), path.segments[0].ident.span());
        }
        visit::visit_path(self, path);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        self.visit_path(&call.path);
        self.scan(call.tokens.clone());
    }

    fn visit_meta_list(&mut self, list: &syn::MetaList) {
        self.scan(list.tokens.clone());
    }

    /// `pub(in crate::x)` imports nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

fn is_test_only(attributes: &[Attribute]) -> bool {
    let conditions = attributes.iter().filter(|attribute| attribute.path().is_ident("cfg"));
    conditions.filter_map(|cfg| cfg.parse_args().ok()).any(|condition| needs_test(&condition))
}

fn needs_test(condition: &Meta) -> bool {
    let Meta::List(list) = condition else {
        return condition.path().is_ident("test") || condition.path().is_ident("fuzzing");
    };
    let parts = list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated);
    let parts = parts.unwrap_or_default();
    (list.path.is_ident("all") && parts.iter().any(needs_test))
        || (list.path.is_ident("any") && parts.iter().all(needs_test))
}
