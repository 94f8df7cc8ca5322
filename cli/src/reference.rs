//! The manual's reference page, which is made from the definitions of the commands.

use clap::{Arg, Command, CommandFactory};

use crate::args::Cli;
use crate::kubectl::Plugin;

const PAGE: &str = "../docs/reference/commands.md";
const INTRODUCTION: &str = "\
# Commands

<!-- Generated from cli/src by `make generate`. Do not edit. -->

[The command line](../cli.md) says what places, sizes and durations look like, and what the commands promise.
";

fn spelling(arg: &Arg) -> String {
    let value = arg.get_value_names().map_or_else(|| arg.get_id().as_str().to_uppercase(), |names| names.join(" "));
    let flags = arg.get_short().map(|short| format!("-{short}")).into_iter();
    let flags: Vec<String> = flags.chain(arg.get_long().map(|long| format!("--{long}"))).collect();
    match (flags.join(", "), arg.get_action().takes_values()) {
        (flags, _) if flags.is_empty() => value,
        (flags, true) => format!("{flags} {value}"),
        (flags, false) => flags,
    }
}

fn row(command: &str, arg: &Arg) -> String {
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
    meaning.extend(arg.get_env().map(|name| format!(" [variable: `{}`]", name.display())));
    format!("| `{}` | {} |\n", spelling(arg).replace('|', r"\|"), meaning.replace('|', r"\|"))
}

fn describe(page: &mut String, name: &str, command: &Command) {
    let usage = command.clone().bin_name(name).render_usage().to_string().replace("Usage: ", "");
    let about = command.get_about().unwrap_or_else(|| panic!("`{name}` needs a doc comment"));
    *page += &format!("\n## {name}\n\n{about}.\n\n```text\n{usage}\n```\n");
    let rows: String = command.get_arguments().map(|arg| row(name, arg)).collect();
    if !rows.is_empty() {
        *page += &format!("\n| Argument | Meaning |\n|---|---|\n{rows}");
    }
    // The plugin takes most of its commands over as they are.
    let is_told = |sub: &Command| name.starts_with("kubectl") && !["status", "clone"].contains(&sub.get_name());
    let (told, others): (Vec<&Command>, Vec<&Command>) = command.get_subcommands().partition(|sub| is_told(sub));
    if !told.is_empty() {
        let links: Vec<_> = told.iter().map(|sub| format!("[`{0}`](#blobweave-{0})", sub.get_name())).collect();
        *page += &format!("\nIt also has {}.\n", links.join(", "));
    }
    for sub in others {
        describe(page, &format!("{name} {}", sub.get_name()), sub);
    }
}

#[test]
fn the_reference_is_current() {
    let mut page = INTRODUCTION.to_owned();
    for (name, command) in [("blobweave", Cli::command()), ("kubectl blobweave", Plugin::command())] {
        describe(&mut page, name, &command);
    }
    if std::env::var_os("GENERATE").is_some() {
        std::fs::write(PAGE, &page).unwrap();
    }
    assert!(std::fs::read_to_string(PAGE).unwrap() == page, "{PAGE} is out of date: run `make generate`");
}
