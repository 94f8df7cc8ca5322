//! Finds the memory limit of this process, which Kubernetes, Docker and systemd all set on its cgroup.

use std::fs;
use std::path::Path;

/// cgroup v1 shows "no limit" as a number near 2^63.
const UNLIMITED_FROM: u64 = 1 << 60;

pub fn memory_limit() -> Option<u64> {
    lowest_limit(&fs::read_to_string("/proc/self/cgroup").ok()?, Path::new("/sys/fs/cgroup"))
}

/// The lowest limit of the process's cgroup and of those above it. `membership` is the text of `/proc/self/cgroup`.
///
/// A container without a cgroup namespace is told its path on the host, and has its own cgroup mounted as the root. So
/// cgroups that do not exist are passed over.
fn lowest_limit(membership: &str, root: &Path) -> Option<u64> {
    let mut files = Vec::new();
    for line in membership.lines() {
        let [_, controllers, path] = line.splitn(3, ':').collect::<Vec<_>>()[..] else { continue };
        let (hierarchy, names) = match controllers {
            "" => (root.to_owned(), &["memory.max", "memory.high"][..]),
            "memory" => (root.join("memory"), &["memory.limit_in_bytes"][..]),
            _ => continue,
        };
        for cgroup in Path::new(path.trim_start_matches('/')).ancestors() {
            files.extend(names.iter().map(|name| hierarchy.join(cgroup).join(name)));
        }
    }
    let limits = files.into_iter().filter_map(|file| fs::read_to_string(file).ok()?.trim().parse().ok());
    limits.filter(|bytes| *bytes < UNLIMITED_FROM).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_on_the_way_to_the_root_counts() {
        let limit = |membership: &str, files: &[(&str, &str)]| {
            let root = tempfile::tempdir().unwrap();
            for (name, text) in files {
                fs::create_dir_all(root.path().join(name).parent().unwrap()).unwrap();
                fs::write(root.path().join(name), format!("{text}\n")).unwrap();
            }
            lowest_limit(membership, root.path())
        };
        assert_eq!(limit("0::/\n", &[("memory.max", "max")]), None);
        assert_eq!(limit("0::/\n", &[("memory.max", "700"), ("memory.high", "600")]), Some(600));
        assert_eq!(limit("0::/a/b:c\n", &[("a/memory.max", "500"), ("a/b:c/memory.max", "900")]), Some(500));

        let in_version_1 = "4:memory:/pods/one\n1:cpu:/\n0::/\n";
        assert_eq!(limit(in_version_1, &[("memory/memory.limit_in_bytes", "300")]), Some(300));
        assert_eq!(limit(in_version_1, &[("memory/pods/one/memory.limit_in_bytes", "9223372036854771712")]), None);
    }
}
