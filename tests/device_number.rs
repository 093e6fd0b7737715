//! One ext4 image, served from two loop devices in turn.

#[path = "support/skip.rs"]
mod skip;
#[path = "support/system.rs"]
mod system;

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::os::unix::fs::MetadataExt;

use system::{keep_mounts_private, run};
use trunkline::client::{Client, Options};
use trunkline::{Export, Server};

struct LoopDevice(String);

impl Drop for LoopDevice {
    fn drop(&mut self) {
        // One that is still mounted is detached when that ends.
        run("losetup", &[&"--detach", &self.0]);
    }
}

/// The root's fsid and fileid, as encoded. The client does not show an fsid.
fn fsid_and_file_id(server: SocketAddr) -> Vec<u8> {
    const RPC_HEADER: [u32; 10] = [1, 0, 2, 100_003, 4, 1, 0, 0, 0, 0];
    const PUTROOTFH_GETATTR: [u32; 7] = [0, 0, 2, 24, 9, 1, 1 << 8 | 1 << 20];
    const VALUE_BYTES: usize = 16 + 8;
    let call = [&RPC_HEADER[..], &PUTROOTFH_GETATTR].concat();
    let words = [1 << 31 | (4 * call.len() as u32)].into_iter().chain(call);
    let mut stream = TcpStream::connect(server).unwrap();
    stream.write_all(&words.flat_map(u32::to_be_bytes).collect::<Vec<_>>()).unwrap();
    stream.shutdown(Shutdown::Write).unwrap();
    let mut reply = Vec::new();
    stream.read_to_end(&mut reply).unwrap();
    let values = reply.split_off(reply.len() - VALUE_BYTES);
    assert!(reply.ends_with(&(VALUE_BYTES as u32).to_be_bytes()), "{reply:x?}");
    values
}

#[test]
fn handles_and_fsid_stay_when_the_device_number_changes() {
    if !skip::have_root() {
        return;
    }
    let home = tempfile::tempdir().unwrap();
    let [image, top, state] = ["image", "top", "state"].map(|name| home.path().join(name));
    fs::create_dir(&top).unwrap();
    fs::File::create(&image).unwrap().set_len(8 << 20).unwrap();
    let attach = || run("losetup", &[&"--find", &"--show", &image]).map(LoopDevice);
    let prepare = || {
        keep_mounts_private()?;
        run("mkfs.ext4", &[&"-q", &image])?;
        Some([attach()?, attach()?])
    };
    let Some(devices) = prepare() else {
        return skip::cannot_run("it needs mount namespaces, mkfs.ext4 and two loop devices");
    };
    let mut issued = None;
    let [first, second] = devices.map(|device| {
        run("mount", &[&device.0, &top]).expect("the image mounts");
        if issued.is_none() {
            fs::write(top.join("file"), "content").unwrap();
        }
        let builder = Server::builder(Export::directory(&top).unwrap()).state_dir(&state);
        let server = builder.listen("127.0.0.1:0".parse().unwrap()).start().unwrap();
        let address = server.addresses()[0];
        let target = format!("{address}:/").parse().unwrap();
        let mut client = Client::connect(&target, &Options::default()).unwrap();
        let root = client.root();
        let file = issued.get_or_insert_with(|| client.lookup(&root, "file").unwrap());
        assert_eq!(client.attributes(file).unwrap().size, 7);
        let seen = (client.lookup(&root, "file").unwrap(), root, fsid_and_file_id(address));
        let number = fs::metadata(&top).unwrap().dev();
        drop((client, server));
        run("umount", &[&top]).expect("the image unmounts");
        (number, seen)
    });
    assert_ne!(first.0, second.0);
    assert_eq!(first.1, second.1);
}
