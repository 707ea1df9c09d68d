//! The links between the pages of the manual work on a git host and in rustdoc.
//!
//! A link to another page is `[text][page]` or `[text][page#anchor]`. The foot of the linking page
//! defines that label as a relative path, and `src/manual/links.md` defines it for rustdoc.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const PAGES: &[&str] = &[
    "README.md",
    "docs/architecture.md",
    "docs/checkpoints.md",
    "docs/compiled.md",
    "docs/constraints.md",
    "docs/distributed.md",
    "docs/error-bars.md",
    "docs/libsvm.md",
    "docs/multistart.md",
    "docs/objectives.md",
    "docs/paper.md",
    "docs/performance.md",
    "docs/recipes.md",
    "docs/results.md",
    "docs/roots.md",
    "docs/watching.md",
];

const OVERRIDES: &str = "src/manual/links.md";

fn path(file: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(file)
}

fn read(file: &str) -> String {
    let text = fs::read_to_string(path(file)).unwrap_or_else(|error| panic!("{file}: {error}"));
    text.replace("\r\n", "\n")
}

/// The lines of `file` outside its blocks of code.
fn prose(file: &str) -> Vec<String> {
    let text = read(file);
    let blocks = text.split("\n```").step_by(2);
    blocks.flat_map(str::lines).map(str::to_owned).collect()
}

/// The anchors of the headings, as git hosts and rustdoc both form them.
fn anchors(file: &str) -> BTreeSet<String> {
    let anchor = |heading: &String| {
        let title = heading.trim_start_matches('#').trim().to_lowercase();
        let is_kept = |c: &char| c.is_alphanumeric() || "-_ ".contains(*c);
        let kept: String = title.chars().filter(is_kept).collect();
        kept.replace(' ', "-")
    };
    let lines = prose(file);
    let headings = lines.iter().filter(|line| line.starts_with('#'));
    headings.map(anchor).collect()
}

/// The lines `[label]: target`.
fn definitions(file: &str) -> BTreeMap<String, String> {
    let definition = |line: &String| {
        let (label, target) = line.strip_prefix('[')?.split_once("]: ")?;
        Some((label.to_owned(), target.to_owned()))
    };
    prose(file).iter().filter_map(definition).collect()
}

/// What stands between `open` and `close`, outside code.
fn enclosed(file: &str, open: &str, close: char) -> BTreeSet<String> {
    let text: String = prose(file).join("\n").split('`').step_by(2).collect();
    let inside = |rest: &str| Some(rest.split_once(close)?.0.to_owned());
    text.split(open).skip(1).filter_map(inside).collect()
}

fn labels(file: &str) -> BTreeSet<String> {
    enclosed(file, "][", ']')
}

/// The page that a label names, and its anchor with the `#`, if it has one.
fn parts(label: &str) -> (&str, &str) {
    label.split_at(label.find('#').unwrap_or(label.len()))
}

fn is_figure(label: &str) -> bool {
    path(&format!("docs/{label}.svg")).exists()
}

#[test]
fn every_label_leads_to_its_page_and_heading() {
    for file in PAGES {
        let folder = if file.starts_with("docs/") {
            ""
        } else {
            "docs/"
        };
        let mut expected = BTreeMap::new();
        for label in labels(file) {
            let (page, anchor) = parts(&label);
            let target = if is_figure(&label) {
                format!("{folder}{label}.svg")
            } else {
                let headings = anchors(&format!("docs/{page}.md"));
                let exists = anchor.is_empty() || headings.contains(&anchor[1..]);
                assert!(exists, "{file} links to {label}, which is no heading");
                format!("{folder}{page}.md{anchor}")
            };
            expected.insert(label, target);
        }
        let foot: String = expected
            .iter()
            .map(|(label, to)| format!("[{label}]: {to}\n"))
            .collect();
        assert!(
            definitions(file) == expected,
            "{file} must end with:\n\n{foot}"
        );
    }
}

#[test]
fn inline_links_stay_on_their_page_or_leave_the_manual() {
    for file in PAGES {
        for target in enclosed(file, "](", ')') {
            match target.strip_prefix('#') {
                Some(anchor) => assert!(anchors(file).contains(anchor), "{file} has no {target}"),
                None => assert!(
                    target.starts_with("https://"),
                    "{file}: ({target}) would break in rustdoc; write [text][page#anchor]"
                ),
            }
        }
    }
}

#[test]
fn every_label_is_overridden_for_rustdoc() {
    let mut overrides = definitions(OVERRIDES);
    let used: BTreeSet<String> = PAGES.iter().flat_map(|file| labels(file)).collect();
    for label in used {
        let (page, anchor) = parts(&label);
        let module = format!("crate::manual::{}{anchor}", page.replace('-', "_"));
        let is_right = |target: String| target == module || is_figure(&label);
        assert!(
            overrides.remove(&label).is_some_and(is_right),
            "{OVERRIDES} needs the line\n[{label}]: {module}"
        );
    }
    assert!(overrides.is_empty(), "no page uses {overrides:?}");
}

#[test]
fn every_page_is_a_module_and_is_listed_in_the_readme() {
    let (source, listed) = (read("src/manual/mod.rs"), labels("README.md"));
    for entry in fs::read_dir(path("docs")).unwrap() {
        let name = entry.unwrap().file_name().into_string().unwrap();
        let Some(page) = name.strip_suffix(".md") else {
            continue;
        };
        let included =
            format!("include_str!(\"links.md\"))]\n#[doc = include_str!(\"../../docs/{name}\")]");
        let module = format!("pub mod {} {{}}", page.replace('-', "_"));
        let is_module = |item: &str| item.contains(&included) && item.contains(&module);
        assert!(
            source.split("\n\n").any(is_module),
            "src/manual/mod.rs lacks {name}"
        );
        assert!(listed.contains(page), "README.md does not list {name}");
    }
}
