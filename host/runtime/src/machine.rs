//! How much this process may have of its machine.

use std::fs;
use std::path::Path;

use rustix::process::{Resource, getrlimit};

/// The bytes of memory that this process can use: the least that the machine, a container or a limit on
/// address space allows. Where none can be read, 8 GiB is assumed.
pub fn memory() -> usize {
    let machine = fs::read_to_string("/proc/meminfo").ok().and_then(|info| {
        let kibibytes: usize = info.strip_prefix("MemTotal:")?.split_whitespace().next()?.parse().ok()?;
        kibibytes.checked_mul(1024)
    });
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    // Code, stacks and the allocator's reserves take address space that is not memory.
    let addressable = address_space().map(|space| space / 3);
    [machine, group_limit(Path::new("/sys/fs/cgroup"), &groups), addressable]
        .into_iter()
        .flatten()
        .min()
        .unwrap_or(8 << 30)
}

/// The limit on its address space, if there is one.
pub fn address_space() -> Option<usize> {
    getrlimit(Resource::As).current?.try_into().ok()
}

/// The least limit on any of the control `groups`, of either version, or on a group above one.
fn group_limit(root: &Path, groups: &str) -> Option<usize> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            "memory" => (root.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let read = |group: &Path| fs::read_to_string(root.join(group).join(file)).ok()?.trim().parse().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    groups.lines().filter_map(limit_of).min()
}

#[test]
fn a_limit_on_a_group_or_on_one_above_it_counts() {
    let root = tempfile::tempdir().unwrap();
    for (file, limit) in
        [("a/b/memory.max", "max"), ("a/memory.max", "2000"), ("memory/memory.limit_in_bytes", "1000")]
    {
        fs::create_dir_all(root.path().join(file).parent().unwrap()).unwrap();
        fs::write(root.path().join(file), format!("{limit}\n")).unwrap();
    }
    assert_eq!(group_limit(root.path(), "0::/a/b\n"), Some(2000));
    assert_eq!(group_limit(root.path(), "4:memory:/docker/1\n3:cpu:/a\n"), Some(1000));
    assert_eq!(group_limit(root.path(), "0::/c\n"), None);
}
