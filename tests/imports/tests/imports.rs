//! No cycle of imports ties the folders of a crate together.
//!
//! The parts of a module are its children and its own code. One part uses another if it names
//! something that the other defines, whatever re-exports lie between them. Parts may use each other
//! in a circle only if none of them is a folder. `KINFS_CRATE=server/mds` checks only that path.

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::path::{Path, PathBuf};
use std::{env, fs};

/// The names in a path. A module is known by its path from the crate's root.
type Names = Vec<String>;
/// For each part, the parts that it uses, with one example of that use.
type Graph = BTreeMap<Names, BTreeMap<Names, String>>;

const ITEMS: [&str; 7] = ["struct", "enum", "trait", "type", "fn", "const", "static"];
/// The most re-exports that a name is followed through. Glob imports can lead in a circle.
const MAX_HOPS: usize = 6;

#[derive(Default)]
struct Module {
    file: PathBuf,
    is_folder: bool,
    items: BTreeSet<String>,
    /// The name that each `use` brings in, or `*`, and its path.
    imports: Vec<(String, Names)>,
    /// Every path in its code.
    paths: BTreeSet<Names>,
}

#[derive(Default)]
struct Crate(BTreeMap<Names, Module>);

impl Crate {
    fn read(root: &Path) -> Self {
        let mut all = Self::default();
        all.scan(&[], root, root.parent().unwrap(), tokens_of(root), true);
        all
    }

    fn module(&mut self, at: &[String]) -> &mut Module {
        self.0.entry(at.into()).or_default()
    }

    /// Records `code` of the module `at`, whose children are in `dir`. It is `outer` unless nested.
    fn scan(&mut self, at: &[String], file: &Path, dir: &Path, code: TokenStream, outer: bool) {
        self.module(at).file = file.into();
        let (mut tokens, mut path, mut before) = (code.into_iter(), Names::new(), String::new());
        while let Some(token) = tokens.next() {
            let word = if let TokenTree::Group(_) = token { "{".into() } else { token.to_string() };
            if word != ":" && before != "::" {
                self.module(at).paths.insert(std::mem::take(&mut path));
            }
            match token {
                TokenTree::Group(group) => self.scan(at, file, dir, group.stream(), false),
                TokenTree::Ident(_) if word == "use" => {
                    let tree = tokens.by_ref().take_while(|token| token.to_string() != ";");
                    flatten(&[], tree.collect(), &mut self.module(at).imports);
                }
                TokenTree::Ident(_) if word == "mod" => {
                    let name = tokens.next().map(|name| name.to_string()).unwrap_or_default();
                    let (child, own) = ([at, std::slice::from_ref(&name)].concat(), dir.join(name));
                    let mut files = [own.with_extension("rs"), own.join("mod.rs")].into_iter();
                    if let Some(TokenTree::Group(body)) = tokens.next() {
                        self.scan(&child, file, &own, body.stream(), true);
                    } else if let Some(found) = files.find(|file| file.exists()) {
                        self.scan(&child, &found, &own, tokens_of(&found), true);
                        self.module(at).is_folder = true;
                    }
                }
                TokenTree::Ident(_) if ITEMS.contains(&&*before) => {
                    self.module(at).items.extend(outer.then(|| word.clone()));
                }
                TokenTree::Ident(_) if before != "." => path.push(word.clone()),
                _ => {}
            }
            if word == ":" && before == "::" {
                continue;
            }
            before = if word == ":" && before == ":" { "::".into() } else { word };
            if before == ":" && tokens.clone().next().is_none_or(|it| it.to_string() != ":") {
                // A single name before one colon is a field or a parameter.
                self.module(at)
                    .paths
                    .extend(Some(std::mem::take(&mut path)).filter(|it| it.len() > 1));
            }
        }
        self.module(at).paths.insert(path);
    }

    /// The module that defines what `path` means in the module `at`. None if that is another crate's.
    fn resolve(&self, at: &[String], path: &[String], hops: usize) -> Option<Names> {
        let Some((first, rest)) = path.split_first() else { return Some(at.into()) };
        let (module, child) = (self.0.get(at)?, [at, &path[..1]].concat());
        let follow = |name: &str, tail: &[String]| {
            let mut imports = module.imports.iter().filter(|it| it.0 == name && hops < MAX_HOPS);
            imports.find_map(|(_, start)| self.resolve(at, &[start, tail].concat(), hops + 1))
        };
        match first.as_str() {
            "crate" => self.resolve(&[], rest, hops),
            "super" => self.resolve(at.split_last()?.1, rest, hops),
            "self" => self.resolve(at, rest, hops),
            _ if self.0.contains_key(&child) => self.resolve(&child, rest, hops).or(Some(child)),
            _ if module.items.contains(first) => Some(at.into()),
            _ if module.imports.iter().any(|it| it.0 == *first) => follow(first, rest),
            // Only a glob from this crate can lead to a module.
            _ => module.imports.iter().filter(|it| it.0 == "*").find_map(|(_, glob)| {
                let source = (hops < MAX_HOPS).then(|| self.resolve(at, glob, MAX_HOPS))??;
                let has = |found: &Names| self.0[found].items.contains(first) || *found != source;
                self.resolve(&source, path, hops + 1).filter(has)
            }),
        }
    }

    /// The graph of the parts of each module.
    fn graphs(&self) -> BTreeMap<Names, Graph> {
        let mut graphs = BTreeMap::<_, Graph>::new();
        for (user, module) in &self.0 {
            let imports = module.imports.iter().map(|(_, path)| (path, true));
            for (path, is_import) in imports.chain(module.paths.iter().map(|path| (path, false))) {
                let Some(used) = self.resolve(user, path, 0) else { continue };
                // A variable may have a module's name, and a mere re-export of a child is no use of it.
                let names_module = path.last().is_some_and(|last| {
                    !self.0[&used].items.contains(last)
                        && (path.len() == 1 || user.starts_with(&used))
                });
                if used == *user || names_module || (is_import && used.starts_with(user)) {
                    continue;
                }
                let depth = user.iter().zip(&used).take_while(|(a, b)| a == b).count();
                let [from, to] =
                    [user, &used].map(|it| Names::from_iter(it.iter().take(depth + 1).cloned()));
                let example = format!("{} uses {}", module.file.display(), path.join("::"));
                let graph = graphs.entry(user[..depth].into()).or_default();
                graph.entry(from).or_default().entry(to).or_insert(example);
            }
        }
        graphs
    }

    /// The shortest cycle through each folder that is in one, as the uses that make it.
    fn cycles(&self) -> BTreeSet<String> {
        let mut cycles = BTreeSet::new();
        for (parent, graph) in self.graphs() {
            for folder in graph.keys().filter(|&part| *part != parent && self.0[part].is_folder) {
                cycles.extend(shortest_cycle(&graph, folder));
            }
        }
        cycles
    }
}

fn shortest_cycle(graph: &Graph, start: &Names) -> Option<String> {
    let (mut queue, mut seen) = (VecDeque::from([(start, String::new())]), BTreeSet::new());
    while let Some((part, way)) = queue.pop_front() {
        for (next, example) in graph.get(part).into_iter().flatten() {
            let way = format!("{way}\n    {example}");
            if next == start {
                return Some(format!("the folder {} is in a cycle:{way}\n", start.join("/")));
            } else if seen.insert(next) {
                queue.push_back((next, way));
            }
        }
    }
    None
}

/// Adds each leaf of the `tree` of a `use`, which follows `prefix`, to `imports`.
fn flatten(prefix: &[String], tree: Vec<TokenTree>, imports: &mut Vec<(String, Names)>) {
    for branch in tree.split(|token| token.to_string() == ",") {
        let words = branch.iter().filter(|token| matches!(token, TokenTree::Ident(_)));
        let words = words.map(TokenTree::to_string).take_while(|word| word != "as");
        let path = Names::from_iter(prefix.iter().cloned().chain(words.filter(|it| it != "self")));
        match branch.last() {
            Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Brace => {
                flatten(&path, group.stream().into_iter().collect(), imports)
            }
            Some(last) if last.to_string() != "self" => imports.push((last.to_string(), path)),
            Some(_) => imports.extend(path.last().cloned().zip(Some(path))),
            None => {}
        }
    }
}

fn tokens_of(file: &Path) -> TokenStream {
    fs::read_to_string(file).unwrap().parse().unwrap_or_else(|error| panic!("{file:?}: {error}"))
}

/// The crates whose roots are in or beneath `dir`, but for the `modules` of those found so far.
fn crates(dir: &Path, modules: &mut BTreeSet<PathBuf>) -> Vec<Crate> {
    let mut paths = Vec::from_iter(fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path()));
    paths.retain(|path| !path.ends_with("target") && !path.ends_with(".git") && !path.is_symlink());
    let files = paths.iter().filter(|path| path.extension().is_some_and(|it| it == "rs"));
    let mut found =
        Vec::from_iter(files.filter(|it| !modules.contains(*it)).map(|it| Crate::read(it)));
    for each in &found {
        let root = &each.0[&Names::new()].file;
        modules.extend(each.0.values().map(|module| module.file.clone()).filter(|it| it != root));
    }
    found.retain(|each| !modules.contains(&each.0[&Names::new()].file));
    found.extend(paths.iter().filter(|path| path.is_dir()).flat_map(|dir| crates(dir, modules)));
    found
}

fn cycles_beneath(dir: &Path) -> String {
    let found = crates(dir, &mut BTreeSet::new());
    assert!(!found.is_empty(), "there is no crate in {}", dir.display());
    found.iter().flat_map(Crate::cycles).collect()
}

#[test]
fn no_cycle_of_imports_ties_folders_together() {
    let cycles =
        cycles_beneath(&Path::new("../..").join(env::var("KINFS_CRATE").unwrap_or_default()));
    assert!(cycles.is_empty(), "\n{}", cycles.replace("../../", ""));
}

#[test]
fn a_cycle_is_found_however_its_names_are_reached() {
    let root = "mod high; mod low; pub use high::High; struct Root(low::inner::Low);";
    for (code, is_cycle) in [
        ("use crate::high::High;", true),
        ("use crate::{low, High as Other};", true),
        ("fn f() { super::super::High::new() }", true),
        ("use crate::*; fn f(it: High) {}", true),
        ("impl crate::Root {}", true),
        ("use super::*; /** [`crate::High`] */ fn f(high: u8) { \"crate::High\"; }", false),
    ] {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("low")).unwrap();
        for (file, text) in [
            ("lib.rs", root),
            ("high.rs", "pub struct High(crate::low::inner::Low);"),
            ("low/mod.rs", "pub mod inner;"),
            ("low/inner.rs", &format!("pub struct Low; {code}")),
        ] {
            fs::write(dir.path().join(file), text).unwrap();
        }
        assert_eq!(cycles_beneath(dir.path()).contains("the folder low"), is_cycle, "{code}");
    }
}
