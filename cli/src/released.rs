//! The commands and their flags may only grow.

#[path = "../../e2e/tests/system/released/record.rs"]
mod record;

use std::collections::BTreeSet;

use clap::{Arg, ArgAction, Command, CommandFactory};

use self::record::{Facts, LIMITS, assert_kept, breaks};
use crate::args::Cli;
use crate::kubectl::Plugin;

/// The long ones come first. A positional argument has none.
fn spellings(arg: &Arg) -> Vec<String> {
    let longs = arg.get_long().into_iter().chain(arg.get_all_aliases().unwrap_or_default());
    let shorts = arg.get_short().into_iter().chain(arg.get_all_short_aliases().unwrap_or_default());
    longs.map(|long| format!("--{long}")).chain(shorts.map(|short| format!("-{short}"))).collect()
}

/// clap looks for clashes only with its debug assertions, which are off. An argument with a global one's id hides it.
fn assert_distinct(path: &str, args: &[&Arg]) {
    let mut taken = BTreeSet::from(["--help", "-h"].map(String::from));
    for arg in args {
        for name in spellings(arg).into_iter().chain([arg.get_id().to_string()]) {
            assert!(taken.insert(name.clone()), "{path} has {name} twice");
        }
    }
}

fn add_arg(facts: &mut Facts, command: &str, name: &str, arg: &Arg) {
    let mut said: Vec<String> = spellings(arg).iter().map(|spelling| format!("is spelled {spelling}")).collect();
    said.extend(arg.get_env().map(|variable| format!("has variable {}", variable.display())));
    said.extend(arg.is_global_set().then(|| "is global".to_owned()));
    said.extend(matches!(arg.get_action(), ArgAction::Append).then(|| "repeats".to_owned()));
    if arg.is_positional() {
        let value = arg.get_value_names().map_or_else(|| arg.get_id().to_string(), |names| names.join(" "));
        said.push(format!("is {value}"));
    }
    if arg.get_action().takes_values() {
        said.push("takes a value".to_owned());
        let defaults: Vec<_> = arg.get_default_values().iter().map(|value| value.to_string_lossy()).collect();
        said.extend((!defaults.is_empty()).then(|| format!("has default {}", defaults.join(" "))));
        for value in arg.get_possible_values() {
            facts.insert(format!("{command}/{name}{LIMITS}values"));
            said.extend(value.get_name_and_aliases().map(|choice| format!("allows {choice}")));
        }
    } else {
        said.push("takes no value".to_owned());
    }
    facts.extend(said.iter().map(|fact| format!("{command}/{name} {fact}")));
    // This is about the command, so that it counts for a new argument too.
    facts.extend(arg.is_required_set().then(|| format!("{command}{LIMITS}required {name}")));
}

fn command_facts(path: &str, command: &Command, inherited: &[&Arg]) -> Facts {
    let mut args: Vec<&Arg> = inherited.iter().copied().chain(command.get_arguments()).collect();
    assert_distinct(path, &args);
    let mut facts = Facts::from([format!("{path} exists")]);
    facts.extend(command.get_all_aliases().map(|alias| format!("{path} has alias {alias}")));
    for group in command.get_groups().filter(|group| group.is_required_set()) {
        facts.insert(format!("{path}{LIMITS}required one of group {}", group.get_id()));
    }
    for (at, arg) in command.get_positionals().enumerate() {
        add_arg(&mut facts, path, &arg.get_index().unwrap_or(at + 1).to_string(), arg);
    }
    for arg in command.get_arguments().filter(|arg| !arg.is_positional()) {
        add_arg(&mut facts, path, &spellings(arg)[0], arg);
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
    // This moves the argument to the end.
    assert!(is_broken_by("diff", |diff| diff.mut_arg("old", |arg| arg)));
    assert!(!is_broken_by("dev", |dev| dev.alias("develop").arg(Arg::new("more").long("more"))));
}

#[test]
#[should_panic(expected = "blobweave/gc has --json twice")]
fn a_flag_may_not_be_spelled_like_a_global_one() {
    program_facts(&Cli::command().mut_subcommand("gc", |gc| gc.arg(Arg::new("more").long("json"))));
}
