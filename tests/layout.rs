//! The source keeps its shape: imports run one way, and a type's name has one meaning.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

type Module = Vec<String>;

/// The text of each module under `folder`, without its comments and its tests.
fn read_modules(folder: &Path, parent: &Module, modules: &mut BTreeMap<Module, String>) {
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_string_lossy().into_owned();
        let mut module = parent.clone();
        module.extend((name != "mod" && name != "lib").then(|| name.clone()));
        if name == "tests" {
            continue;
        } else if path.is_dir() {
            read_modules(&path, &module, modules);
        } else if path.extension().is_some_and(|ending| ending == "rs") {
            let text = fs::read_to_string(path).unwrap();
            let lines = text.lines().take_while(|line| *line != "mod tests {");
            let code: Vec<&str> = lines
                .filter(|line| !line.trim().starts_with("//"))
                .collect();
            modules.insert(module, code.join("\n"));
        }
    }
}

fn modules() -> BTreeMap<Module, String> {
    let mut modules = BTreeMap::new();
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    read_modules(&source, &Vec::new(), &mut modules);
    modules
}

/// The modules that the `use` lines of `module` name.
fn imports(module: &Module, modules: &BTreeMap<Module, String>) -> BTreeSet<Module> {
    let mut found = BTreeSet::new();
    let statements = modules[module].split(';');
    let uses = statements.filter_map(|statement| statement.rsplit_once("use "));
    // An indented one belongs to an inner module.
    for (_, path) in uses.filter(|(before, _)| !before.ends_with("  ")) {
        let (prefix, items) = path.split_once('{').unwrap_or(("", path));
        for item in items.split(',').filter(|item| item.trim() != "}") {
            let (path, mut target) = (format!("{prefix}{}", item.trim()), module.clone());
            for part in path.trim_end_matches('}').split("::") {
                let child = [&target[..], &[part.to_owned()]].concat();
                match part {
                    "crate" => target.clear(),
                    "super" => drop(target.pop()),
                    _ if modules.contains_key(&child) => target = child,
                    _ => break,
                }
            }
            found.extend((target != *module).then_some(target));
        }
    }
    found
}

/// Checks the graph of files, and those of the folders at each depth.
#[test]
fn imports_have_no_circle() {
    let modules = modules();
    for depth in 1..=modules.keys().map(Vec::len).max().unwrap() {
        let folder = |module: &Module| module[..depth.min(module.len())].join("::");
        let mut edges = BTreeSet::new();
        for module in modules.keys() {
            let targets = imports(module, &modules);
            edges.extend(targets.iter().map(|to| (folder(module), folder(to))));
        }
        edges.retain(|(from, to)| from != to);
        assert!(edges.len() > 50, "the imports were not understood");
        // What imports nothing, or is imported by nothing, is on no circle.
        for _ in 0..modules.len() {
            let (sources, targets): (BTreeSet<_>, BTreeSet<_>) = edges.iter().cloned().unzip();
            edges.retain(|(from, to)| targets.contains(from) && sources.contains(to));
        }
        assert!(edges.is_empty(), "a circle among {edges:?}");
    }
}

#[test]
fn no_two_types_share_a_name() {
    let mut homes: BTreeMap<String, Vec<String>> = BTreeMap::new();
    for (module, text) in modules() {
        for line in text.lines().filter(|line| !line.starts_with(' ')) {
            let mut words = line.split([' ', '<', '(', ';', ':']);
            if words.any(|word| ["struct", "enum", "trait", "type"].contains(&word)) {
                let name = words.next().unwrap().to_owned();
                homes.entry(name).or_default().push(module.join("::"));
            }
        }
    }
    // Both are public, and each is named with its module.
    assert_eq!(homes.remove("Error").unwrap(), ["error", "libsvm::error"]);
    homes.retain(|_, modules| modules.len() > 1);
    assert!(homes.is_empty(), "{homes:#?}");
}

#[test]
fn only_the_verdict_says_converged() {
    for (module, text) in modules() {
        let mentions =
            ["Stop::Converged {", "Stop::RoundingLimit {"].map(|name| text.split(name).skip(1));
        // A pattern that leaves fields out cannot make one.
        let mut fields = mentions
            .into_iter()
            .flatten()
            .filter_map(|rest| rest.split('}').next());
        let makes_one = fields.any(|fields| !fields.contains(".."));
        assert_eq!(makes_one, module == ["verdict", "minimum"], "{module:?}");
    }
}

#[test]
fn the_root_holds_only_the_front_door() {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for path in fs::read_dir(source)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        let is_front_door = ["lib.rs", "prelude.rs"]
            .iter()
            .any(|name| path.ends_with(name));
        assert!(path.is_dir() || is_front_door, "{path:?}");
    }
}
