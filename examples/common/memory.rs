//! The memory of this process, where the system tells it.

/// A line of Linux's status file, in bytes.
pub fn status_bytes(field: &str) -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix(field))?;
    Some(1024 * line.split_whitespace().next()?.parse::<u64>().ok()?)
}

/// The most that has been resident.
pub fn peak_bytes() -> Option<u64> {
    status_bytes("VmHWM:")
}
