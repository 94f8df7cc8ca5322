//! Completion in a real shell.

use std::process::Command;

use super::program::Shell;

#[test]
fn bash_completes_commands_flags_and_values() {
    let shell = Shell::without_cluster();
    shell.write("script", shell.ok("completions bash --credentials missing"));
    let complete = |words: &str| {
        let call = r#"source "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
            _blobweave blobweave "${COMP_WORDS[-1]}" "${COMP_WORDS[-2]}"; echo -n "${COMPREPLY[*]}""#;
        let bash = Command::new("bash").args(["-c", call]).arg(shell.path("script")).args(words.split(' ')).output();
        String::from_utf8(bash.unwrap().stdout).unwrap()
    };
    assert_eq!(complete("blobweave roll"), "rollback");
    assert_eq!(complete("blobweave volume create --ten"), "--tenant");
    assert_eq!(complete("blobweave serve prov"), "provider");
    shell.fails("completions tcsh", "bash");
}
