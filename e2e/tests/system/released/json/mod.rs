//! The JSON that the commands print may only gain fields. `e2e/released/json.txt` records it.
//!
//! Each line of the record has a command, a field's path and one JSON type that the field can have, such as
//! `blobweave/status .providers[].id string`. `scenario` runs the commands, and this file makes the lines.

mod scenario;

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::{Value, json};

use super::record::{Facts, assert_kept, breaks, read_record};
use super::released_program;

const RECORD: &str = "e2e/released/json.txt";

/// Fields whose keys are the user's own names. The record has `*` for every key.
const MAPS: [&str; 1] = [".tagBytes"];

/// The commands that the scenario need not run, each with its subcommands.
const NOT_RUN: [&str; 3] = [
    // These two print no result.
    "blobweave/csi",
    "blobweave/operator",
    // The plugin needs Kubernetes. All its commands but `clone` print through the code of `blobweave`'s.
    "kubectl-blobweave",
];

/// The lines for all output so far.
#[derive(Default)]
struct Recorder {
    facts: Facts,
}

impl Recorder {
    /// `command` is the subcommand's words, then `:FORM` if flags or arguments select another form of output.
    fn add(&mut self, command: &str, output: &Value) {
        self.add_field(&format!("blobweave/{}", command.replace(' ', "/")), "", output);
    }

    fn add_field(&mut self, command: &str, path: &str, value: &Value) {
        let json_type = match value {
            Value::Null => "null",
            Value::Bool(_) => "boolean",
            Value::Number(number) if number.is_f64() => "float",
            Value::Number(_) => "integer",
            Value::String(_) => "string",
            Value::Array(items) => {
                for item in items {
                    self.add_field(command, &format!("{path}[]"), item);
                }
                "array"
            }
            Value::Object(fields) => {
                for (key, field) in fields {
                    let key = if MAPS.contains(&path) { "*" } else { key };
                    self.add_field(command, &format!("{path}.{key}"), field);
                }
                "object"
            }
        };
        let root = if path.starts_with('.') { "" } else { "." };
        self.facts.insert(format!("{command} {root}{path} {json_type}"));
    }
}

/// The lines for all that `program` prints in the scenario.
fn facts_of(program: &Path) -> Facts {
    let mut recorder = Recorder::default();
    scenario::run(program, &mut recorder);
    if rustix::process::geteuid().is_root() {
        scenario::attach_block_volume(program, &mut recorder);
    } else {
        blobweave_e2e::leave_out("only root can check the JSON of `mount --block`");
        recorder
            .facts
            .extend(read_record(RECORD).into_iter().filter(|fact| fact.starts_with("blobweave/mount:block ")));
    }
    recorder.facts
}

/// The commands without subcommands in `commands.txt`, which another test keeps complete, that `facts` do not mention.
fn uncovered_commands(facts: &Facts) -> Vec<String> {
    let record = read_record("e2e/released/commands.txt");
    let commands: Vec<&str> = record.iter().filter_map(|fact| fact.strip_suffix(" exists")).collect();
    let covered: BTreeSet<&str> = facts.iter().filter_map(|fact| fact.split([' ', ':']).next()).collect();
    let is_below = |command: &str, parent: &str| command.starts_with(&format!("{parent}/"));

    let mut uncovered = Vec::new();
    for command in &commands {
        let has_subcommands = commands.iter().any(|other| is_below(other, command));
        let is_exempt = NOT_RUN.iter().any(|exempt| command == exempt || is_below(command, exempt));
        if !has_subcommands && !is_exempt && !covered.contains(command) {
            uncovered.push((*command).to_owned());
        }
    }
    uncovered
}

#[test]
fn the_commands_print_all_released_fields_also_through_a_mount() {
    let facts = facts_of(&blobweave_e2e::built("blobweave"));
    let uncovered = uncovered_commands(&facts);
    assert!(uncovered.is_empty(), "run these commands in released/json/scenario.rs: {uncovered:?}");
    assert_kept(RECORD, facts);
}

/// The record was made with this build, so this guards against a field that was lost before it was recorded.
#[test]
#[ignore = "needs the released program: run `make test-slow`"]
fn the_record_has_all_that_the_released_program_prints() {
    let missing = breaks(&facts_of(&released_program()), &read_record(RECORD));
    assert!(missing.is_empty(), "{RECORD} lacks what the released program prints: {missing:#?}");
}

#[test]
fn output_breaks_when_a_field_is_lost_or_changes_its_type_and_not_when_it_grows() {
    let facts = |output: Value| {
        let mut recorder = Recorder::default();
        recorder.add("volume show", &output);
        recorder.facts
    };
    let released = facts(json!({"tags": [{"version": 1}], "tagBytes": {"good": 1}}));
    assert!(released.contains("blobweave/volume/show .tags[].version integer"));
    let is_broken_by = |output| !breaks(&released, &facts(output)).is_empty();
    assert!(is_broken_by(json!({"tags": [{"number": 1}], "tagBytes": {"good": 1}})));
    assert!(is_broken_by(json!({"tags": [{"version": "1"}], "tagBytes": {"good": 1}})));
    assert!(is_broken_by(json!({"tags": [{"version": 1.0}], "tagBytes": {"good": 1}})));
    assert!(!is_broken_by(json!({"tags": [{"version": 2, "note": ""}], "tagBytes": {"other": 1}})));
}

#[test]
fn a_command_that_the_scenario_does_not_run_is_noticed() {
    let mut facts = read_record(RECORD);
    facts.retain(|fact| !fact.starts_with("blobweave/volume/ls "));
    assert!(uncovered_commands(&facts).contains(&"blobweave/volume/ls".to_owned()));
}
