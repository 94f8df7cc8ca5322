//! Rewrites error messages for the plugin's users.
//!
//! A cluster's errors name volumes and recommend `blobweave` commands. The plugin's users know claims and `kubectl`.

use std::collections::BTreeMap;

use anyhow::anyhow;
use clap::CommandFactory;

use super::Plugin;
use crate::process::Interrupted;

/// Maps the name of a volume to the name of its claim.
pub type ClaimNames = BTreeMap<String, String>;

pub fn rewrite_for_claims(error: anyhow::Error, claim_names: &ClaimNames) -> anyhow::Error {
    // These errors pass unchanged, because the exit status depends on their type.
    if error.is::<Interrupted>() || error.chain().any(|cause| cause.is::<std::io::Error>()) {
        return error;
    }

    // Only the commands, which stand between backticks, are rewritten. Elsewhere, a volume's name may also be an
    // ordinary word or part of a path, so a note is appended instead.
    let text = format!("{error:#}");
    let parts: Vec<String> =
        text.split('`').map(|part| plugin_command(part, claim_names).unwrap_or_else(|| part.into())).collect();
    let mut text = parts.join("`");
    for (volume, claim) in claim_names {
        if volume != claim && text.contains(volume) {
            text += &format!(" (volume {volume} is claim {claim})");
        }
    }
    anyhow!(text)
}

/// The `kubectl` command that does for a claim what the `recommended` command of `blobweave` does for its volume.
/// `None` means that there is none, or that the text is no such command.
fn plugin_command(recommended: &str, claim_names: &ClaimNames) -> Option<String> {
    let words: Vec<&str> = recommended.strip_prefix("blobweave ")?.split(' ').collect();
    match words[..] {
        ["volume", "resize", volume, ..] => Some(format!("kubectl edit pvc {}", claim_names.get(volume)?)),
        [subcommand, ..] if Plugin::command().find_subcommand(subcommand).is_none() => None,
        [subcommand] => Some(format!("kubectl blobweave {subcommand}")),
        [subcommand, place, ref rest @ ..] => {
            let (volume, revision_and_path) = place.split_at(place.find(['@', '/']).unwrap_or(place.len()));
            let place = format!("{}{revision_and_path}", claim_names.get(volume)?);
            Some([&["kubectl blobweave", subcommand, &place], rest].concat().join(" "))
        }
        [] => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_name_the_claim_and_other_text_stays() {
        let claim_names = ClaimNames::from([("data".into(), "team".into())]);
        for (original, expected) in [
            ("no shard is up (see `blobweave status`)", "no shard is up (see `kubectl blobweave status`)"),
            (
                "see `blobweave log data@3/data/a b`",
                "see `kubectl blobweave log team@3/data/a b` (volume data is claim team)",
            ),
            ("data/data/x does not exist", "data/data/x does not exist (volume data is claim team)"),
            ("run `blobweave volume resize data SIZE`", "run `kubectl edit pvc team`"),
            ("run `blobweave gc`", "run `blobweave gc`"),
        ] {
            assert_eq!(rewrite_for_claims(anyhow!(original), &claim_names).to_string(), expected);
        }
    }
}
