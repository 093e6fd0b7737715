//! For tests that change the machine around the server. Include it with
//! `#[path = "support/system.rs"] mod system;`.

#![allow(dead_code, reason = "no test binary needs all of it")]

use std::ffi::OsStr;
use std::io;
use std::path::Path;
use std::process::Command;

/// What the program printed, if it succeeded.
pub fn run(program: &str, arguments: &[&dyn AsRef<OsStr>]) -> Option<String> {
    let output = Command::new(program).args(arguments).output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// From now on, what this thread mounts is its own, and goes when it ends.
pub fn keep_mounts_private() -> Option<()> {
    // SAFETY: only the mounts of this thread are unshared, not its descriptors.
    (unsafe { libc::unshare(libc::CLONE_NEWNS) } == 0).then_some(())?;
    run("mount", &[&"--make-rprivate", &"/"]).map(drop)
}

/// Mounts a new ext4 of `bytes` at `top` for this thread, from an image beside it.
pub fn mount_own_ext4(top: &Path, bytes: u64) -> Option<()> {
    let image = top.with_extension("image");
    std::fs::File::create(&image).ok()?.set_len(bytes).ok()?;
    keep_mounts_private()?;
    run("mkfs.ext4", &[&"-q", &"-b", &"4096", &"-i", &"4096", &"-I", &"256", &image])?;
    run("mount", &[&"-o", &"loop", &image, &top]).map(drop)
}

/// Makes a system call do nothing and give `errno`, or success for 0, in this thread and all that
/// it starts. It neither allocates nor locks.
pub fn stub_system_call(number: libc::c_long, errno: i32) -> io::Result<()> {
    let step = |code: u32, skip_if_false, k| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_if_false,
        k,
    };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, 1, number as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ERRNO | errno as u32),
        step(libc::BPF_RET | libc::BPF_K, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    rustix::thread::set_no_new_privs(true)?;
    // SAFETY: the program and its steps outlive the call, which copies them.
    match unsafe {
        libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const program)
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
