//! Tests that the command line stays compatible with what was released.
//!
//! The clap definitions are flattened into facts, one a line, and compared with the record in `e2e/released`. Commands
//! and flags may be added, but none may be lost or become required.

#[path = "../../e2e/tests/system/released/record.rs"]
mod record;

use std::collections::BTreeSet;

use clap::{Arg, ArgAction, Command, CommandFactory};

use self::record::{Facts, LIMITS, assert_kept, breaks};
use crate::args::Cli;
use crate::kubectl::Plugin;

/// Every flag that names `arg`, the long ones first. A positional argument has none.
fn spellings(arg: &Arg) -> Vec<String> {
    let mut longs = Vec::from_iter(arg.get_long());
    longs.extend(arg.get_all_aliases().unwrap_or_default());
    let mut shorts = Vec::from_iter(arg.get_short());
    shorts.extend(arg.get_all_short_aliases().unwrap_or_default());
    longs.iter().map(|long| format!("--{long}")).chain(shorts.iter().map(|short| format!("-{short}"))).collect()
}

/// Asserts that no two arguments of a command share a flag or an id. clap checks that only in its debug assertions,
/// which are off. Ids count because an argument that has the id of a global argument hides the global one.
fn assert_distinct(path: &str, args: &[&Arg]) {
    let mut taken = BTreeSet::from(["--help", "-h"].map(String::from));
    for arg in args {
        for name in spellings(arg).into_iter().chain([arg.get_id().to_string()]) {
            assert!(taken.insert(name.clone()), "{path} has {name} twice");
        }
    }
}

/// Adds the facts about one argument. Its `name` is its first flag, or its position.
fn add_argument_facts(facts: &mut Facts, command: &str, name: &str, arg: &Arg) {
    let mut properties: Vec<String> = spellings(arg).iter().map(|spelling| format!("is spelled {spelling}")).collect();
    if let Some(variable) = arg.get_env() {
        properties.push(format!("has variable {}", variable.display()));
    }
    if arg.is_global_set() {
        properties.push("is global".to_owned());
    }
    if matches!(arg.get_action(), ArgAction::Append) {
        properties.push("repeats".to_owned());
    }
    if arg.is_positional() {
        let value = arg.get_value_names().map_or_else(|| arg.get_id().to_string(), |names| names.join(" "));
        properties.push(format!("is {value}"));
    }
    if arg.get_action().takes_values() {
        properties.push("takes a value".to_owned());
        let defaults: Vec<_> = arg.get_default_values().iter().map(|value| value.to_string_lossy()).collect();
        if !defaults.is_empty() {
            properties.push(format!("has default {}", defaults.join(" ")));
        }
        for value in arg.get_possible_values() {
            facts.insert(format!("{command}/{name}{LIMITS}values"));
            properties.extend(value.get_name_and_aliases().map(|choice| format!("allows {choice}")));
        }
    } else {
        properties.push("takes no value".to_owned());
    }
    facts.extend(properties.iter().map(|fact| format!("{command}/{name} {fact}")));

    // Being required is recorded as a limit of the command, so that adding a required argument also counts as a break.
    if arg.is_required_set() {
        facts.insert(format!("{command}{LIMITS}required {name}"));
    }
}

/// The facts about a command and its subcommands. `inherited` has the global arguments of its ancestors.
fn command_facts(path: &str, command: &Command, inherited: &[&Arg]) -> Facts {
    let mut args: Vec<&Arg> = inherited.iter().copied().chain(command.get_arguments()).collect();
    assert_distinct(path, &args);

    let mut facts = Facts::from([format!("{path} exists")]);
    facts.extend(command.get_all_aliases().map(|alias| format!("{path} has alias {alias}")));
    for group in command.get_groups().filter(|group| group.is_required_set()) {
        facts.insert(format!("{path}{LIMITS}required one of group {}", group.get_id()));
    }
    for (index, arg) in command.get_positionals().enumerate() {
        add_argument_facts(&mut facts, path, &arg.get_index().unwrap_or(index + 1).to_string(), arg);
    }
    for arg in command.get_arguments().filter(|arg| !arg.is_positional()) {
        add_argument_facts(&mut facts, path, &spellings(arg)[0], arg);
    }

    args.retain(|arg| arg.is_global_set());
    for sub in command.get_subcommands() {
        facts.extend(command_facts(&format!("{path}/{}", sub.get_name()), sub, &args));
    }
    facts
}

fn program_facts(program: &Command) -> Facts {
    command_facts(program.get_name(), program, &[])
}

#[test]
fn the_commands_take_all_that_was_released() {
    let programs = [Cli::command(), Plugin::command()];
    assert_kept("e2e/released/commands.txt", programs.iter().flat_map(program_facts).collect());
}

#[test]
fn a_command_breaks_when_it_loses_or_requires_something_and_not_when_it_grows() {
    let is_broken_by = |name: &str, change: fn(Command) -> Command| {
        let new = Cli::command().mut_subcommand(name, change);
        !breaks(&program_facts(&Cli::command()), &program_facts(&new)).is_empty()
    };
    assert!(is_broken_by("gc", |gc| gc.name("collect")));
    assert!(is_broken_by("dev", |dev| dev.mut_arg("listen", |arg| arg.long("bind"))));
    assert!(is_broken_by("dev", |dev| dev.mut_arg("listen", |arg| arg.default_value("127.0.0.1:1"))));
    assert!(is_broken_by("dev", |dev| dev.mut_arg("archive", |arg| arg.env("OTHER"))));
    assert!(is_broken_by("dev", |dev| dev.arg(Arg::new("more").long("more").required(true))));
    assert!(is_broken_by("serve", |serve| serve.mut_arg("role", |arg| arg.value_parser(["provider"]))));
    // `mut_arg` moves the argument to the end, which swaps the two positions.
    assert!(is_broken_by("diff", |diff| diff.mut_arg("old", |arg| arg)));
    assert!(!is_broken_by("dev", |dev| dev.alias("develop").arg(Arg::new("more").long("more"))));
}

#[test]
#[should_panic(expected = "blobweave/gc has --json twice")]
fn a_flag_may_not_be_spelled_like_a_global_one() {
    program_facts(&Cli::command().mut_subcommand("gc", |gc| gc.arg(Arg::new("more").long("json"))));
}
