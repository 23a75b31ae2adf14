//! Finds which module each written path leads to.

use super::source::{Crate, ModulePath};

/// Ends the chase of an alias that names itself, as `use anyhow::anyhow` does.
const MAX_ALIASES: usize = 16;

pub struct Import {
    pub from: ModulePath,
    pub to: ModulePath,
    /// `FILE:LINE`
    pub place: String,
}

pub fn find(code: &Crate) -> Vec<Import> {
    let mut imports = Vec::new();
    for (from, module) in &code.modules {
        let resolver = Resolver { code, importer: from };
        for mention in &module.mentions {
            if let Some(to) = resolver.resolve(from, &mention.segments, MAX_ALIASES)
                && to != *from
            {
                let place = format!("{}:{}", module.file.display(), mention.line);
                imports.push(Import { from: from.clone(), to, place });
            }
        }
    }
    imports
}

struct Resolver<'a> {
    code: &'a Crate,
    importer: &'a ModulePath,
}

impl Resolver<'_> {
    /// The module that a path written in `start` leads to, unless it is another crate's.
    fn resolve(
        &self,
        start: &ModulePath,
        segments: &[String],
        aliases_left: usize,
    ) -> Option<ModulePath> {
        let mut reached = start.clone();
        for (index, segment) in segments.iter().enumerate() {
            match segment.as_str() {
                "crate" => reached = ModulePath::default(),
                "self" => {}
                "super" => reached = reached.at_depth(reached.0.len().checked_sub(1)?),
                name if self.code.modules.contains_key(&reached.child(name)) => {
                    reached = reached.child(name);
                }
                name => {
                    let Some(alias) = self.alias(&reached, name) else {
                        return (index > 0).then_some(reached);
                    };
                    let path = [alias, &segments[index + 1..]].concat();
                    return self.resolve(&reached, &path, aliases_left.checked_sub(1)?);
                }
            }
        }
        Some(reached)
    }

    /// From inside a module, what it re-exports is taken from where it is defined. From outside, it
    /// is that module's own.
    fn alias(&self, module: &ModulePath, name: &str) -> Option<&[String]> {
        let alias = self.code.modules.get(module)?.aliases.get(name)?;
        module.contains(self.importer).then_some(alias)
    }
}
