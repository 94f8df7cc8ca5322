//! The cluster's refusals speak of volumes and of `blobweave`. The plugin's users have claims and `kubectl`.

use std::collections::BTreeMap;

use anyhow::anyhow;
use clap::CommandFactory;

use super::Plugin;
use crate::process::Interrupted;

/// The claim's name for each volume's.
pub type Names = BTreeMap<String, String>;

pub fn name_claims(error: anyhow::Error, names: &Names) -> anyhow::Error {
    // The exit status depends on the type of these.
    if error.is::<Interrupted>() || error.chain().any(|cause| cause.is::<std::io::Error>()) {
        return error;
    }
    // Only commands are rewritten: elsewhere, a volume's name may also be a word or part of a path.
    let text = format!("{error:#}");
    let parts: Vec<String> = text.split('`').map(|part| command(part, names).unwrap_or_else(|| part.into())).collect();
    let mut text = parts.join("`");
    for (volume, claim) in names {
        if volume != claim && text.contains(volume) {
            text += &format!(" (volume {volume} is claim {claim})");
        }
    }
    anyhow!(text)
}

/// What does the same for a claim as a recommended command of `blobweave`.
fn command(recommended: &str, names: &Names) -> Option<String> {
    let words: Vec<&str> = recommended.strip_prefix("blobweave ")?.split(' ').collect();
    match words[..] {
        ["volume", "resize", volume, ..] => Some(format!("kubectl edit pvc {}", names.get(volume)?)),
        [verb, ..] if Plugin::command().find_subcommand(verb).is_none() => None,
        [verb] => Some(format!("kubectl blobweave {verb}")),
        [verb, place, ref rest @ ..] => {
            let (volume, within) = place.split_at(place.find(['@', '/']).unwrap_or(place.len()));
            let place = format!("{}{within}", names.get(volume)?);
            Some([&["kubectl blobweave", verb, &place], rest].concat().join(" "))
        }
        [] => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_name_the_claim_and_other_text_stays() {
        let names = Names::from([("data".into(), "team".into())]);
        for (said, wanted) in [
            ("no shard is up (see `blobweave status`)", "no shard is up (see `kubectl blobweave status`)"),
            (
                "see `blobweave log data@3/data/a b`",
                "see `kubectl blobweave log team@3/data/a b` (volume data is claim team)",
            ),
            ("data/data/x does not exist", "data/data/x does not exist (volume data is claim team)"),
            ("run `blobweave volume resize data SIZE`", "run `kubectl edit pvc team`"),
            ("run `blobweave gc`", "run `blobweave gc`"),
        ] {
            assert_eq!(name_claims(anyhow!(said), &names).to_string(), wanted);
        }
    }
}
