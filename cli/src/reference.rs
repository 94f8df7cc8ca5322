//! Generates the manual's reference page from the clap definitions, and tests that the committed page is current.
//!
//! With `GENERATE` set, as by `make generate`, the test writes the page first.

use clap::{Arg, Command, CommandFactory};

use crate::args::Cli;
use crate::kubectl::Plugin;

const PAGE_PATH: &str = "../docs/reference/commands.md";
const INTRODUCTION: &str = "\
# Commands

<!-- Generated from cli/src by `make generate`. Do not edit. -->

[The command line](../cli.md) says what places, sizes and durations look like, and what the commands promise.
";

/// An argument as a user types it, such as `-o, --option KEY=VALUE`.
fn spelling(arg: &Arg) -> String {
    let value = arg.get_value_names().map_or_else(|| arg.get_id().as_str().to_uppercase(), |names| names.join(" "));
    let mut flags = Vec::new();
    if let Some(short) = arg.get_short() {
        flags.push(format!("-{short}"));
    }
    if let Some(long) = arg.get_long() {
        flags.push(format!("--{long}"));
    }

    if flags.is_empty() {
        value
    } else if arg.get_action().takes_values() {
        format!("{} {value}", flags.join(", "))
    } else {
        flags.join(", ")
    }
}

fn argument_row(command: &str, arg: &Arg) -> String {
    let help = arg.get_help().unwrap_or_else(|| panic!("`{command} {}` needs a doc comment", spelling(arg)));
    let mut meaning = help.to_string();
    if arg.get_action().takes_values() {
        let defaults: Vec<_> = arg.get_default_values().iter().map(|value| value.to_string_lossy()).collect();
        let choices: Vec<_> = arg.get_possible_values().iter().map(|value| value.get_name().to_owned()).collect();
        for (label, list) in [("one of", choices.join(", ")), ("default", defaults.join(" "))] {
            if !list.is_empty() {
                meaning += &format!(" [{label}: {list}]");
            }
        }
    }
    if let Some(variable) = arg.get_env() {
        meaning += &format!(" [variable: `{}`]", variable.display());
    }
    format!("| `{}` | {} |\n", spelling(arg).replace('|', r"\|"), meaning.replace('|', r"\|"))
}

/// Appends the section of `command`, whose full name is `name`, and then those of its subcommands.
fn append_section(page: &mut String, name: &str, command: &Command) {
    let usage = command.clone().bin_name(name).render_usage().to_string().replace("Usage: ", "");
    let about = command.get_about().unwrap_or_else(|| panic!("`{name}` needs a doc comment"));
    *page += &format!("\n## {name}\n\n{about}.\n\n```text\n{usage}\n```\n");
    let rows: String = command.get_arguments().map(|arg| argument_row(name, arg)).collect();
    if !rows.is_empty() {
        *page += &format!("\n| Argument | Meaning |\n|---|---|\n{rows}");
    }

    // Most of the plugin's commands are those of `blobweave`, so they get a link and no section of their own.
    let is_shared = |sub: &Command| name.starts_with("kubectl") && !["status", "clone"].contains(&sub.get_name());
    let (shared, own): (Vec<&Command>, Vec<&Command>) = command.get_subcommands().partition(|sub| is_shared(sub));
    if !shared.is_empty() {
        let links: Vec<_> = shared.iter().map(|sub| format!("[`{0}`](#blobweave-{0})", sub.get_name())).collect();
        *page += &format!("\nIt also has {}.\n", links.join(", "));
    }
    for sub in own {
        append_section(page, &format!("{name} {}", sub.get_name()), sub);
    }
}

#[test]
fn the_reference_is_current() {
    let mut page = INTRODUCTION.to_owned();
    for (name, command) in [("blobweave", Cli::command()), ("kubectl blobweave", Plugin::command())] {
        append_section(&mut page, name, &command);
    }
    if std::env::var_os("GENERATE").is_some() {
        std::fs::write(PAGE_PATH, &page).unwrap();
    }
    assert!(std::fs::read_to_string(PAGE_PATH).unwrap() == page, "{PAGE_PATH} is out of date: run `make generate`");
}
