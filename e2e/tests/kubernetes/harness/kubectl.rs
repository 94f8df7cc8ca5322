//! kubectl, within one namespace.

use serde_json::{Value, json};

use super::commands::{TIMEOUT, follow, try_run};
use super::objects::idle_pod;

/// Holds the namespace. Arguments given as one string are split at spaces.
#[derive(Clone, Copy)]
pub struct Kubectl(pub &'static str);

impl Kubectl {
    #[track_caller]
    pub fn try_run(self, arguments: &[&str], input: &[u8]) -> Result<String, String> {
        let command = [&["kubectl", "--namespace", self.0], arguments].concat();
        try_run(&command, input).map(|output| String::from_utf8_lossy(&output).trim_end().into())
    }

    #[track_caller]
    pub fn run_with_input(self, arguments: &[&str], input: &[u8]) -> String {
        self.try_run(arguments, input)
            .unwrap_or_else(|output| panic!("kubectl -n {} {arguments:?} failed:\n{output}", self.0))
    }

    #[track_caller]
    pub fn run(self, arguments: &str) -> String {
        self.run_with_input(&arguments.split(' ').collect::<Vec<_>>(), b"")
    }

    #[track_caller]
    pub fn apply(self, object: &Value) {
        self.run_with_input(&["apply", "-f", "-"], object.to_string().as_bytes());
    }

    #[track_caller]
    pub fn get(self, what: &str, json_path: &str) -> String {
        self.run(&format!("get {what} -o jsonpath={{{json_path}}}"))
    }

    #[track_caller]
    pub fn wait(self, what: &str, until: &str) {
        self.run(&format!("wait {what} --for={until} --timeout={}s", TIMEOUT.as_secs()));
    }

    /// Watches one object until `observe` finds text in it that contains `wanted`.
    #[track_caller]
    pub fn watch(self, what: &str, wanted: &str, observe: impl Fn(&Value) -> String) {
        let mut observed = String::new();
        // Given a name, kubectl gets the object and then drops the watch's first event, with any change in between.
        // A watch of a list goes on from the list's own version.
        let (kind, name) = what.split_once('/').unwrap();
        let only = format!("--field-selector=metadata.name={name}");
        let found =
            follow(&["kubectl", "--namespace", self.0, "get", kind, &only, "--watch", "-o", "json"], |output| {
                let mut states =
                    serde_json::Deserializer::from_reader(output).into_iter::<Value>().map_while(Result::ok);
                states.any(|object| {
                    observed = observe(&object);
                    observed.contains(wanted)
                })
            });
        assert!(found, "never saw {wanted:?} in {what}; last saw:\n{observed}");
    }

    #[track_caller]
    pub fn roll_out(self, what: &str) {
        self.run(&format!("rollout status {what} --timeout={}s", TIMEOUT.as_secs()));
    }

    #[track_caller]
    pub fn try_shell(self, pod: &str, script: &str) -> Result<String, String> {
        self.try_run(&["exec", pod, "--", "sh", "-euo", "pipefail", "-c", script], b"")
    }

    #[track_caller]
    pub fn shell(self, pod: &str, script: &str) -> String {
        self.try_shell(pod, script).unwrap_or_else(|output| panic!("in {pod}, `{script}` failed:\n{output}"))
    }

    /// Runs the command line in a pod of Blobweave's image, with that pod's endpoint and credentials. The timeout is two
    /// minutes unless `arguments` set one, because a busy machine can exceed the default of three seconds.
    #[track_caller]
    pub fn blobweave(self, pod: &str, arguments: &str, input: &[u8]) -> Result<String, String> {
        let timeout = Some("--timeout=2m").filter(|_| !arguments.contains("--timeout"));
        let command = ["exec", "-i", pod, "--", "blobweave"].into_iter().chain(timeout).chain(arguments.split(' '));
        self.try_run(&command.collect::<Vec<_>>(), input)
    }

    /// Writes an executable file in a pod.
    #[track_caller]
    pub fn upload(self, pod: &str, path: &str, contents: &[u8]) {
        // Were `cat` the last command, it would replace the shell and close stdout, which cuts stdin short.
        let script = format!("cat >{path} && chmod +x {path} && stat -c %s {path}");
        assert_eq!(
            self.run_with_input(&["exec", "-i", pod, "--", "sh", "-c", &script], contents),
            contents.len().to_string()
        );
    }

    /// Starts a pod that idles as a user other than root, with each claim mounted at its own name.
    #[track_caller]
    pub fn start_pod(self, name: &str, claims: &[&str], host: Option<&str>) {
        let mounts = claims.iter().map(|claim| json!({"name": claim, "mountPath": format!("/{claim}")}));
        let volumes = claims.iter().map(|claim| json!({"name": claim, "persistentVolumeClaim": {"claimName": claim}}));
        let mut pod = idle_pod(name, mounts.collect(), volumes.collect());
        pod["spec"]["securityContext"] = json!({"runAsUser": 1000, "runAsGroup": 1000});
        pod["spec"]["nodeName"] = json!(host);
        self.apply(&pod);
        self.wait(&format!("pod/{name}"), "condition=Ready");
    }

    /// Prints the pods, warnings and latest logs of the namespace.
    pub(super) fn describe(self) {
        let logs = "logs --selector=app.kubernetes.io/name=blobweave --all-containers --prefix --tail=12 --request-timeout=20s";
        for arguments in ["get blobclusters,pods,pvc -o wide", "events --types=Warning", logs] {
            let output = self.try_run(&arguments.split(' ').collect::<Vec<_>>(), b"").unwrap_or_else(|output| output);
            eprintln!("--- kubectl -n {} {arguments}\n{output}", self.0);
        }
    }
}
