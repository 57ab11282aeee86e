//! Runs every shell recipe of the manual as it is written, in a directory with a SQLite database.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

use dbcrypt_test_support::{TestDb, database_tests, provided};

use crate::Cli;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
/// What sets a recipe up and checks it. Each function is named for a page and a heading.
const SCENES: &str = include_str!("recipes.bash");
/// Their recipes build and measure this project.
const FOR_DEVELOPERS: [&str; 2] = ["development", "performance"];

/// Each page's name and text.
fn pages() -> Vec<(String, String)> {
    let paths = fs::read_dir(format!("{ROOT}/docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.chain([Path::new(ROOT).join("README.md")]);
    paths
        .map(|path| {
            (path.file_stem().unwrap().to_str().unwrap().into(), fs::read_to_string(path).unwrap())
        })
        .collect()
}

/// A page's fenced blocks, each with the heading above it and its language.
fn blocks(text: &str) -> Vec<(&str, &str, &str)> {
    let (mut heading, mut blocks) = ("", Vec::new());
    for (index, part) in text.split("```").enumerate() {
        match part.split_once('\n') {
            Some((language, code)) if index % 2 == 1 => blocks.push((heading, language, code)),
            _ => heading = part.lines().rfind(|line| line.starts_with('#')).unwrap_or(heading),
        }
    }
    blocks
}

#[test]
fn no_snippet_has_a_hidden_line() {
    for (page, text) in pages() {
        for (heading, _, code) in
            blocks(&text).into_iter().filter(|block| block.1.starts_with("rust"))
        {
            assert!(
                !code.lines().any(|line| line.trim_start().starts_with("# ")),
                "{page}: {heading}"
            );
        }
    }
}

#[test]
fn every_link_has_its_target() {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-");
        words.replace(|c: char| !c.is_alphanumeric() && !"-_".contains(c), "")
    };
    for (page, text) in pages() {
        let folder = Path::new(ROOT).join(if page == "README" { "" } else { "docs" });
        let links = text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap());
        for link in links.filter(|link| !link.starts_with("https:")) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = match file {
                "" => text.clone(),
                _ => fs::read_to_string(folder.join(file)).unwrap_or_default(),
            };
            let mut headings = target.lines().filter(|line| line.starts_with('#')).map(anchor);
            let is_found = heading.is_empty() || headings.any(|found| found == heading);
            assert!(!target.is_empty() && is_found, "{page}: {link}");
        }
    }
}

database_tests!(every_shell_recipe_works: sqlite where tools);

async fn every_shell_recipe_works(_: TestDb) {
    let tools = provided("TOOLS");
    let mut recipes = BTreeMap::<String, String>::new();
    // `.ci/readme` follows the README, since that builds an application.
    for (page, text) in pages()
        .into_iter()
        .filter(|(page, _)| page != "README" && !FOR_DEVELOPERS.contains(&page.as_str()))
    {
        for (heading, _, code) in blocks(&text).into_iter().filter(|block| block.1 == "sh") {
            let name = format!("{page}_{}", heading.trim_start_matches(['#', ' ']));
            *recipes.entry(name.to_lowercase().replace([' ', '-'], "_")).or_default() += code;
        }
    }
    assert!(recipes.len() > 10);
    let functions: String =
        recipes.iter().map(|(name, code)| format!("recipe_{name}() {{\n{code}}}\n")).collect();
    let mut failures = String::new();
    for name in recipes.keys() {
        let directory = tempfile::tempdir().unwrap();
        let script = format!("{functions}\nrecipe() {{ recipe_{name}; }}\n{SCENES}\n{name}");
        let shell = Cli::new("bash").args(["-euo", "pipefail", "-c", &script]).within(&directory);
        let shell = shell
            .env("HOME", directory.path())
            .env("TOOLS", &tools)
            .env("DBCRYPT", env!("CARGO_BIN_EXE_dbcrypt"));
        let output = shell.env("TESTS", std::env::current_exe().unwrap()).with_input("").await;
        if output.code != 0 {
            failures += &format!("\n== {name}\n{}", output.all());
        }
    }
    assert!(failures.is_empty(), "{failures}");
}
