//! The `completions` command, which prints a shell's completion script.

use anyhow::Result;
use clap::{Args, CommandFactory};
use clap_complete::Shell;
use serde_json::json;

use crate::args::Cli;
use crate::output::Output;

#[derive(Debug, Args)]
pub struct CompletionsArgs {
    /// The shell that will read it
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub fn run(args: CompletionsArgs, out: Output) -> Result<()> {
    // The script goes to a buffer first, because `generate` panics if it cannot write, as to a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "blobweave", &mut script);
    let script = String::from_utf8(script)?;
    out.result(&json!({"script": script}), script.trim_end())
}
